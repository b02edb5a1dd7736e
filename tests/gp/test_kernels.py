import gpytorch
import pytest
import sympy
import torch

from botorch_stable.gp.kernels import RBF, Matern32, Matern52
from tests.models import uniform

pytestmark = pytest.mark.quick

r = sympy.Symbol("r", positive=True)
t3, t5 = sympy.sqrt(6 * r), sympy.sqrt(10 * r)
FORMULAS = {
    RBF: sympy.exp(-r),
    Matern32: (1 + t3) * sympy.exp(-t3),
    Matern52: (1 + t5 + t5**2 / 3) * sympy.exp(-t5),
}
CASES = [(kind, j) for kind in FORMULAS for j in range(2 * min(kind.max_order, 4) + 1)]


@pytest.mark.parametrize(
    ("profile", "kernel"),
    [
        (RBF(), gpytorch.kernels.RBFKernel()),
        (Matern32(), gpytorch.kernels.MaternKernel(1.5)),
        (Matern52(), gpytorch.kernels.MaternKernel(2.5)),
    ],
)
def test_profile_is_gpytorchs_kernel(profile, kernel):
    kernel = kernel.double().initialize(lengthscale=1.0)
    A, B = 3 * uniform(5, 2), 3 * uniform(4, 2, seed=1)
    ours = profile.derivative(torch.cdist(A, B) ** 2 / 2, 0)
    torch.testing.assert_close(ours, kernel(A, B).to_dense())


@pytest.mark.parametrize(("kind", "order"), CASES)
def test_derivatives_match_sympy(kind, order):
    points = [1e-9, 1e-3, 0.4, 7.0, 60.0]
    formula = FORMULAS[kind].diff(r, order)
    expected = [float(formula.evalf(30, subs={r: sympy.Rational(x)})) for x in points]
    ours = kind().derivative(torch.tensor(points, dtype=torch.float64), order)
    assert ours.tolist() == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize(("kind", "order"), CASES)
def test_values_and_gradients_are_finite_at_the_extremes(kind, order):
    points = torch.tensor([-1e-16, 0.0, 1e12], dtype=torch.float64, requires_grad=True)
    values = kind().derivative(points, order)
    assert values.isfinite().all()
    assert torch.autograd.grad(values.sum(), points)[0].isfinite().all()


@pytest.mark.parametrize("kind", FORMULAS)
@pytest.mark.parametrize("order", [0, 1])
def test_magnitudes_are_the_alternating_derivatives(kind, order):
    points = 5 * uniform(6)
    for j, magnitude in enumerate(kind().magnitudes(points.clone(), order), order):
        torch.testing.assert_close(magnitude, (-1) ** j * kind().derivative(points, j))
