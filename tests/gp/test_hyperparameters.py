"""The likelihood and its sample, against SciPy's normal density of all the rows, unpooled."""

import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import approx_fprime

from botorch_stable.fitting.stationary import fit_gp
from botorch_stable.gp.default.hyperparameters import Density, Hypothesis, LogNormal, Table
from botorch_stable.gp.default.likelihood import DriftNoise
from botorch_stable.gp.kernels import RBF, Matern52
from botorch_stable.gp.settings import Repeats
from tests.models import normal, uniform, wave_data

pytestmark = pytest.mark.quick
ANY = LogNormal(0.01, 3.0)


def kernel(profile, A, B):
    r = torch.cdist(A, B).numpy()
    if isinstance(profile, RBF):
        return np.exp(-(r**2) / 2)
    return (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r)


def pieces():
    """Twelve settings, with one to three pieces of each."""
    counts = torch.tensor([1, 2, 3] * 4)
    X = uniform(12, 1).repeat_interleave(counts, 0)
    return X, X[:, 0] + 0.4 * normal(12).repeat_interleave(counts) + 0.05 * normal(24, seed=1)


@pytest.mark.parametrize("profile", [RBF(), Matern52()])
@pytest.mark.parametrize("hypothesis", [Hypothesis(), Hypothesis(ANY), Hypothesis(ANY, ANY)])
@pytest.mark.parametrize("drift", [None, DriftNoise(uniform(15), 0.05 * uniform(2))])
def test_the_gradient_matches_finite_differences(profile, hypothesis, drift):
    X, Y = wave_data(2, 15)
    counts = 1 + (3 * uniform(15)).floor()
    table = Table(X, Y[:, 0], 0.01 + 0.01 * uniform(15), counts, 4, 0.3, 0.01, drift)
    density = Density(table, profile, hypothesis, [torch.arange(15), torch.arange(5)])
    theta = np.log([0.3, 0.6, 1.5, 0.02, 0.05])[: 3 + sum(map(bool, hypothesis[:2]))]
    numeric = approx_fprime(theta, lambda t: density.evaluate(t).cost, 1e-7)
    np.testing.assert_allclose(density.evaluate(theta).gradient, numeric, rtol=1e-4, atol=1e-4)


def test_pooling_keeps_the_likelihood_of_the_rows():
    X, y = pieces()
    posterior = fit_gp(X, y).hyperposterior
    mode, same = posterior.modes[0], (X == X.T).numpy()
    density, gaps = Density(posterior.table, mode.profile, mode.hypothesis), []
    medians = np.log([mode.hypothesis.lengthscale, 1, *(p.median for p in mode.hypothesis[:2])])
    sigmas = np.array([1, 1.5, *(p.sigma for p in mode.hypothesis[:2])])
    for length, variance, own, shared in [(0.3, 1, 0.01, 0.2), (1, 0.3, 0.1, 0.02)]:
        theta = np.log([length, variance, own, shared])
        cost, _, level = density.evaluate(theta)
        K = variance * kernel(mode.profile, X / length, X / length) + shared * same
        rows = stats.multivariate_normal(np.full(24, level), K + own * np.eye(24))
        log_prior = stats.norm(medians, sigmas).logpdf(theta).sum()
        gaps.append(cost + rows.logpdf((y - y.mean()) / y.std()) + log_prior)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-8)


def test_the_posterior_is_that_of_rows_which_share_a_residual():
    X, y = pieces()
    gp, new = fit_gp(X, y), uniform(5, 1, seed=3)
    assert gp.shared**0.5 == pytest.approx(0.4, rel=0.5)
    K, cross = (
        gp.variance * kernel(gp.profile, A / gp.lengthscale, X / gp.lengthscale) for A in (X, new)
    )
    K = K + gp.shared * (X == X.T).numpy() + np.diag(gp.noise - gp.shared)
    weights = np.linalg.solve(K, cross.T).T
    mean, variance = gp.moments(new)
    np.testing.assert_allclose(mean, gp.level + weights @ (y.numpy() - gp.level), atol=1e-8)
    np.testing.assert_allclose(variance, gp.variance - (weights * cross).sum(-1), atol=1e-8)


@pytest.mark.parametrize(("noise", "seed"), [(0.05, 0), (0.05, 4), (0.5, 1), (2.0, 2)])
def test_the_sample_of_the_noise_matches_quadrature(noise, seed):
    X = (torch.arange(10)[:, None] + uniform(10, 1, seed=seed)) / 10
    y = (5 * X[:, 0]).sin() + noise * normal(10, seed=seed)
    posterior, z = fit_gp(X, y).hyperposterior, ((y - y.mean()) / y.std()).numpy()
    nodes, sizes, logs = np.linspace(-4, 4, 33), [], []
    readings = {mode.hypothesis for mode in posterior.modes}
    for profile, reading, a in itertools.product((RBF(), Matern52()), readings, nodes):
        length = reading.lengthscale * np.exp(a)
        spectrum, basis = np.linalg.eigh(kernel(profile, X / length, X / length))
        b, c = (each.reshape(-1, 1) for each in np.meshgrid(nodes, np.linspace(-4, 4, 161)))
        own = (reading.own.median * np.exp(reading.own.sigma * c)).clip(1e-6, 2)
        total = np.exp(1.5 * b).clip(0.05, 1e3) * spectrum.clip(0) + own
        zz, zo, oo = (
            (p * q / total).sum(-1)
            for p, q in itertools.combinations_with_replacement([z @ basis, basis.sum(0)], 2)
        )
        cost = zz - zo**2 / oo + np.log(oo) + np.log(total).sum(-1) + a**2 + (b**2 + c**2)[:, 0]
        sizes.append(own[:, 0])
        logs.append(reading.log_prior - cost / 2)
    sizes, weights = np.concatenate(sizes), torch.tensor(np.concatenate(logs)).softmax(0).numpy()
    shares = [0.1, 0.3, 0.5, 0.7, 0.9]
    below = [
        weights[sizes <= h.residual / y.var().item()].sum() for h in posterior.quantiles(shares)
    ]
    # Among the quieter half, the size of the noise hardly moves a verdict.
    assert below[:3] == pytest.approx(shares[:3], abs=0.15)
    assert below[3:] == pytest.approx(shares[3:], abs=0.08)


def test_repeats_on_a_floor_do_not_show_that_an_output_is_exact():
    X = torch.tensor([[0.0], [0.0], [0.1], [0.5], [0.5], [1.0]])
    assert Repeats.of(X[:4], torch.tensor([0, 0, 0, 0.4])) == (0, False, True)
    assert Repeats.of(X, torch.tensor([0, 0, 0, 0.4, 0.4, 1])) == (1, True, True)
    assert Repeats.of(X, torch.tensor([0, 0, 0, 0.4, 0.5, 1])) == (1, False, True)
