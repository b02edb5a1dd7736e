"""Models that a plain copy would misread, and ones that are only partly Gaussian processes."""

import math

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import (
    GenericDeterministicModel,
    ModelList,
    ModelListGP,
    SingleTaskGP,
    SingleTaskVariationalGP,
)
from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP
from botorch.models.transforms import Log, Power, Standardize
from gpytorch.kernels import InducingPointKernel, RBFKernel
from gpytorch.likelihoods import GaussianLikelihood, StudentTLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_stable import StabilityScore, StabilitySpec, assess, recommend, suggest
from tests import brute_force
from tests.botorch_zoo import CLASSES
from tests.model_zoo import trained
from tests.models import fit, fitted, grid, normal, state_of, two, uniform, unit_bounds

X, SPEC = grid(41), StabilitySpec(0.2, 0.04)
Y = two(X)[:, None]
pytestmark = pytest.mark.filterwarnings("ignore")


def weights(*values):
    return ScalarizedPosteriorTransform(torch.tensor(values, dtype=torch.float64))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_likelihood_that_a_kernel_shares_is_left_alone(dtype):
    likelihood, points = GaussianLikelihood(), X.to(dtype)
    kernel = InducingPointKernel(RBFKernel(), points[::4].clone(), likelihood)
    model = SingleTaskGP(points, (3 * points).sin(), likelihood=likelihood, covar_module=kernel)
    mean, before = model.posterior(points[2:3]).mean[:, 0], state_of(model)
    torch.testing.assert_close(assess(model, SPEC, points[2:3]).value, mean, atol=1e-3, rtol=0)
    assert state_of(model) == before


def test_a_copy_that_predicts_otherwise_is_refused():
    class Offset(list):
        def __deepcopy__(self, memo):
            return Offset()

    class Shifted(SingleTaskGP):
        def posterior(self, X, **options):
            return super().posterior(X + sum(self.offset), **options)

    model = fit(Shifted(X, Y))
    model.offset = Offset([0.2])
    with pytest.raises(UnsupportedError, match="does not predict as it does itself"):
        assess(model, SPEC, X[:1])


def robust(y):
    model = RobustRelevancePursuitSingleTaskGP(X, y)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, numbers_of_outliers=[0, 1], optimizer_kwargs={"options": {"maxiter": 40}})
    return model


def student(y):
    likelihood = StudentTLikelihood().double()
    return trained(SingleTaskVariationalGP(X, y, likelihood, inducing_points=8), X, y, 150)


@pytest.mark.parametrize("build", [robust, student])
def test_measurements_overrule_a_model_that_forgives_outliers(build):
    torch.manual_seed(0)
    y = 0.3 * X + 0.005 * normal(41, 1)
    y[21] -= 1
    verdict = assess(build(y), StabilitySpec(0.1, 0.04), X[[20, 10]])
    assert verdict.overruled.tolist() == [True, False]
    assert verdict.probability[0] < 0.01 and verdict.probability[1] > 0.9


def test_no_nan_passes_for_a_verdict():
    class Undefined(StabilityScore):
        def forward(self, X):
            return torch.full_like(X[..., 0], math.nan)

    with pytest.raises(UnsupportedError, match="no inverse"):
        recommend(fitted(X, Y, outcome_transform=Power(2)), SPEC)
    with pytest.raises(ValueError, match="Undefined gives NaN"):
        recommend(fitted(X, Y), Undefined())


def test_a_constant_input_among_too_few_points_is_not_vouched_for():
    points = torch.cat([uniform(24, 29), torch.ones(24, 1)], -1)
    model = SingleTaskGP(points, points[:, :1], outcome_transform=None)
    verdict = assess(model, StabilitySpec(50, [0] * 29 + [0.1]), points[:1])
    assert verdict.probability <= 0.5 and "Input 29 never" in verdict.reason[0]


@pytest.mark.parametrize("kind", ["float32", "without train_Y"])
def test_variational_models(kind):
    torch.manual_seed(0)
    points = X.float() if kind == "float32" else X
    y = (3 * points).sin()
    given = {"train_Y": y, "outcome_transform": Standardize(1)} if kind == "float32" else {}
    model = trained(SingleTaskVariationalGP(points, inducing_points=8, **given), points, y, 3)
    # A wide region, as the jitter of float32 is white noise, whose worst case has no limit.
    wide = StabilitySpec(1, 0.2)
    spec = StabilitySpec(brute_force.worst_changes(model, wide, points[10]).median(), 0.2)
    assert assess(model, spec, points[10:11]).probability.item() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("constraints", [{1: (None, 7.1)}, [lambda Y: Y[..., 1] - 7.1]])
def test_a_constraint_on_a_known_cost(constraints):
    model = ModelList(fitted(X, Y), GenericDeterministicModel(lambda X: 10 * X))
    goal = {"posterior_transform": weights(1, 0), "constraints": constraints}
    best = recommend(model, SPEC, **goal)
    assert best.confident and best.x.item() == pytest.approx(0.7)
    assert recommend(model, SPEC, bounds=unit_bounds(1), **goal).x == pytest.approx(0.71, abs=3e-3)
    assert 0.6 < suggest(model, SPEC, unit_bounds(1), seed=0, **goal) <= 0.71


def test_a_sum_beside_an_unused_log_output():
    parts = fitted(X, Y), fitted(X, X / 2)
    unused = fitted(X, Y.exp(), outcome_transform=Log())
    alone = recommend(ModelListGP(*parts), SPEC, posterior_transform=weights(1, 2))
    beside = recommend(
        ModelListGP(parts[0], unused, parts[1]), SPEC, posterior_transform=weights(1, 0, 2)
    )
    assert alone.confident and repr(alone) == repr(beside)


@pytest.mark.skipif("OrthogonalAdditiveGP" not in CLASSES, reason="This BoTorch lacks it.")
def test_an_additive_model_with_data_on_its_bounds():
    points = torch.cartesian_prod(X[::8, 0], X[::8, 0])
    model = fit(CLASSES["OrthogonalAdditiveGP"](points, points.sum(-1, keepdim=True)))
    assert recommend(model, SPEC).x.tolist() == [1, 1]
    assert assess(model, SPEC, points[-1:]).change.item() == pytest.approx(0.04 * 2**0.5, rel=0.15)
    with pytest.raises(ValueError, match="hypercube"):
        model.posterior(points + 0.1)
