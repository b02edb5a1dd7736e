"""One fitted two-input model of each kind that users have, under its name in the docs."""

import functools

import gpytorch
import torch
from botorch.models import (
    KroneckerMultiTaskGP,
    MixedSingleTaskGP,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskVariationalGP,
)
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize, Warp
from botorch.models.transforms.input import InputPerturbation, InputStandardize, Log10
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.means import ConstantMean, LinearMean

from tests.models import fit, fitted, normal, uniform, waves

BOUNDS = torch.tensor([[1.0, 1.0], [2.0, 2.0]], dtype=torch.float64)
X = 1 + uniform(24, 2)
Y = (waves(X - 1) + 0.1 * normal(24))[:, None]
TWO = torch.cat([X[:, :1] * X[:, 1:] + 0.1 * normal(24, 1, seed=1), Y], -1)
LEVELS = torch.cat([X[:, :1], X[:, 1:].round()], -1)


class PlainGP(gpytorch.models.ExactGP):
    def __init__(self, X, y):
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.trend, self.kernel = ConstantMean(), ScaleKernel(RBFKernel(ard_num_dims=X.shape[-1]))

    def forward(self, X):
        return gpytorch.distributions.MultivariateNormal(self.trend(X), self.kernel(X))


def _kernel(kernel):
    return fitted(X, Y, covar_module=ScaleKernel(kernel))


def trained(model, X=X, Y=Y, steps=40):
    """Fit a variational model."""
    elbo = gpytorch.mlls.VariationalELBO(model.likelihood, model.model, num_data=len(X))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(steps):
        optimizer.zero_grad()
        (-elbo(model(X), Y[:, 0])).backward()
        optimizer.step()
    return model


def _multi_task():
    tasks = (torch.arange(len(X)) % 2).double()[:, None]
    return fit(MultiTaskGP(torch.cat([X, tasks], -1), Y + tasks, task_feature=-1), 15)


BUILDERS = {
    "RBF": lambda: fitted(X, Y),
    "Matérn 5/2": lambda: _kernel(MaternKernel(2.5, ard_num_dims=2)),
    "Matérn 3/2": lambda: _kernel(MaternKernel(1.5)),
    "Known noise, linear mean": lambda: fitted(
        X,
        Y,
        train_Yvar=0.01 + 0.01 * uniform(24, 1),
        mean_module=LinearMean(2),
        input_transform=InputStandardize(2),
    ),
    "Batched multi-output": lambda: fitted(X, TWO),
    "ModelListGP": lambda: ModelListGP(fitted(X[:20], TWO[:20, :1]), fitted(X, Y)),
    "EnsembleMapSaasSingleTaskGP": lambda: fit(
        EnsembleMapSaasSingleTaskGP(X, Y, num_taus=2, input_transform=Normalize(2)), 20
    ),
    "Matérn 1/2": lambda: _kernel(MaternKernel(0.5)),
    "Rational quadratic": lambda: _kernel(RQKernel()),
    "Sum of kernels": lambda: _kernel(RBFKernel() + MaternKernel(2.5)),
    "Product of kernels": lambda: _kernel(
        RBFKernel(active_dims=[0]) * MaternKernel(active_dims=[1])
    ),
    "Warp inputs": lambda: fitted(X, Y, input_transform=Warp(2, [0, 1], bounds=BOUNDS)),
    "Log10 inputs": lambda: fitted(X, Y, input_transform=Log10([0, 1])),
    "Log outcomes": lambda: fitted(
        X, Y.exp(), outcome_transform=ChainedOutcomeTransform(log=Log(), scale=Standardize(1))
    ),
    "MixedSingleTaskGP": lambda: fit(MixedSingleTaskGP(LEVELS, Y, cat_dims=[1]), 15),
    "SingleTaskVariationalGP": lambda: trained(
        SingleTaskVariationalGP(X, Y, inducing_points=12, input_transform=Normalize(2))
    ),
    "MultiTaskGP": _multi_task,
    "KroneckerMultiTaskGP": lambda: fit(KroneckerMultiTaskGP(X, TWO), 15),
    "InputPerturbation": lambda: fitted(X, Y, input_transform=InputPerturbation(normal(3, 2) / 50)),
    "Batch of models": lambda: SingleTaskGP(X.expand(3, -1, -1), Y.expand(3, -1, -1)),
}


@functools.cache
def build(name):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return BUILDERS[name]()
