import copy
import math
import pickle
from functools import cache

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel
from gpytorch.means import LinearMean

from botorch_stable import DerivativeGP, DerivativeScore, LogEISG, StabilitySpec
from botorch_stable.stability.derivative import score as derivative_score
from tests.models import fit, fitted, normal, uniform, wave_data


@cache
def model_of(name):
    if name == "tight":
        X, Y = wave_data(2, 60, noise=0)
        return fitted(X, Y, train_Yvar=torch.full_like(Y, 2e-6))
    if name == "trend":
        with torch.random.fork_rng():
            mean = LinearMean(3).initialize(weights=torch.ones(3, 1), bias=torch.zeros(1))
        kernel = RBFKernel(active_dims=(0, 2))
        return fitted(*wave_data(3, 20), mean_module=mean, covar_module=kernel)
    if name.startswith("matern"):
        return fitted(*wave_data(2, 15), covar_module=MaternKernel(int(name[6]) / 2))
    d = int(name[0])
    return fitted(*wave_data(d, 8 * d))


@cache
def column(draws, seed):
    """The terms can share their normals, as each is counted by itself."""
    return normal(draws, seed=seed).float()


def simulated_terms(model, x, radii, order, draws):
    """Draw the norm of each whole Taylor term, repeated partials included."""
    weights, norms = torch.ones(1, dtype=torch.float64), []
    for p in range(1, order + 1):
        posterior = DerivativeGP(model).posterior(x[None], p)
        weights = torch.kron(weights, radii) / p
        values, axes = torch.linalg.eigh(posterior.covariance_matrix * weights * weights[:, None])
        kept = values > 1e-12 * values.max()
        root, mean = axes[:, kept] * values[kept].sqrt(), posterior.mean * weights
        blocks = torch.stack([column(draws, i) for i in range(root.shape[1])], -1).chunk(20)
        norms.append(torch.cat([(mean + z.double() @ root.T).norm(dim=-1) for z in blocks]))
    return torch.stack(norms)


# The model, the order, the point, the spec's options and the radii that they imply.
CASES = {
    "one input": ("1d", 4, [0.3], {"radius": 0.4}, [0.4]),
    "ball": ("2d", 2, [0.3, 0.4], {"radius": 0.3}, [0.3] * 2),
    "third order": ("2d", 3, [0.3, 0.4], {"radius": [0.9, 0.4]}, [0.9, 0.4]),
    "one dominant": ("3d", 2, [0.9, 0.1, 0.5], {"radius": [0.5, 0.02, 0.02]}, [0.5, 0.02, 0.02]),
    "far away": ("4d", 2, [50.0] * 4, {"radius": 0.4}, [0.4] * 4),
    "tight": ("tight", 2, [0.5, 0.5], {"radius": 0.1}, [0.1] * 2),
    "box": (
        "3d",
        2,
        [0.5] * 3,
        {"radius": [0.3, 0, 0.3], "shape": "box"},
        [0.18**0.5, 0, 0.18**0.5],
    ),
    "relative": ("2d", 2, [-0.2, 0.8], {"radius": 0.5, "relative": [True, False]}, [0.1, 0.5]),
    "trend": ("trend", 2, [0.5] * 3, {"radius": [0.1, 0.2, 0.3]}, [0.1, 0.2, 0.3]),
    "matern52": ("matern52", 2, [0.3, 0.4], {"radius": 0.3}, [0.3] * 2),
    "matern32": ("matern32", 1, [0.3, 0.4], {"radius": 0.3}, [0.3] * 2),
}


@pytest.mark.parametrize("case", CASES)
def test_matches_a_million_draws_of_its_definition(case):
    name, order, x, options, radii = CASES[case]
    model, x = model_of(name), torch.tensor(x, dtype=torch.float64)
    norms = simulated_terms(model, x, x.new_tensor(radii), order, 10**6)
    for threshold in norms[:, :10_000].amax(0).quantile(x.new_tensor([0.05, 0.3, 0.6, 0.95])):
        score = DerivativeScore(model, StabilitySpec(threshold, **options), order=order)
        expected = (norms <= threshold).double().mean(-1).prod()
        assert abs(score(x) - expected) < 0.003


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("max_change", [0.01, 1.0])
def test_gradcheck_on_near_and_far_from_the_data(case, max_change):
    name, order, x, options, _ = CASES[case]
    model, x = model_of(name), torch.tensor([x], dtype=torch.float64)
    score = DerivativeScore(model, StabilitySpec(max_change, **options), order=order)
    X = torch.cat([x, x + 30, wave_data(x.shape[-1], 1)[0]])
    unit = 1 - score.log_prob(X)
    assert unit.isfinite().all()
    # A tight posterior is a small difference of large numbers, which a short step would magnify.
    eps = 1e-4 if name == "tight" else 1e-6
    assert torch.autograd.gradcheck(lambda X: score.log_prob(X) / unit, X.requires_grad_(), eps=eps)


def test_gradient_leads_out_of_a_deeply_unstable_region():
    X = torch.linspace(0, 1, 20, dtype=torch.float64).unsqueeze(-1)
    parabola = fitted(X, (X - 0.3) ** 2, train_Yvar=torch.full_like(X, 1e-7))
    score = DerivativeScore(parabola, StabilitySpec(1e-3, 0.02))
    X = X.new_tensor([[0.1], [0.5], [0.7]]).requires_grad_()
    log_prob = score.log_prob(X)
    assert (log_prob < -1e3).all()
    assert torch.autograd.grad(log_prob.sum(), X)[0].sign().flatten().tolist() == [1, -1, -1]
    assert score(X.new_tensor([0.3])) > 0.999


@pytest.mark.parametrize("relative", [False, True])
def test_skipping_certain_terms_changes_nothing(monkeypatch, relative):
    model, X, verdicts = model_of("3d"), 2 * uniform(20, 3, seed=1) - 0.5, []
    bound = derivative_score.surely_in_ball

    def recorded(*args, **options):
        verdicts.append(bound(*args, **options))
        return verdicts[-1]

    def results():
        specs = [StabilitySpec(a, 0.1, relative=relative) for a in torch.logspace(-1.5, 0, 20)]
        values = [DerivativeScore(model, s, order=3).log_prob(X.requires_grad_()) for s in specs]
        return values, [torch.autograd.grad(value.sum(), X) for value in values]

    monkeypatch.setattr(derivative_score, "surely_in_ball", recorded)
    quick = results()
    assert any(verdict.any() and not verdict.all() for verdict in verdicts)
    monkeypatch.setattr(derivative_score, "surely_in_ball", lambda *a, **k: bound(*a, **k) & False)
    torch.testing.assert_close(quick, results(), rtol=1e-9, atol=1e-7)


def test_rows_are_independent_across_chunks_and_shapes():
    score = DerivativeScore(model_of("4d"), StabilitySpec(0.3, 0.2))
    X, weights = uniform(3, 400, 4).requires_grad_(), normal(3, 400)
    few = X[:, :2].detach().requires_grad_()
    whole, part = score.log_prob(X), score.log_prob(few)
    (whole * weights).sum().backward()
    (part * weights[:, :2]).sum().backward()
    torch.testing.assert_close((whole[:, :2], X.grad[:, :2]), (part, few.grad))
    with torch.no_grad():
        assert torch.equal(score.log_prob(X), whole)
    assert score(X[0, 0]).shape == ()
    assert score(X[:, :0]).shape == (3, 0)


@pytest.mark.parametrize(
    ("width", "height", "shift"), [(1e6, 1e-6, 0), (1e-6, 1e6, 0), (1, 1, -1e3)]
)
def test_units_do_not_matter(width, height, shift):
    U, Y = wave_data(2, 16)
    model, X = fitted(width * U, height * Y + shift), uniform(8, 2, seed=3)
    ours = DerivativeScore(model, StabilitySpec(0.6 * height, 0.2 * width))(width * X)
    expected = DerivativeScore(model_of("2d"), StabilitySpec(0.6, 0.2))(X)
    assert ((expected > 0.05) & (expected < 0.95)).any()
    torch.testing.assert_close(ours, expected, rtol=0, atol=1e-4)


def test_a_looser_spec_never_lowers_the_score():
    model, X = model_of("3d"), uniform(30, 3, seed=2)
    specs = [(0.1, 0.3), (0.1, 0.1), (0.3, 0.1), (0.3, [0.1, 0, 0.1]), (1e300, 0.1)]
    logs = torch.stack([DerivativeScore(model, StabilitySpec(*s)).log_prob(X) for s in specs])
    assert logs.diff(dim=0).min() > -1e-8
    assert -1e-8 < logs[-1].min() <= logs.max() <= 0


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("data", ["duplicates", "constant", "single"])
@pytest.mark.parametrize(
    "spec", [StabilitySpec(1e-9, 50.0), StabilitySpec(0.1, 0.1, relative=True)]
)
def test_awkward_data_gives_finite_values_and_gradients(data, spec):
    X, Y = wave_data(2, 6)
    X, Y = {
        "duplicates": (X.repeat(3, 1), Y.repeat(3, 1)),
        "constant": (X, torch.ones_like(Y)),
        "single": (X[:1], Y[:1]),
    }[data]
    points = torch.cat([X, torch.zeros_like(X[:1])]).requires_grad_()
    log_prob = DerivativeScore(SingleTaskGP(X, Y), spec).log_prob(points)
    assert log_prob.isfinite().all()
    assert torch.autograd.grad(log_prob.sum(), points)[0].isfinite().all()


def test_threshold_replaces_max_change():
    model, X = model_of("2d"), uniform(5, 2)
    default = DerivativeScore(model, StabilitySpec(0.3, 0.1))
    given = DerivativeScore(model, StabilitySpec(7.0, 0.1), threshold=torch.tensor(0.3).double())
    assert (default.order, default.threshold) == (2, 0.3)
    torch.testing.assert_close(given(X), default(X), rtol=0, atol=1e-6)


def test_good_manners():
    X, Y = wave_data(2, 12)
    model, state = SingleTaskGP(X, Y), torch.get_rng_state()
    score = DerivativeScore(model, StabilitySpec(0.4, 0.2))
    with torch.inference_mode():
        before = score(X)
    assert model.training
    assert torch.equal(torch.get_rng_state(), state)
    fit(model)
    after = score(X.clone().requires_grad_())
    assert not torch.allclose(before, after)
    for other in (copy.deepcopy(score), pickle.loads(pickle.dumps(score))):
        assert torch.equal(other(X), after)
    torch.testing.assert_close(score.float()(X.float()), after.float(), rtol=0, atol=1e-3)


def test_optimize_acqf_finds_the_best_of_a_grid():
    model = model_of("1d")
    acquisition = LogEISG(model, DerivativeScore(model, StabilitySpec(0.1, 0.05)))
    grid = torch.linspace(0, 1, 500, dtype=torch.float64)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        _, best = optimize_acqf(acquisition, grid[[0, -1], None], 1, num_restarts=4, raw_samples=32)
    assert best >= acquisition(grid[:, None, None]).max() - 1e-6


@pytest.mark.parametrize(
    ("name", "spec", "options", "error", "cause"),
    [
        ("2d", {"side": "down"}, {}, UnsupportedError, "side='down'.*VariationScore"),
        ("matern32", {}, {}, UnsupportedError, "up to order 1, but order 2.*VariationScore"),
        ("2d", {}, {"order": 0}, ValueError, "order must be"),
        ("2d", {}, {"order": True}, ValueError, "order must be"),
        *[
            ("2d", {}, {"threshold": value}, ValueError, "threshold must be")
            for value in (0, -1.0, math.inf, math.nan, "1", torch.ones(2))
        ],
    ],
)
def test_bad_arguments_are_refused(name, spec, options, error, cause):
    with pytest.raises(error, match=cause):
        DerivativeScore(model_of(name), StabilitySpec(0.1, 0.1, **spec), **options)


def test_unreadable_and_oversized_models_are_refused():
    spec = StabilitySpec(0.1, 0.1)
    with pytest.raises(UnsupportedError, match=r"RQKernel.*VariationScore"):
        DerivativeScore(SingleTaskGP(*wave_data(2, 5), covar_module=RQKernel()), spec)
    wide = SingleTaskGP(*wave_data(30, 5))
    with pytest.raises(ValueError, match=r"40,920 distinct partials.*13.40 GB.*lower order"):
        DerivativeScore(wide, spec, order=4)
    narrow = StabilitySpec(0.1, [0.5] * 2 + [0] * 28)
    assert 0 < DerivativeScore(wide, narrow, order=4)(uniform(30)) < 1
