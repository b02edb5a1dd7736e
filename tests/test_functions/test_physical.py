import numpy as np
import pytest
import tmm
from botorch.utils.sampling import draw_sobol_samples
from scipy.integrate import solve_ivp

from botorch_stable.test_functions import BatchReactor, OpticalCoating

pytestmark = pytest.mark.quick


def points(f):
    return [*f.bounds, f.stable_optimizer, *draw_sobol_samples(f.bounds, 8, q=1, seed=0)[:, 0]]


def test_the_coating_matches_tmm():
    f, indices = OpticalCoating(), [1, 1.46, 2.35, 1.46, 2.35, 1.52]
    for x in points(f):
        stack = [np.inf, *x.tolist(), np.inf]
        R = [tmm.coh_tmm("s", indices, stack, 0, wavelength)["R"] for wavelength in (633, 1064)]
        assert f(x).item() == pytest.approx(100 * np.mean(R), rel=1e-10)


def van_de_vusse(celsius, dilution, hours):
    """The concentrations of A and B, by integration. A batch has no dilution."""
    k1, k3 = [1.287e12, 9.043e9] * np.exp(-np.array([9758.3, 8560]) / (celsius + 273.15))

    def rates(_, c):
        a, b = c
        return [dilution * (5.1 - a) - k1 * a - k3 * a**2, k1 * (a - b) - dilution * b]

    return solve_ivp(rates, (0, hours), [5.1, 0], rtol=1e-10, atol=1e-12).y[:, -1]


def test_the_kinetics_give_the_published_operating_point_of_the_continuous_reactor():
    assert van_de_vusse(114.2, dilution=14.19, hours=1) == pytest.approx([2.14, 1.09], abs=0.01)


def test_the_reactor_matches_its_differential_equations():
    f = BatchReactor()
    for x in points(f):
        seconds, celsius = x.tolist()
        _, b = van_de_vusse(celsius, dilution=0, hours=seconds / 3600)
        assert f(x).item() == pytest.approx(100 * b / 5.1, rel=1e-7)
