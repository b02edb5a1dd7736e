import pytest
import torch

from botorch_stable import StabilitySpec
from botorch_stable.test_functions import Bertsimas, SixBumps, SixBumpsNoisy, StableTestFunction

pytestmark = pytest.mark.quick


def problem(formula, spec, dim):
    class Custom(StableTestFunction):
        _bounds, _spec, _stable_optimizer = [(0.0, 1.0)] * dim, spec, (0.0,) * dim

        def _evaluate_true(self, X):
            return formula(X)

    Custom.dim = dim
    return Custom


@pytest.mark.parametrize(("shape", "norm"), [("ball", 2), ("box", 1)])
@pytest.mark.parametrize("relative", [False, True, (True, False, True, False, False)])
def test_a_plane_changes_by_the_dual_norm_even_at_the_bounds(shape, norm, relative):
    slope = torch.tensor([3.0, -1.0, 0.5, 2.0, 7.0], dtype=torch.double)
    spec = StabilitySpec(1, (0.1, 0.2, 0.3, 0.05, 0), shape=shape, relative=relative)
    X = torch.tensor([[1.0] * 5, [0.2, 0.9, 0.0, 0.4, 0.5]], dtype=torch.double)
    radius = torch.tensor(spec.radius) * torch.where(torch.tensor(relative), X, 1)
    change = problem(lambda X: X @ slope, spec, 5)().worst_change(X)
    assert change == pytest.approx((slope * radius).norm(norm, dim=-1), rel=1e-3)


def test_a_narrow_dip_inside_the_region_is_found():
    def dip(X):
        return -torch.exp(-(X - 0.53).square().sum(-1) / (2 * 0.005**2))

    f = problem(dip, StabilitySpec(1, 0.1), 2)()
    assert f.worst_change(torch.tensor([[0.5, 0.5]])).item() == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(("side", "mirror", "change"), [("up", "down", 0.21), ("down", "up", 0.19)])
def test_one_sided_tolerance_survives_negation(side, mirror, change):
    square = problem(lambda X: X[..., 0] ** 2, StabilitySpec(1, 0.1, side=side), 1)
    assert (square().spec.side, square(negate=True).spec.side) == (side, mirror)
    for f in (square(), square(negate=True)):
        assert f.worst_change(torch.ones(1, 1)).item() == pytest.approx(change)


def test_worst_change_matches_a_fine_polar_grid():
    f = Bertsimas()
    U = torch.rand(70, 2, generator=torch.Generator().manual_seed(0), dtype=torch.double)
    X = f.bounds[0] + U * (f.bounds[1] - f.bounds[0])
    radii, angles = torch.linspace(0, 0.5, 41), torch.linspace(0, 2 * torch.pi, 721)
    grid = torch.view_as_real(torch.polar(radii[:, None], angles)).reshape(-1, 2)
    expected = (f._evaluate_true(X[:, None] + grid) - f(X)[:, None]).abs().amax(-1)
    assert f.worst_change(X) == pytest.approx(expected, rel=1e-3)


def test_worst_change_ignores_noise_and_leaves_the_random_state_alone():
    X, state = torch.tensor([[0.25], [0.6]]), torch.get_rng_state()
    assert torch.equal(SixBumpsNoisy().worst_change(X), SixBumps().worst_change(X))
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("shape", [(), (0,), (2, 3)])
def test_worst_change_keeps_the_batch_shape_and_dtype(shape):
    change = SixBumps().worst_change(torch.full((*shape, 1), 0.25))
    torch.testing.assert_close(change, torch.full(shape, 0.2394), rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("X", "message"), [(torch.zeros(3), "shape n x 1"), (torch.tensor([[torch.nan]]), "finite")]
)
def test_bad_points_are_refused(X, message):
    with pytest.raises(ValueError, match=message):
        SixBumps().worst_change(X)


def test_negation_follows_botorch():
    f, negated = SixBumps(), SixBumps(negate=True)
    assert not f.is_minimization_problem
    assert negated.is_minimization_problem
    assert negated.optimal_value == pytest.approx(negated(f.optimizers).item()) == -f.optimal_value
    assert negated.stable_value == pytest.approx(negated(f.stable_optimizer).item(), abs=1e-5)
    assert negated.stable_value == -f.stable_value


def test_only_the_noisy_problem_is_noisy():
    X = torch.full((4000, 1), 0.8, dtype=torch.double)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        noise = SixBumpsNoisy()(X) - SixBumps()(X)
    assert noise.std().item() == pytest.approx(0.04, rel=0.05)
    assert torch.equal(SixBumpsNoisy()(X, noise=False), SixBumps()(X))
