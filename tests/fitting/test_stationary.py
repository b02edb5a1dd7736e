import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

from botorch_stable import StabilitySpec, fit_model
from botorch_stable.fitting.stationary import fit_gp
from botorch_stable.gp.reader import read
from botorch_stable.test_functions import SixBumps
from tests.models import normal, smooth_fit, uniform, unit_bounds, wave_data

pytestmark = pytest.mark.quick


def test_noise_is_recovered():
    X, Y = wave_data(1, 150, noise=0.1)
    model = smooth_fit(X, Y, None, unit_bounds(1))
    assert (model.likelihood.noise.sqrt() * Y.std()).item() == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("seed", [0, 2, 3, 4])
def test_a_large_noise_is_not_imitated_by_a_short_lengthscale(seed):
    X = torch.linspace(0, 1, 60, dtype=torch.float64)[:, None]
    gp = fit_gp(X, X[:, 0] + 0.3 * normal(60, seed=seed))
    assert gp.noise[0].sqrt().item() == pytest.approx(0.3, rel=0.3)


@pytest.mark.parametrize("seed", [9, 10, 11])
def test_a_moderate_noise_is_found_beside_an_irrelevant_input(seed):
    X = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(80, dtype=torch.float64)
    gp = fit_gp(X, X[:, 0].square() / 2 + 0.06 * normal(80, seed=seed))
    assert gp.noise[0].sqrt().item() == pytest.approx(0.06, rel=0.3)


@pytest.mark.parametrize("count", [8, 14, 20])
@pytest.mark.parametrize("seed", range(3))
def test_sparsely_sampled_peaks_are_not_taken_for_a_large_noise(count, seed):
    X = (torch.arange(count)[:, None] + uniform(count, 1, seed=seed)) / count
    y = SixBumps()(X)
    assert fit_gp(X, y).noise[0].sqrt() < 0.1 * y.std()


def test_the_kernel_follows_the_data():
    X = uniform(40, 1)
    smooth, kinked = (6 * X).sin(), (X - 0.4).abs()
    kinds = [
        type(smooth_fit(X, Y, None, unit_bounds(1)).covar_module.base_kernel)
        for Y in (smooth, kinked)
    ]
    assert kinds == [RBFKernel, MaternKernel]


def test_a_narrow_peak_is_not_explained_away():
    X = torch.cat([uniform(25, 1), torch.tensor([[0.49], [0.5], [0.51]])])
    Y = X + 2 * (-((X - 0.5) / 0.015).square() / 2).exp()
    model = smooth_fit(X, Y, None, unit_bounds(1))
    assert model.posterior(X[-2:-1]).mean.item() == pytest.approx(2.5, abs=0.02)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("variance", [1e-30, 1e-14])
def test_known_noise_may_be_tiny(variance):
    X = uniform(10, 1)
    Y = 1e-6 * (3 * X).sin()
    model = smooth_fit(X, Y, torch.full_like(Y, variance), unit_bounds(1))
    expected = max(variance / Y.var().item(), 1e-6)
    assert model.likelihood.noise[0].item() == pytest.approx(expected, rel=0.02)


@pytest.mark.filterwarnings("error")
def test_a_known_noise_of_zero_is_fitted_below_that_floor_and_botorch_keeps_quiet():
    X = uniform(10, 1)
    Y = (3 * X).sin()
    model = fit_model(X, Y, StabilitySpec(0.1, 0.01), Yvar=0.0)
    assert read(model).output(0).moments(X)[1].max() < 1e-8 * Y.var()
    torch.testing.assert_close(model.posterior(X).mean, Y, rtol=0, atol=1e-3)
    assert model.posterior(X).variance.min() > 1e-9
