"""The low-rank factor from which joint draws are made, and how those draws may be inflated."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_stable._tensors import normal_draws, pivoted_cholesky
from botorch_stable.gp.process import Process

# The share that the factor leaves out of the largest variance of a value, and of a change.
_UNEXPLAINED = 1e-4
# This power inflates four fifths of the draws at a probability of 0.95, and a sixteenth at 0.5.
_SURENESS = 4


class Factorised(NamedTuple):
    """A process at ``m`` points, as ``mean + factor @ z`` for ``r`` standard normals ``z``.

    Attributes:
        mean: ``m``.
        factor: ``m x r``.
        pivots: The ``r`` points whose values determine the others'.
    """

    mean: Tensor
    factor: Tensor
    pivots: Tensor

    @staticmethod
    def of(process: Process, points: Tensor) -> Factorised:
        """Factor the posterior at ``m x d`` points. Changes are measured from the first."""
        mean, covariance = process.joint(points)
        variance = covariance.diagonal()
        largest = variance.max().minimum((variance - 2 * covariance[0] + variance[0]).max())
        return Factorised(
            mean, *pivoted_cholesky(covariance, _UNEXPLAINED * float(largest), process.rounding)
        )

    def normals(self, count: int) -> Tensor:
        """Return ``r x count`` quasi-random normals, the same on every call."""
        # Rounding the dimension up keeps the cache of draws small.
        rank = len(self.pivots)
        return normal_draws(count, 2 ** rank.bit_length(), self.mean.device)[:rank]


class Inflation(NamedTuple):
    """For each of ``S`` draws: a factor on its deviation from the mean, and a term on its worst."""

    factor: Tensor
    roughness: Tensor

    def given(self, probability: float) -> Inflation:
        """Inflate only a share of the draws: a power of the posterior's own probability.

        The error to guard against is a search's, which favours the points that look sure. At other
        points the posterior is cautious already, and inflation could only lower it further.
        """
        count = len(self.factor)
        inflated = torch.arange(count, device=self.factor.device) < probability**_SURENESS * count
        return Inflation(self.factor.where(inflated, 1), self.roughness * inflated)
