"""One smooth GP, and a fit that guards against its usual failures.

A single run of L-BFGS-B often ends at a long lengthscale with much noise, which explains a narrow
peak away and then calls it stable. So this fit starts from several places, short and noiseless
among them, and lets the marginal likelihood choose between two kernels. A hand-written gradient
makes all of that cheaper than one run through GPyTorch.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import InputTransform
from botorch.settings import validate_input_scaling
from gpytorch import settings
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from scipy.optimize import minimize
from torch import Tensor

from botorch_stable.gp.exact import half_square_distance
from botorch_stable.gp.kernels import RBF, Matern52, Profile


@dataclass(frozen=True)
class _LogNormal:
    """A prior on a positive number, and the range that it is kept in."""

    median: float
    sigma: float
    low: float
    high: float


# For inputs in the unit cube and standardised outcomes. Lengthscales grow with sqrt(d).
_LENGTHSCALE = _LogNormal(0.2, 1.0, 0.002, 20.0)
_VARIANCE = _LogNormal(1.0, 1.5, 0.05, 1e3)
_NOISE = _LogNormal(1e-4, 3.0, 1e-6, 2.0)
# The noise levels that each kernel starts from. A rough kernel seldom needs noise as an excuse.
Starts = Mapping[type[Profile], tuple[float, ...]]
_STARTS: Starts = {RBF: (1e-4, 3e-2), Matern52: (1e-3,)}


def fit_stationary(
    X: Tensor, Y: Tensor, Yvar: Tensor | None, transform: InputTransform, starts: Starts = _STARTS
) -> SingleTaskGP:
    """Build and fit a model of ``n x 1`` outcomes. ``transform`` maps ``X`` to the unit cube."""
    with settings.min_fixed_noise(double_value=_NOISE.low), validate_input_scaling(False):
        model = SingleTaskGP(
            X,
            Y,
            None if Yvar is None else Yvar.clamp_min(1.01 * _NOISE.low * _variance(Y)),
            input_transform=transform,
            outcome_transform=Standardize(1, min_stdv=_least_spread(Y)),
        )
    fit_in_place(model, starts)
    return model


def fit_in_place(model: SingleTaskGP, starts: Starts = _STARTS) -> None:
    """Give a single-output model a new kernel, mean and noise, fitted to its transformed data."""
    model.train()
    X, y = model.transform_inputs(model.train_inputs[0]).detach(), model.train_targets
    known = isinstance(model.likelihood, FixedNoiseGaussianLikelihood)
    noise = model.likelihood.noise.detach().cpu().double() if known else None
    data = X.cpu().double(), y.cpu().double(), noise
    fits = [_Posterior(kind(), *data).maximise(noises) for kind, noises in starts.items()]
    _, best, theta = min(fits, key=lambda result: result[0])
    values, d = X.new_tensor(theta).exp(), X.shape[-1]
    base = RBFKernel(ard_num_dims=d) if type(best.profile) is RBF else MaternKernel(ard_num_dims=d)
    model.covar_module = ScaleKernel(base).to(X)
    base.lengthscale, model.covar_module.outputscale = values[:d], values[d]
    model.mean_module.constant = X.new_tensor(best.evaluate(theta)[2])
    if not known:
        model.likelihood = GaussianLikelihood(noise_constraint=GreaterThan(_NOISE.low / 2)).to(X)
        model.likelihood.noise = values[d + 1]
    model.eval()


def _variance(Y: Tensor) -> float:
    """Return the variance that ``Standardize`` will divide by."""
    return float(Y.var()) if len(Y) > 1 and Y.std() >= _least_spread(Y) else 1.0


def _least_spread(Y: Tensor) -> float:
    """Return the deviation that is mere rounding. BoTorch's own, 1e-8, ignores the units."""
    return max(4 * torch.finfo(Y.dtype).eps * float(Y.abs().max()), 1e-100)


class _Posterior:
    """The posterior of ``theta``: the logs of the lengthscales, the variance and the noise."""

    def __init__(self, profile: Profile, X: Tensor, y: Tensor, noise: Tensor | None) -> None:
        self.profile, self._X, self._y, self._noise = profile, X - X.mean(0), y, noise
        d = X.shape[-1]
        priors = [_LENGTHSCALE] * d + [_VARIANCE, _NOISE]
        shift = np.array([math.log(d) / 2] * d + [0, 0])
        self._centre = np.log([prior.median for prior in priors]) + shift
        self._sigma = np.array([prior.sigma for prior in priors])
        self._bounds = np.log([(prior.low, prior.high) for prior in priors])

    def maximise(self, noises: tuple[float, ...]) -> tuple[float, _Posterior, np.ndarray]:
        """Climb from the best lengthscale at each noise level, and keep the highest end."""
        d, results = self._X.shape[-1], []
        for noise in noises if self._noise is None else (_NOISE.median,):
            starts = [
                np.concatenate([self._centre[:d] + math.log(factor), [0, math.log(noise)]])
                for factor in (0.1, 0.25, 0.6, 1.5)
            ]
            results.append(
                minimize(
                    lambda theta: self.evaluate(theta)[:2],
                    min(starts, key=lambda theta: self.evaluate(theta)[0]),
                    jac=True,
                    method="L-BFGS-B",
                    bounds=self._bounds,
                    options={"ftol": 1e-5, "maxiter": 60},
                )
            )
        best = min(results, key=lambda result: result.fun)
        return best.fun, self, best.x

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Return the negative log posterior, its gradient, and the best constant mean.

        With ``W = K^-1 - alpha alpha^T``, the gradient of the likelihood term is ``<W, dK> / 2``.
        """
        variance, learned_noise = math.exp(theta[-2]), math.exp(theta[-1])
        Z = self._X * torch.from_numpy(np.exp(-theta[:-2]))
        kernel, fall = self.profile.magnitudes(half_square_distance(Z), 0)
        K = variance * kernel
        K.diagonal().add_(learned_noise if self._noise is None else self._noise)
        factor, failed = torch.linalg.cholesky_ex(K)
        if failed:  # Send the line search back.
            return 1e10, np.zeros_like(theta), 0.0
        inverse = torch.cholesky_inverse(factor)
        row_sums = inverse.sum(0)
        mean = float(row_sums @ self._y / row_sums.sum())
        alpha = inverse @ (self._y - mean)
        value = float(alpha @ (self._y - mean) / 2 + factor.diagonal().log().sum())

        W = torch.addr(inverse, alpha, alpha, alpha=-1)
        M = W * fall
        by_lengthscale = variance * (Z * (M.sum(-1, keepdim=True) * Z - M @ Z)).sum(0)
        by_variance = variance * float((W * kernel).sum()) / 2
        by_noise = learned_noise * float(W.trace()) / 2 if self._noise is None else 0.0
        gradient = np.concatenate([by_lengthscale.numpy(), [by_variance, by_noise]])
        z = (theta - self._centre) / self._sigma
        return value + z @ z / 2, gradient + z / self._sigma, mean
