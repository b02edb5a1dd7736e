import math

import mpmath
import numpy as np
import pytest

from botorch_stable.theory import IsotropicKernel, matern_ratio

pytestmark = pytest.mark.quick

PRINTED_RATIOS = """
0.752871 0.92244 0.96113 0.976487 0.984203 0.988643 0.991437 0.993311 0.99463 0.995593 0.996318
0.996878 0.997319 0.997673 0.997961 0.998198 0.998397 0.998564 0.998706 0.998829 0.998934
0.999026 0.999107 0.999178 0.999241 0.999297 0.999347 0.999391 0.999432 0.999468 0.999501
0.999531 0.999559 0.999584 0.999607 0.999628 0.999648 0.999666 0.999682 0.999698 0.999712
0.999725 0.999738 0.999749 0.99976 0.99977 0.99978 0.999789 0.999797 0.999805 0.999813 0.99982
0.999826 0.999833 0.999839 0.999844 0.99985 0.999855 0.99986 0.999864 0.999869 0.999873 0.999877
0.99988 0.999884 0.999887
"""


def bessel_form(nu, lengthscale):
    def kappa(r):
        t = 2 * mpmath.sqrt(nu * r) / lengthscale
        return 2 ** (1 - nu) / mpmath.gamma(nu) * t**nu * mpmath.besselk(nu, t)

    return kappa


def test_ratios_match_the_printed_table():
    printed = [float(value) for value in PRINTED_RATIOS.split()]
    assert [round(matern_ratio(d), 6) for d in range(66)] == printed


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 4.5])
def test_derivatives_match_the_bessel_form(nu):
    kernel = IsotropicKernel(0.7, nu)
    for order in range(kernel.smoothness + 1):
        expected = float(mpmath.diff(bessel_form(nu, 0.7), 0.3, order))
        assert (-1) ** order * np.exp(kernel.log_derivative(0.3, order)) == pytest.approx(expected)


@pytest.mark.parametrize("nu", [1.5, 2.5, 6.5, math.inf])
@pytest.mark.parametrize(("lengthscale", "diameter"), [(1, 1), (0.001, 3), (20, 2)])
def test_rates_are_the_tightest_that_satisfy_their_definition(nu, lengthscale, diameter):
    kernel, r = IsotropicKernel(lengthscale, nu), np.linspace(0, diameter, 2001) ** 2 / 2
    orders = range(1, min(kernel.smoothness, 6) + 1)
    rates = np.exp([(kernel.log_derivative(r, q) - kernel.log_derivative(r)) / q for q in orders])
    assert kernel.rates(diameter) == pytest.approx((rates.min(), rates.max()), rel=1e-8)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_intrinsic_remainders(nu):
    kernel, kappa, step = IsotropicKernel(0.7, nu), bessel_form(nu, 0.7), 0.02

    def error(r):
        series = mpmath.taylor(kappa, r, kernel.smoothness)
        return float(abs(kappa(r + step) - sum(c * step**q for q, c in enumerate(series))))

    assert math.exp(kernel.log_remainder(0.1, step)) == pytest.approx(error(0.1))
    on_grid = max(error(r) / float(kappa(r)) for r in (1e-14, 1e-3, 0.1, 0.5))
    assert kernel.relative_remainder(step, diameter=1) == pytest.approx(on_grid, rel=1e-3)
    assert IsotropicKernel(0.7).relative_remainder(step, diameter=1) == 0


@pytest.mark.parametrize("arguments", [(0, 1.5), (1, 2), (1, -0.5), (math.nan, 1.5)])
def test_bad_kernels_are_refused(arguments):
    with pytest.raises(ValueError, match="must be"):
        IsotropicKernel(*arguments)


def test_bad_arguments_are_refused():
    for r, order in ((-0.1, 0), (math.nan, 0), (0.1, 0.5), (0.1, 3)):
        with pytest.raises(ValueError, match="must be"):
            IsotropicKernel(1, 2.5).log_derivative(r, order)
    with pytest.raises(ValueError, match="d must be"):
        matern_ratio(0.5)
