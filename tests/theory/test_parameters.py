"""Algorithm 1's choice of order and threshold."""

import math
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel

from botorch_stable import StabilitySpec
from botorch_stable.theory import IsotropicKernel, TaylorBound, score_from_policy
from tests.models import fitted, unit_bounds
from tests.theory.functions import A, B, bumps, remainder

pytestmark = [
    pytest.mark.quick,
    pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning"),
]
UNIT = unit_bounds(1)


@pytest.fixture(scope="module")
def six_bumps():
    X = torch.linspace(-0.05, 1.05, 111, dtype=torch.float64)[:, None]
    return fitted(X, torch.tensor(bumps(X.numpy()))), StabilitySpec(A, B), UNIT


def one_bump(kernel, lengthscale, height=1.0):
    """A model whose mean is ``height`` times its own kernel, centred on 0: its norm is height."""
    X = torch.zeros(1, len(lengthscale), dtype=torch.float64)
    Y = torch.full_like(X[:, :1], height)
    model = SingleTaskGP(
        X, Y, torch.full_like(Y, 1e-6), covar_module=kernel, outcome_transform=None
    )
    model.covar_module.lengthscale = X.new_tensor(lengthscale)
    return model


@pytest.mark.parametrize(("p_max", "order"), [(1, 1), (2, 2), (3, 2), (9, 2)])
@pytest.mark.parametrize("gamma", [0, 0.25, 1])
def test_the_order_is_the_lesser_and_gamma_0_is_conservative(p_max, order, gamma):
    bound = TaylorBound(IsotropicKernel(1), radius=0.2, diameter=1, dim=1, norm=2)
    model, spec = one_bump(RBFKernel(), [1.0]), StabilitySpec(0.29, 0.2)
    assert bound.sufficient_order(0.29) == 2
    with warnings.catch_warnings(action="error", category=UserWarning):
        score = score_from_policy(model, spec, UNIT, gamma=gamma, p_max=p_max, norm=2)
    minus, plus = bound.thresholds(0.29, order)
    assert score.order == order
    assert score.threshold == pytest.approx((1 - gamma) * minus + gamma * plus)


def test_the_theorem_reads_the_norm_and_the_distances_from_the_model():
    model = one_bump(RBFKernel(ard_num_dims=2), [10.0, 0.1], height=3.0)
    bounds = unit_bounds(2) * torch.tensor([10, 0.1])
    score = score_from_policy(model, StabilitySpec(0.1, (1.0, 0.005)), bounds)
    bound = TaylorBound(IsotropicKernel(1), radius=0.1, diameter=math.sqrt(2), dim=2, norm=3)
    assert score.order == bound.sufficient_order(0.1)
    assert score.threshold == pytest.approx(bound.thresholds(0.1, score.order)[0], rel=1e-4)


@pytest.mark.parametrize("gamma", [0, 0.5, 1])
def test_a_vacuous_bound_is_refused_under_every_policy(six_bumps, gamma):
    with pytest.raises(ValueError, match=r"remainder is \S+e\+\d+, .* 0.2, .* remainder='model'"):
        score_from_policy(*six_bumps, gamma=gamma)


@pytest.mark.parametrize(("gamma", "sign"), [(0, -1), (0.5, 0), (1, 1)])
def test_the_model_gives_a_usable_threshold(six_bumps, gamma, sign):
    true = remainder(bumps, np.linspace(0, 1, 1001), B, 3)
    score = score_from_policy(*six_bumps, gamma=gamma, remainder="model")
    assert (score.order, score.threshold) == (3, pytest.approx(A + sign * true, abs=0.1 * true))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_models_remainder_in_two_inputs(order):
    # In lengthscales, the domain is all but one point, and the region is a disc of radius 0.1.
    scale, centre = np.array([2.0, 0.5]), np.array([0.5, 0.5])
    bounds = torch.tensor(np.stack([centre, centre + 1e-6]) * scale)
    model, spec = one_bump(RBFKernel(ard_num_dims=2), scale), StabilitySpec(0.1, (0.2, 0.05))
    score = score_from_policy(model, spec, bounds, p_max=order, remainder="model")

    def along(x, u):
        """Along a line, the bump is a lower bump in one input."""
        height = np.exp(((x @ u) ** 2 - x @ x)[None] / 2)
        line = partial(bumps, centres=np.zeros(1), heights=height, width=1.0)
        return remainder(line, (x @ u)[None], 0.1, order)

    directions = [np.array([math.cos(a), math.sin(a)]) for a in np.linspace(0, math.pi, 37)]
    true = max(along(x, u) for x in (centre, np.zeros(2)) for u in directions)
    assert 0.1 - score.threshold == pytest.approx(true, rel=0.02)


@pytest.mark.parametrize(
    ("kernel", "d", "order"), [(MaternKernel(2.5), 1, 2), (RBFKernel(ard_num_dims=10), 10, 1)]
)
def test_a_bound_that_the_model_breaks_warns(kernel, d, order):
    model, bounds = one_bump(kernel, [1.0] * d), unit_bounds(d) / math.sqrt(d)
    with pytest.warns(UserWarning, match=f"at order {order} .* does not hold for this model"):
        score_from_policy(model, StabilitySpec(0.01, 0.1), bounds)


def test_refusals(six_bumps):
    model, spec, bounds = six_bumps
    with pytest.raises(ValueError, match=r"radius below .* = 0.7071 lengthscales"):
        score_from_policy(model, StabilitySpec(A, 0.1), bounds)
    with pytest.raises(ValueError, match=r"remainder is 0.2\d+, .* a larger p_max"):
        score_from_policy(model, spec, bounds, gamma=1, p_max=1, remainder="model")
    with pytest.raises(ValueError, match="gamma must be"):
        score_from_policy(model, spec, bounds, gamma=2)
    with pytest.raises(ValueError, match="norm must be"):
        score_from_policy(model, spec, bounds, norm=-1, remainder="model")
    with pytest.raises(UnsupportedError, match="factorially"):
        score_from_policy(one_bump(RQKernel(), [1.0]), spec, bounds)
