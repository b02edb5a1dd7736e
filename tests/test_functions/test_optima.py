import pytest
import torch
from botorch.utils.sampling import draw_sobol_samples

from botorch_stable import test_functions as functions

pytestmark = pytest.mark.quick

# max_change, radius, stable optimiser, stable value, nominal value, the nominal optimum's change.
SIX_BUMPS = (0.2, 0.0125, [0.8], "1.0500", "4.004", "0.239")
FIGURES = {
    "SixBumps": SIX_BUMPS,
    "SixBumpsNoisy": SIX_BUMPS,
    "SineRamp": (0.2, 0.05, [0.3212], "1.1594", "1.474", "0.95"),
    "ThreeHills": (0.1, 0.1, [0.2, 0.2], "0.5000", "0.707", "0.28"),
    "Bertsimas": (6, 0.5, [-0.208, 0.271], "0.967", "20.83", "54"),
    "Decoy5D": (0.1, 0.1, [0.7, 0.3, 0.65, 0.35, 0.7], "1.2002", "2.064", "0.24"),
    "OpticalCoating": (2, 0.05, [50, 68.884, 129.93, 77.1], "40.95", "50.17", "4.3"),
    "BatchReactor": (1, (10, 2), [64.7144, 133.581], "29.98", "30.55", "4.1"),
}


@pytest.fixture(params=sorted(set(functions.__all__) - {"StableTestFunction"}))
def f(request):
    return getattr(functions, request.param)(noise_std=None)


def candidates(f, centre):
    """Points across the whole domain, and ever closer around ``centre``."""
    lower, upper = f.bounds
    X = draw_sobol_samples(f.bounds, 2**15, q=1, seed=0).squeeze(-2)
    near = [centre + scale * (X[:256] - (lower + upper) / 2) for scale in (0.1, 0.01, 0.001)]
    return torch.cat([X, *near]).clamp(lower, upper)


def test_figures(f):
    max_change, radius, optimizer, *figures = FIGURES[type(f).__name__]
    assert (f.spec.max_change, f.spec.radius) == (max_change, radius)
    assert f.stable_optimizer.tolist() == pytest.approx(optimizer, abs=5e-4)
    measured = f(f.stable_optimizer), f(f.optimizers), f.worst_change(f.optimizers)
    for value, figure in zip(measured, figures, strict=True):
        assert f"{value.item():.{len(figure.partition('.')[2])}f}" == figure


def test_the_nominal_optimum_is_the_highest_point_and_unstable(f):
    assert f(f.optimizers).item() == pytest.approx(f.optimal_value, abs=1e-6)
    assert f(candidates(f, f.optimizers[0])).max() <= f.optimal_value + 1e-6
    assert f.worst_change(f.optimizers) > 1.15 * f.spec.max_change


def test_the_stable_optimum_is_stable_and_no_higher_point_is(f):
    assert f(f.stable_optimizer).item() == pytest.approx(f.stable_value, abs=1e-6)
    assert f.worst_change(f.stable_optimizer) <= f.spec.max_change

    X = candidates(f, f.stable_optimizer)
    higher = X[f(X) > f.stable_value + 1e-3 * f.spec.max_change]
    assert len(higher) > 50
    # One offset that moves the output too far proves a point unstable, which settles most cheaply.
    cube = torch.cartesian_prod(*[X.new_tensor([-1, 0, 1])] * f.dim).reshape(-1, f.dim)
    if f.spec.shape == "ball":
        cube = cube / cube.norm(dim=-1, keepdim=True).clamp(min=1)
    offsets = cube * X.new_tensor(f.spec.radius) * (higher[:, None] if f.spec.relative else 1)
    change = (f._evaluate_true(higher[:, None] + offsets) - f(higher)[:, None]).abs().amax(-1)
    assert (f.worst_change(higher[change <= f.spec.max_change]) > f.spec.max_change).all()


def test_the_max_min_optimum_of_six_bumps_is_the_sharp_peak():
    X = torch.linspace(0.02, 0.98, 961, dtype=torch.double)[:, None]
    worst = functions.SixBumps()((X + torch.linspace(-0.0125, 0.0125, 51))[..., None]).amin(-1)
    assert X[worst.argmax()].item() == pytest.approx(0.25)
