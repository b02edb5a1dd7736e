"""Noise that varies with the place, and with the level of the output."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_stable._moved import PickledByFields
from botorch_stable._tensors import some_rows
from botorch_stable.gp.sparse import MOST_EXACT

# A lengthscale in the inputs counts as far as this many deviations of the level. At 1, the map is
# so local that one gross error passes for a noisy place, and is then never repeated.
_PLACE = 0.55


@dataclass(frozen=True, eq=False)
class NoiseMap(PickledByFields):
    """A local average of the noise that ``n`` rows have shown, over about ``2 sqrt(n)`` of them.

    It averages variances and not their logs, so that rare, large errors widen it as they should.

    Attributes:
        Z: The rows' encoded points.
        level: What the other rows predict for each.
        excess: Each one's squared residual, less what the function's own uncertainty explains.
        lengthscale: The function's.
        floor: The least variance.
    """

    Z: Tensor
    level: Tensor
    excess: Tensor
    lengthscale: Tensor
    floor: float

    def at(self, Z: Tensor, level: Tensor) -> Tensor:
        """Return the noise variance at ``N`` encoded points, given the output's level there.

        It is one standard error high, as an interval must allow for the estimate being low.
        """
        weights = self._weights(self._distances(Z, level))
        mean = weights @ (excess := self.excess[self._rows])
        error = (weights * (excess - mean[:, None])).norm(dim=-1)
        return mean.clamp_min(self.floor) + error

    def at_rows(self) -> Tensor:
        """Return each row's noise variance, as the other rows show it."""
        parts = []
        for rows in torch.arange(len(self.Z)).split(MOST_EXACT):
            distances = self._distances(self.Z[rows], self.level[rows])
            distances[rows[:, None] == self._rows] = torch.inf
            parts.append(self._weights(distances) @ self.excess[self._rows])
        return torch.cat(parts).clamp_min(self.floor)

    @cached_property
    def _rows(self) -> Tensor:
        return some_rows(len(self.Z), MOST_EXACT)

    def _distances(self, Z: Tensor, level: Tensor) -> Tensor:
        """Return squared distances: in lengthscales of the inputs, and deviations of the level."""
        gaps = (level[:, None] - self.level[self._rows]) / self.level.std().clamp_min(1e-300)
        places = torch.cdist(Z / self.lengthscale, self.Z[self._rows] / self.lengthscale)
        return gaps.square() + (_PLACE * places).square()

    def _weights(self, distances: Tensor) -> Tensor:
        width = distances.kthvalue(int(2 * len(self._rows) ** 0.5), keepdim=True).values
        return (-distances / (2 * width + 1e-12)).softmax(-1)
