"""A quick marginal likelihood, by which to compare many explanations of the same data.

Fitting each of them would take too long. One eigendecomposition for each of a few lengthscales
gives the likelihood under every noise level and every compression at once.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_stable.gp.compression import Compression
from botorch_stable.gp.exact import half_square_distance
from botorch_stable.gp.kernels import Matern52
from botorch_stable.gp.surface import LeftOut, Surface

# In the unit cube and over sqrt(d); and as multiples of the lengthscales of the plain fit.
_ROUND, _FITTED = (0.1, 0.3, 0.9, 2.7), (1.0, 2.5)
# Detail finer than this share of the tolerance decides no verdict, so it earns no likelihood.
# Otherwise a flat stretch, or a point that is off by a hair, would pay for any explanation.
RESOLUTION = 0.1
# In log likelihood: what an explanation must gain over a simpler one. The few lengthscales here
# can cost either of them about this much.
MARGIN = 5.0
# The least noise variance that a fit will have, as a share of the outcomes' variance.
_NOISE_FLOOR = 1e-6
# In tolerances. Over a smaller range, a plain GP resolves all that matters.
_WIDE = 100


@dataclass(frozen=True)
class Score:
    """The best smooth explanation of some rows.

    Attributes:
        evidence: Its log likelihood, in raw units.
        gain: How much of that is owed to the compression.
        compression: The scale that it is on, unless that is the output's own.
        kernel: Which of the screen's kernels it has.
        variance: That kernel's scale.
        noise: The noise variance.
    """

    evidence: float
    gain: float
    compression: Compression | None
    kernel: int
    variance: float
    noise: float


class System(NamedTuple):
    """A score, the kernel and outcomes of all rows on its scale, and its rows' precision."""

    score: Score
    K: Tensor
    precision: Tensor
    g: Tensor


class Screen:
    """Scores for any subset of ``n`` observations.

    Attributes:
        Z: The encoded points.
        y: Their outcomes.
        tolerance: The size of a change in the output that matters.
        kernels: ``k x n x n``, each with a constant that stands for an unknown mean.
    """

    def __init__(self, Z: Tensor, y: Tensor, tolerance: float, lengthscale: Tensor) -> None:
        self.Z, self.y, self.tolerance = Z, y, tolerance
        even = torch.full_like(lengthscale, Z.shape[-1] ** 0.5)
        scales = torch.stack([*(s * even for s in _ROUND), *(s * lengthscale for s in _FITTED)])
        self._scales = scales
        distances = half_square_distance((Z - Z.mean(0)) / scales[:, None])
        self.kernels = Matern52().derivative(distances, 0) + 1
        self._scores: dict[bytes, Score] = {}

    @property
    def smooth_kernel(self) -> Tensor:
        """The one to assume of a surface that has yet to be found."""
        return self.kernels[2]

    def score(self, rows: Tensor) -> Score:
        """Explain the flagged rows by one smooth GP, on the best scale."""
        key = rows.numpy().tobytes()
        if key not in self._scores:
            self._scores[key] = self._score(rows)
        return self._scores[key]

    def system(self, rows: Tensor) -> System:
        """Return the best explanation of the flagged rows, ready to predict with."""
        score = self.score(rows)
        K = score.variance * self.kernels[score.kernel]
        precision = torch.linalg.inv(
            K[rows][:, rows] + score.noise * torch.eye(int(rows.sum())).to(K)
        )
        g = self.y if score.compression is None else score.compression.compress(self.y)
        return System(score, K, precision, g)

    def held_out(self, rows: Tensor) -> LeftOut:
        """Predict all ``n`` outcomes from the flagged rows, in raw units."""
        score, K, precision, g = self.system(rows)
        weights = K[:, rows] @ precision
        mean = g[rows].mean() + weights @ (g[rows] - g[rows].mean())
        variance = (K.diagonal() - (weights * K[:, rows]).sum(-1)).relu() + score.noise
        if score.compression is None:
            return LeftOut(g - mean, variance)
        residuals = self.y - score.compression(mean)
        return LeftOut(residuals, variance * (residuals / (g - mean)).square())

    def surprise(self, rows: Tensor, Z: Tensor, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Predict other outcomes from the flagged rows: return squared errors and log deviations.

        The errors are in deviations, to which ``noise`` adds, and those are in raw units.
        """
        score, _, _, g = self.system(rows)
        own = torch.full_like(g[rows], score.noise)
        scale, level = self._scales[score.kernel], float(g[rows].mean())
        surface = Surface(Matern52(), scale, score.variance, level, self.Z[rows], g[rows], own)
        mean, variance = surface.moments(Z)
        slope = torch.ones_like(y)
        if (compression := score.compression) is not None:
            y = compression.compress(y)
            slope = compression.derivative(y)
        variance = variance + score.noise + noise / slope.square()
        return (y - mean).square() / variance, variance.log() / 2 + slope.log()

    def _score(self, rows: Tensor) -> Score:
        y, n = self.y[rows], int(rows.sum())
        compressions = self._compressions(y)
        G = torch.stack([y, *(c.compress(y) for c in compressions)])
        slopes = [c.derivative(g).log().sum() for c, g in zip(compressions, G[1:], strict=True)]
        G = G - G.mean(-1, keepdim=True)
        spectrum, basis = torch.linalg.eigh(self.kernels[:, rows][:, :, rows])
        ratios = torch.logspace(-9, 1, 31, dtype=y.dtype)  # Of the noise to the kernel's scale.
        variances = spectrum.clamp_min(0).unsqueeze(-1) + ratios
        squares = (G @ basis).square() @ variances.reciprocal()  # kernels x scales x ratios
        least = (_NOISE_FLOOR * G.square().mean(-1)).clamp_min((RESOLUTION * self.tolerance) ** 2)
        scale = (squares / n).maximum(least[:, None] / ratios)
        cost = squares / scale + n * (2 * math.pi * scale).log() + variances.log().sum(1, True)
        evidence = -cost / 2 - y.new_tensor([0, *slopes])[:, None]
        best = kernel, which, ratio = np.unravel_index(int(evidence.argmax()), evidence.shape)
        return Score(
            evidence=float(evidence[best]),
            gain=float(evidence[best] - evidence[:, 0].max()),
            compression=[None, *compressions][which],
            kernel=int(kernel),
            variance=float(scale[best]),
            noise=float(scale[best] * ratios[ratio]),
        )

    def _compressions(self, y: Tensor) -> list[Compression]:
        """List scales from the tolerance up, centred on either end of the outcomes."""
        low, high = map(float, y.aminmax())
        width = (high - low) / self.tolerance
        steps = math.ceil(math.log(width, 3)) if width > _WIDE else 0
        return [
            Compression(end, self.tolerance * 3**k) for k in range(steps) for end in (low, high)
        ]
