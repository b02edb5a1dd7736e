"""The evidence for the departures from the paper that concern its theory."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from botorch_stable import DerivativeGP, DerivativeScore, StabilitySpec, assess
from botorch_stable.test_functions import SixBumps
from botorch_stable.theory import IsotropicKernel, TaylorBound
from tests.models import uniform, with_hyperparameters
from tests.theory.functions import WIDTH, A, B, bumps, norm

pytestmark = pytest.mark.quick


def test_the_matern_derivatives_and_rates_are_not_the_printed_ones():
    rho, r = 0.7, np.linspace(0, 0.5, 11)

    def magnitude(nu, order):
        return np.exp(IsotropicKernel(rho, nu).log_derivative(r, order))

    z3, z5 = np.sqrt(6 * r) / rho, np.sqrt(10 * r) / rho
    assert magnitude(1.5, 1) == pytest.approx(3 * np.exp(-z3) / rho**2)
    assert magnitude(2.5, 1) == pytest.approx(5 * (1 + z5) * np.exp(-z5) / (3 * rho**2))
    assert magnitude(2.5, 2) == pytest.approx(25 * np.exp(-z5) / (3 * rho**4))

    # Table 1 at lengthscale 1 and diameter 1, where |kappa'| / kappa reaches 3.
    printed_slope = math.sqrt(3 / 2)
    printed_rate = max(1, math.exp(-1) / ((1 + 3**0.5) * math.exp(-(3**0.5)))) * printed_slope / 2
    assert (printed_slope, printed_rate) == pytest.approx((1.22, 0.61), abs=0.005)
    assert IsotropicKernel(1, 1.5).rates(diameter=1)[1] == pytest.approx(3)


def test_the_printed_eisg_weights_miss_the_definition():
    y, s, f = np.array([0.3, 0.9, 1.4, 2.5]), np.array([0.9, 0.6, 0.8, 0.1]), stats.norm(1.2, 0.7)
    best = (y * (np.random.default_rng(0).random((200_000, 4)) < s)).max(-1)
    simulated = 0.5 * np.maximum(f.rvs(len(best), random_state=1) - best, 0).mean()

    # Weight i multiplies the part of the improvement that lies between y_(i - 1) and y_i.
    edges = np.append(0, y)
    improvement = 0.7**2 * f.pdf(edges) + (1.2 - edges) * f.sf(edges)
    parts = 0.5 * (improvement - np.append(improvement[1:], 0))
    corrected, printed = (parts @ [np.prod(1 - s[i + k :]) for i in range(5)] for k in (0, 1))
    assert (corrected, printed) == pytest.approx((0.128174, 0.267175), abs=1e-6)
    assert simulated == pytest.approx(corrected, abs=1.5e-3)


def test_the_unstable_maximum_is_at_a_quarter():
    f, x = SixBumps(), np.linspace(0, 1, 2001)
    assert x[bumps(x).argmax()] == 0.25
    quarter, half = f.worst_change(torch.tensor([[0.25], [0.5]], dtype=torch.float64))
    assert half < A < quarter == pytest.approx(0.239, abs=1e-3)


def test_theorem_2_accepts_points_that_change_by_0_319():
    x = np.linspace(0, 1, 100_001)
    terms = [B**q / math.factorial(q) * np.abs(bumps(x, q)) for q in (1, 2, 3)]
    accepted = x[np.max(terms, 0) <= 0.1867]
    change = np.abs(bumps(accepted + np.linspace(-B, B, 9)[:, None]) - bumps(accepted)).max(0)
    assert change.max() == pytest.approx(0.319, abs=1e-3)
    assert (change > A).mean() == pytest.approx(0.034, abs=1e-3)


def test_theorem_3_asks_for_order_149():
    bound = TaylorBound(IsotropicKernel(WIDTH), radius=B, diameter=1, dim=1, norm=norm())
    assert bound.sufficient_order(A) == 149
    assert 172 < bound.log_remainder(3) / math.log(10) < 173
    assert bound.log_remainder(149) <= math.log(A) < bound.log_remainder(147)


def test_derivative_orders_are_correlated():
    # Far from its data the model is its prior. Differences across a short stencil give each order.
    X, h = uniform(3, 1), 0.02
    model = with_hyperparameters(X, X, 1.0, 0.01)
    points = 50 + h * torch.arange(-2, 3, dtype=torch.float64)[:, None]
    stencils = points.new_tensor(
        [[0, 0, 1, 0, 0], [0, -0.5, 0, 0.5, 0], [0, 1, -2, 1, 0], [-0.5, 1, 0, -1, 0.5]]
    )
    covariance = stencils @ DerivativeGP(model).posterior(points, 0).covariance_matrix @ stencils.T
    deviation = covariance.diagonal().sqrt()
    correlation = (covariance / deviation / deviation[:, None]).detach()
    assert [correlation[0, 2], correlation[1, 3]] == pytest.approx([-0.58, -0.77], abs=0.01)


@pytest.fixture(scope="module")
def round_peak():
    """A four-input model of a peak that falls by 0.01 over a radius of 0.1, and its summit."""
    X = uniform(150, 4)
    Y = -(X - 0.5).square().sum(-1, keepdim=True)
    model = with_hyperparameters(X, Y, 1.5, 1.01e-4)
    return model, torch.full((1, 4), 0.5, dtype=torch.float64)


def test_the_hessian_norm_rejects_a_stable_round_peak(round_peak):
    (model, peak), spec = round_peak, StabilitySpec(0.015, 0.1)
    hessian = DerivativeGP(model).posterior(peak, 2).mean.detach().view(4, 4)
    curvature = torch.linalg.eigvalsh(hessian).abs().max()
    assert (hessian.norm() / curvature).item() == pytest.approx(math.sqrt(4), rel=0.02)
    assert assess(model, spec, peak).probability > 0.95
    assert DerivativeScore(model, spec)(peak) < 0.05


def test_order_1_accepts_an_unstable_peak(round_peak):
    (model, peak), spec = round_peak, StabilitySpec(0.005, 0.1)
    assert assess(model, spec, peak).probability < 0.05
    assert DerivativeScore(model, spec, order=1)(peak) > 0.95
