"""One smooth GP, and a fit that guards against its usual failures.

A single run of L-BFGS-B often ends at a long lengthscale with much noise, which explains a narrow
peak away and then calls it stable. So this fit starts from several places, short and noiseless
among them, and lets the marginal likelihood choose between two kernels. A hand-written gradient
makes all of that cheaper than one run through GPyTorch.
"""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import InputTransform
from botorch.settings import validate_input_scaling
from gpytorch import settings
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from scipy.optimize import minimize
from torch import Tensor

from botorch_stable._tensors import some_rows
from botorch_stable.gp.default.stationary import StationaryGP
from botorch_stable.gp.exact import half_square_distance
from botorch_stable.gp.kernels import RBF, Matern52, Profile
from botorch_stable.gp.sparse import LARGE_TABLE, SAMPLE_ROWS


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
# The noise variances that each kernel starts from. Matérn fits kinks without noise, so needs one.
_STARTS = {RBF: (1e-4, 3e-2), Matern52: (1e-3,)}
# Multiples of the prior's median lengthscale that a climb may start from.
_LENGTHSCALE_STARTS = (0.1, 0.25, 0.6, 1.5)
# Larger noise variances, which start from the two longer lengthscales. A climb from less noise can
# end at a lengthscale near the spacing of the points, where the kernel imitates the noise.
_LARGE_NOISES = (0.12, 0.5)
# In nats: the best such start is climbed only if it is this close to the best mode so far. It is
# near its own mode if the noise is large, and far behind if the data are smooth.
_WITHIN_REACH = 4.0
# In deviations: the least median residual of such a mode. Noise has one of 0.67, whereas a narrow
# peak that is explained away leaves most rows far closer.
_LEAST_MEDIAN_RESIDUAL = 0.4
# A large table's likelihood is that of one random sample, and of this many local ones.
_NEIGHBOURHOODS = 4
# GPyTorch's and BoTorch's settings belong to the whole process. This lock is not ``exclusive()``,
# which a search holds while a user's factory may be fitting in threads of its own.
_SETTINGS_LOCK = threading.Lock()


class DriftNoise(NamedTuple):
    """The variance that drift adds to each row through slopes that are still unknown.

    It is ``share * variance * q / (1 + q)``, with ``q = sum(spread / lengthscale^2)``. So it
    follows the kernel, and a fit cannot explain scatter by drift while it makes the function flat.

    Attributes:
        share: For each of ``n`` rows, how much of the prior's drift variance the data leave.
        spread: The variance of the offsets along each feature.
    """

    share: Tensor
    spread: Tensor

    def at(self, variance: float, lengthscale: Tensor) -> Tensor:
        """Return the ``n`` variances under a kernel."""
        q = (self.spread / lengthscale.square()).sum()
        return self.share * (variance * q / (1 + q))

    def log_gradient(self, lengthscale: Tensor) -> Tensor:
        """Return the gradient of the log of any of those, in the logs of the lengthscales."""
        terms = self.spread / lengthscale.square()
        return -2 * terms / (terms.sum() * (1 + terms.sum())).clamp_min(1e-300)


def fit_gp(
    Z: Tensor,
    y: Tensor,
    noise: Tensor | None = None,
    *,
    extra_noise: Tensor | None = None,
    drift: DriftNoise | None = None,
    least_spread: float = 0.0,
    near: StationaryGP | None = None,
) -> StationaryGP:
    """Fit the kernel, the mean and the noise to ``n`` outcomes at points in the unit cube.

    Args:
        Z: The points.
        y: The outcomes.
        noise: Their variances, if those are known.
        extra_noise: Variances that they have on top of the known or fitted ones.
        drift: Further variances, which depend on the kernel.
        least_spread: The deviation to expect of the function, if the outcomes vary less.
        near: An earlier fit, from which one climb will do.
    """
    shift, scale = float(y.mean()), _spread(y, least_spread)
    known = (
        torch.zeros_like(y) if noise is None else (noise / scale**2).clamp_min(1.01 * _NOISE.low)
    )
    known = known if extra_noise is None else known + extra_noise / scale**2
    data = Z, (y - shift) / scale, known, noise is None
    if near is None:
        sample = [some_rows(len(Z), LARGE_TABLE if len(Z) <= LARGE_TABLE else SAMPLE_ROWS)]
        fits = [
            _Posterior(kind(), *data, sample, drift).maximise(noises)
            for kind, noises in _STARTS.items()
        ]
        if noise is None:
            fits[0] = fits[0].posterior.or_noisier(fits[0], min(fit.cost for fit in fits))
        if len(Z) > LARGE_TABLE:
            blocks = _blocks(
                Z, Z.new_tensor(np.exp(min(fits, key=lambda fit: fit.cost).theta[:-2]))
            )
            fits = [
                _Posterior(fit.posterior.profile, *data, blocks, drift).climb(fit.theta)
                for fit in fits
            ]
    else:
        sizes = [near.variance / scale**2, float(near.noise.min()) / scale**2]
        posterior = _Posterior(near.profile, *data, _blocks(Z, near.lengthscale), drift)
        fits = [posterior.climb(np.log([*near.lengthscale.tolist(), *sizes]))]
    _, best, theta = min(fits, key=lambda fit: fit.cost)
    *lengthscale, variance, learned = np.exp(theta).tolist()
    level, total = (
        shift + scale * best.evaluate(theta)[2],
        known + (learned if noise is None else 0),
    )
    if drift is not None:
        total = total + drift.at(variance, Z.new_tensor(lengthscale))
    return StationaryGP(
        best.profile, Z.new_tensor(lengthscale), scale**2 * variance, level, Z, y, scale**2 * total
    )


def _blocks(Z: Tensor, lengthscale: Tensor) -> list[Tensor]:
    """Return the sets of rows whose likelihoods are multiplied: all the rows, if they are few.

    Otherwise a random sample shows the large features, and a few neighbourhoods the fine ones.
    """
    cells = [torch.arange(len(Z), device=Z.device)]
    if len(Z) <= LARGE_TABLE:
        return cells
    while len(cells[0]) > SAMPLE_ROWS:
        along = [Z[rows, (Z[rows].std(0) / lengthscale).argmax()] for rows in cells]
        cells = [
            half
            for rows, z in zip(cells, along, strict=True)
            for half in rows[z.argsort()].chunk(2)
        ]
    return [
        some_rows(len(Z), SAMPLE_ROWS),
        *(cells[i] for i in some_rows(len(cells), _NEIGHBOURHOODS)),
    ]


def as_model(
    gp: StationaryGP, X: Tensor, transform: InputTransform, *, noise_is_given: bool
) -> SingleTaskGP:
    """Write a GP as a BoTorch model of the ``n x d`` points that ``transform`` encodes."""
    y, noise = gp.values.to(X), gp.noise.to(X)
    shift, scale, d = y.mean(), _spread(y), len(gp.lengthscale)
    kernel = RBFKernel if type(gp.profile) is RBF else MaternKernel
    likelihood = GaussianLikelihood(noise_constraint=GreaterThan(_NOISE.low / 2)).to(X)
    likelihood.noise = noise[0] / scale**2
    with (
        _SETTINGS_LOCK,
        settings.min_fixed_noise(double_value=_NOISE.low),
        validate_input_scaling(False),
    ):
        model = SingleTaskGP(
            X,
            y.unsqueeze(-1),
            noise.unsqueeze(-1) if noise_is_given else None,
            likelihood=None if noise_is_given else likelihood,
            covar_module=ScaleKernel(kernel(ard_num_dims=d)),
            input_transform=transform,
            outcome_transform=Standardize(1, min_stdv=_rounding(y)),
        )
    model.covar_module.base_kernel.lengthscale = gp.lengthscale.to(X)
    model.covar_module.outputscale = X.new_tensor(gp.variance / scale**2)
    model.mean_module.constant = (gp.level - shift) / scale
    return model.eval()


def _spread(y: Tensor, least: float = 0.0) -> float:
    """Return the deviation to standardise by. Like ``Standardize``, take 1 if there is none."""
    deviation = float(y.std()) if len(y) > 1 else 0.0
    return max(deviation if deviation >= _rounding(y) else 0.0, least) or 1.0


def _rounding(y: Tensor) -> float:
    """Return the deviation that is mere rounding. BoTorch's own, 1e-8, ignores the units."""
    return max(4 * torch.finfo(y.dtype).eps * float(y.abs().max()), 1e-100)


class _Mode(NamedTuple):
    """Where a climb starts or ends, and the negative log posterior there."""

    cost: float
    posterior: _Posterior
    theta: np.ndarray


class _Posterior:
    """The posterior of ``theta``: the logs of the lengthscales, the variance and the noise."""

    def __init__(
        self,
        profile: Profile,
        X: Tensor,
        y: Tensor,
        known_noise: Tensor,
        learns_noise: bool,
        blocks: list[Tensor],
        drift: DriftNoise | None = None,
    ) -> None:
        self.profile, self._learns_noise = profile, learns_noise
        self._blocks = [
            (
                X[rows] - X[rows].mean(0),
                y[rows],
                known_noise[rows],
                None if drift is None else drift._replace(share=drift.share[rows]),
            )
            for rows in blocks
        ]
        d = X.shape[-1]
        priors = [_LENGTHSCALE] * d + [_VARIANCE, _NOISE]
        shift = np.array([math.log(d) / 2] * d + [0, 0])
        self._centre = np.log([prior.median for prior in priors]) + shift
        self._sigma = np.array([prior.sigma for prior in priors])
        self._bounds = np.log([(prior.low, prior.high) for prior in priors])

    def maximise(self, noises: tuple[float, ...]) -> _Mode:
        """Climb from the best lengthscale at each noise level, and keep the highest end."""
        noises = noises if self._learns_noise else (_NOISE.median,)
        starts = (self._start(_LENGTHSCALE_STARTS, (noise,)) for noise in noises)
        return min((self.climb(start.theta) for start in starts), key=lambda mode: mode.cost)

    def or_noisier(self, mode: _Mode, best_cost: float) -> _Mode:
        """Return ``mode``, or a higher one with a large noise, if that could beat ``best_cost``."""
        start = self._start(_LENGTHSCALE_STARTS[2:], _LARGE_NOISES)
        if start.cost > best_cost + _WITHIN_REACH:
            return mode
        noisy = self.climb(start.theta)
        is_noise = self._median_residual(noisy.theta) >= _LEAST_MEDIAN_RESIDUAL
        return noisy if is_noise and noisy.cost < mode.cost else mode

    def _median_residual(self, theta: np.ndarray) -> float:
        """Return the median of ``|z - z'| / sqrt(2)``, between each row and its nearest neighbour.

        ``z`` is a standardised leave-one-out residual. A smooth misfit cancels, and noise does not.
        """
        X, y, noise, drift = self._blocks[0]
        lengthscale, (variance, learned) = X.new_tensor(np.exp(theta[:-2])), np.exp(theta[-2:])
        noise = noise + learned + (0 if drift is None else drift.at(variance, lengthscale))
        level = self.evaluate(theta)[2]
        gp = StationaryGP(self.profile, lengthscale, float(variance), level, X, y, noise)
        residuals, variances = gp.leave_one_out()
        z, nearest = residuals / variances.sqrt(), torch.cdist(X, X).fill_diagonal_(math.inf)
        return float((z - z[nearest.argmin(-1)]).abs().median()) / 2**0.5

    def _start(self, factors: tuple[float, ...], noises: tuple[float, ...]) -> _Mode:
        """Return the best of a grid of lengthscale factors and noise variances."""
        thetas = [
            np.concatenate([self._centre[:-2] + math.log(factor), [0, math.log(noise)]])
            for factor in factors
            for noise in noises
        ]
        starts = (_Mode(self.evaluate(theta)[0], self, theta) for theta in thetas)
        return min(starts, key=lambda start: start.cost)

    def climb(self, start: np.ndarray) -> _Mode:
        """Run L-BFGS-B once."""
        result = minimize(
            lambda theta: self.evaluate(theta)[:2],
            start.clip(*self._bounds.T),
            jac=True,
            method="L-BFGS-B",
            bounds=self._bounds,
            options={"ftol": 1e-5, "maxiter": 60},
        )
        return _Mode(result.fun, self, result.x)

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Return the negative log posterior, its gradient, and the best constant mean."""
        values, gradients, means = zip(
            *(self._likelihood(theta, *b) for b in self._blocks), strict=True
        )
        z = (theta - self._centre) / self._sigma
        return sum(values) + z @ z / 2, sum(gradients) + z / self._sigma, means[0]

    def _likelihood(
        self, theta: np.ndarray, X: Tensor, y: Tensor, known_noise: Tensor, drift: DriftNoise | None
    ) -> tuple[float, np.ndarray, float]:
        """Return one block's negative log marginal likelihood, its gradient and the best mean.

        With ``W = K^-1 - alpha alpha^T``, the gradient is ``<W, dK> / 2``.
        """
        variance, learned_noise = math.exp(theta[-2]), math.exp(theta[-1]) * self._learns_noise
        Z = X * torch.from_numpy(np.exp(-theta[:-2]))
        kernel, fall = self.profile.magnitudes(half_square_distance(Z), 0)
        K = variance * kernel
        K.diagonal().add_(known_noise + learned_noise)
        if drift is not None:
            lengthscale = torch.from_numpy(np.exp(theta[:-2]))
            drift_noise = drift.at(variance, lengthscale)
            K.diagonal().add_(drift_noise)
        factor, failed = torch.linalg.cholesky_ex(K)
        if failed:  # Send the line search back.
            return 1e10, np.zeros_like(theta), 0.0
        inverse = torch.cholesky_inverse(factor)
        row_sums = inverse.sum(0)
        mean = float(row_sums @ y / row_sums.sum())
        alpha = inverse @ (y - mean)
        value = float(alpha @ (y - mean) / 2 + factor.diagonal().log().sum())

        W = torch.addr(inverse, alpha, alpha, alpha=-1)
        M = W * fall
        by_lengthscale = variance * (Z * (M.sum(-1, keepdim=True) * Z - M @ Z)).sum(0)
        by_variance = variance * float((W * kernel).sum()) / 2
        by_noise = learned_noise * float(W.trace()) / 2
        if drift is not None:
            by_drift = float(W.diagonal() @ drift_noise) / 2
            by_lengthscale += by_drift * drift.log_gradient(lengthscale)
            by_variance += by_drift
        gradient = np.concatenate([by_lengthscale.numpy(), [by_variance, by_noise]])
        return value, gradient, mean
