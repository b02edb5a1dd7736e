"""Real fitted models for the tests."""

import copy
import functools

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_stable.fitting.stationary import as_model, fit_gp


def uniform(*shape, seed=0):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def waves(X):
    """A smooth function of the unit cube, with interacting inputs."""
    frequency = torch.linspace(5, 2, X.shape[-1], dtype=X.dtype)
    return (X * frequency).sin().sum(-1) / X.shape[-1] ** 0.5 + 0.5 * (3 * X.sum(-1)).cos()


def wave_data(d, n, noise=0.03, seed=0):
    X = uniform(n, d, seed=seed)
    return X, (waves(X) + noise * normal(n, seed=seed)).unsqueeze(-1)


def fit(model, maxiter=40):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": maxiter}})
    return model


def fitted(X, Y, **options):
    """A stock model. With no options, each table is fitted once, and the caller gets a copy."""
    if options:
        return fit(SingleTaskGP(X, Y, **{"input_transform": Normalize(X.shape[-1]), **options}))
    return copy.deepcopy(_fitted(*(tuple(map(tuple, part.tolist())) for part in (X, Y)), X.dtype))


@functools.cache
def _fitted(X, Y, dtype):
    X, Y = torch.tensor(X, dtype=dtype), torch.tensor(Y, dtype=dtype)
    return fit(SingleTaskGP(X, Y, input_transform=Normalize(X.shape[-1])))


def two_peaks(X):
    """A sharp peak of height 2 at 0.25, and a broad one of height 1 at 0.75."""
    x = X[..., 0]
    return 2 * (-((x - 0.25) / 0.05).square() / 2).exp() + (-((x - 0.75) / 0.15).square() / 2).exp()


def two(X):
    """The same, a little narrower: the broad peak changes by 0.04 within 0.04."""
    x = X[..., 0]
    return 2 * (-((x - 0.25) / 0.05).square()).exp() + (-((x - 0.75) / 0.2).square()).exp()


def grid(n):
    return torch.linspace(0, 1, n, dtype=torch.float64)[:, None]


def two_peak_data(n=41):
    X = grid(n)
    return X, two_peaks(X)[:, None]


def two_peak_model():
    return fitted(*two_peak_data())


def smooth_fit(X, Y, Yvar, bounds):
    """The default model's plain candidate, whatever the data."""
    transform = Normalize(X.shape[-1], bounds=bounds)
    gp = fit_gp(transform(X), Y[:, 0], None if Yvar is None else Yvar[:, 0])
    return as_model(gp, X, transform, noise_is_given=Yvar is not None)


def unit_bounds(d):
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)


def with_hyperparameters(X, Y, lengthscale, noise, **options):
    """A default model whose hyperparameters are set rather than fitted."""
    model = SingleTaskGP(X, Y, **options)
    model.covar_module.lengthscale = torch.as_tensor(lengthscale, dtype=X.dtype)
    model.likelihood.noise = torch.as_tensor(noise, dtype=X.dtype)
    return model


def state_of(model):
    """Every attribute of every module: tensors bit for bit, and anything else by its identity."""

    def frozen(value):
        if isinstance(value, torch.Tensor):
            return id(value), value.dtype, value.requires_grad, value.numpy(force=True).tobytes()
        if isinstance(value, dict):
            return {key: frozen(item) for key, item in value.items()}
        return [*map(frozen, value)] if isinstance(value, list | tuple) else id(value)

    return [frozen(vars(module)) for module in model.modules()]
