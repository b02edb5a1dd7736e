"""A sum of kernels in closed form, against the model's own posterior."""

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.map_saas import AdditiveMapSaasSingleTaskGP
from botorch.models.transforms.input import Normalize, Warp
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import LinearMean

from botorch_stable import DerivativeGP
from botorch_stable.gp.additive import AdditiveProcess
from botorch_stable.gp.reader import read
from tests.models import fit, fitted, normal, uniform, wave_data

UNIT, Y = wave_data(3, 20)
WIDTH = torch.tensor([1e-2, 1.0, 1e3]).double()
X, TEST = 300 + UNIT * WIDTH, 300 + uniform(7, 3, seed=1) * WIDTH


def saas(outcomes):
    torch.manual_seed(0)
    return fit(AdditiveMapSaasSingleTaskGP(X, outcomes, input_transform=Normalize(3)), 10)


def by_input():
    parts = ScaleKernel(MaternKernel(1.5, active_dims=[2])) + RBFKernel(active_dims=[1, 0])
    return fitted(X, Y, covar_module=ScaleKernel(parts), mean_module=LinearMean(3))


MODELS = {
    "SAAS": lambda: saas(900 + 40 * Y),
    "two outputs": lambda: saas(torch.cat([Y, Y.square()], -1)),
    "by input, with a trend": by_input,
}


@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_models_posterior(name):
    model = MODELS[name]()
    index = model.num_outputs - 1
    (process,) = read(model).output(index).members
    assert isinstance(process, AdditiveProcess)
    points = TEST.clone().requires_grad_()
    posterior = model.posterior(points)
    mean, own = posterior.mean[:, index], slice(index * len(TEST), None)
    covariance = posterior.distribution.covariance_matrix[own, own]
    weights = normal(4, 3)
    paths = mean[3:] + (covariance[3:, :3] * weights).sum(-1)

    def gradient(values):
        return torch.autograd.grad(values.sum(), points, retain_graph=True)[0] * WIDTH

    values, slopes = process.paths(TEST[:3], weights)(TEST[3:])
    for ours, theirs in [
        (process.joint(TEST), (mean, covariance)),
        (gradient(process.joint(points)[1]), gradient(covariance)),
        (process.marginal(TEST), (mean, covariance.diagonal())),
        (process.covariance_with(TEST[:3])(TEST), covariance[:, :3]),
        (process.slope(TEST, WIDTH), gradient(mean)),
        ((values, slopes * WIDTH), (paths, gradient(paths)[3:])),
    ]:
        torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=1e-6)


def test_derivatives_are_refused_with_the_cause():
    with pytest.raises(UnsupportedError, match="its kernel is a sum"):
        DerivativeGP(by_input()).posterior(TEST)


def test_behind_a_warp_it_takes_the_general_path():
    kernel = RBFKernel() + MaternKernel()
    model = fitted(UNIT, Y, covar_module=kernel, input_transform=Warp(3, [0]))
    assert "nonlinear input transform" in read(model).output(0).obstacle
