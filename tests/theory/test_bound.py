"""Theorem 3's bound where it holds, and the counter-examples that the docs quote."""

import math
from functools import partial

import mpmath
import numpy as np
import pytest
from numpy.polynomial import Polynomial

from botorch_stable.theory import IsotropicKernel, TaylorBound
from tests.theory.functions import bumps, norm, remainder

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("nu", [2.5, 5.5, math.inf])
def test_the_bound_is_the_appendix_formula(nu):
    kernel, B, M, n, G, A, p = IsotropicKernel(0.9, nu), 0.1, 1.7, 3, 2.0, 0.01, 1
    (low, high), s, fac = kernel.rates(M), kernel.smoothness, math.factorial
    F = G * math.sqrt(math.pi ** (n / 2) / math.gamma(n / 2 + 1) * (M / 2) ** n)
    D = 0.816 * math.pi**0.25 * math.exp(high * M**2 / 2)
    for q in range(s + 1) if high > low else ():
        for i in range(q // 2 // 2 + 1):
            weight = (high - low) / high * math.sqrt(fac(q)) / (4**i * fac(2 * i) * fac(q - 4 * i))
            D += weight * (math.sqrt(high - low) * M) ** (q - 4 * i)
    c, delta = math.sqrt(2 * high) * B, kernel.relative_remainder(B**2 / 2, M)
    U = (D / math.sqrt(fac(p + 1)) * (c ** (p + 1) - c ** (s + 1)) / (1 - c) + delta) * F
    log = math.log((2 * math.pi) ** -0.25 * D * F / (A - delta * F) / (1 - c))
    p_min = math.ceil(c**2 * math.exp(1 + mpmath.lambertw(2 / (math.e * c**2) * log)) - 1)

    bound = TaylorBound(kernel, radius=B, diameter=M, dim=n, norm=G)
    assert math.exp(bound.log_sup) == pytest.approx(F)
    assert bound.thresholds(A, p) == pytest.approx((A - U, A + U))
    assert bound.sufficient_order(A) == p_min > 1


def test_overflow_is_survived():
    bound = TaylorBound(IsotropicKernel(0.001), radius=1e-4, diameter=1, dim=3, norm=1)
    assert bound.thresholds(1, 2) == (-math.inf, math.inf)
    assert bound.log_remainder(bound.sufficient_order(1)) <= 0


@pytest.mark.parametrize("seed", range(10))
def test_the_bound_holds_for_random_rbf_functions(seed):
    random = np.random.default_rng(seed)
    centres, heights, width = random.random(8), random.normal(size=8), random.uniform(0.3, 3)
    radius, G = random.uniform(0.05, 0.65) * width, norm(centres, heights, width)
    bound = TaylorBound(IsotropicKernel(width), radius=radius, diameter=1, dim=1, norm=G)
    f = partial(bumps, centres=centres, heights=heights, width=width)
    for order in range(1, 6):
        actual = remainder(f, np.linspace(0, 1, 101), radius, order)
        assert math.log(actual) <= bound.log_remainder(order)


def test_the_bound_fails_for_matern_at_its_highest_order():
    def matern(x, order):
        factor = Polynomial([1, 5**0.5, 5 / 3])
        for _ in range(order):
            factor = factor.deriv() - 5**0.5 * factor
        return factor(x) * np.exp(-(5**0.5) * x)

    actual = remainder(matern, np.linspace(0.05, 1, 200), 0.05, 2)
    bound = TaylorBound(IsotropicKernel(1, 2.5), radius=0.05, diameter=1, dim=1, norm=1)
    assert (actual, math.exp(bound.log_remainder(2))) == pytest.approx((6.2e-5, 3.7e-7), rel=0.05)


def test_the_bound_fails_for_rbf_where_f_is_below_the_norm():
    # The function is the kernel itself: norm 1, height 1, and no slope at its centre.
    bound = TaylorBound(IsotropicKernel(1), radius=0.1, diameter=1, dim=10, norm=1)
    actual = 1 - math.exp(-(0.1**2) / 2)
    assert math.exp(bound.log_sup) == pytest.approx(0.05, abs=1e-3)
    assert (actual, math.exp(bound.log_remainder(1))) == pytest.approx((0.005, 0.0015), rel=0.02)


def test_refusals():
    build = partial(TaylorBound, diameter=1, dim=1, norm=1)
    with pytest.raises(ValueError, match=r"0.7071 lengthscales, but it is 0.8 lengthscales"):
        build(IsotropicKernel(0.5), radius=0.4)
    rough = build(IsotropicKernel(1, 1.5), radius=0.3)
    with pytest.raises(ValueError, match="no order suffices"):
        rough.sufficient_order(1e-3)
    with pytest.raises(ValueError, match="up to order 1"):
        rough.log_remainder(2)
    with pytest.raises(ValueError, match="whole numbers"):
        build(IsotropicKernel(1), radius=0.1).log_remainder(1.5)
