"""Joint posterior draws at given points, with either side of a jump drawn as it may fall."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_stable.gp.process import Process
from botorch_stable.stability.draws.factor import Factorised


class _Normal(NamedTuple):
    """``S x M`` means, and the draws' deviations from them."""

    mean: Tensor
    deviations: Tensor


class PointDraws:
    """``count`` joint draws of an equal mixture of processes, at ``G x M x d`` points.

    Each of the ``G`` groups of points gets its share of the draws. Those with different ``seed``
    are independent.
    """

    def __init__(self, members: Sequence[Process], points: Tensor, count: int, seed: int) -> None:
        self._points, self._link = points, members[0].output
        self._generator = torch.Generator().manual_seed(seed)
        if (process := members[0]).boundary is not None:
            self._parts = [self._draw([p], count) for p in (*process.pieces, process.boundary)]
        else:
            self._parts = [self._draw(members, count)]

    def values(self, stretch: Tensor | float = 1.0) -> Tensor:
        """Return ``S x M`` values, with the ``S x 1`` deviations from the mean stretched."""
        g, *others = (mean + stretch * deviations for mean, deviations in self._parts[:2])
        if others:
            g = g.where(self._parts[2].mean + self._parts[2].deviations > 0, others[0])
        return self._link(g)

    def _draw(self, members: Sequence[Process], count: int) -> _Normal:
        """Return the draws with the groups interleaved: draw ``s`` is of group ``s % G``."""
        groups, size = self._points.shape[:2]
        mean, deviations = self._points.new_empty(2, count, size)
        columns = torch.randperm(count, generator=self._generator).to(mean.device)
        for group, points in enumerate(self._points):
            rows = torch.arange(group, count, groups, device=mean.device)
            rows = rows[torch.randperm(len(rows), generator=self._generator)]
            for process, own in zip(members, rows.tensor_split(len(members)), strict=True):
                factorised = Factorised.of(process, points)
                mean[own] = factorised.mean
                deviations[own] = (factorised.factor @ factorised.normals(count)[:, columns[own]]).T
        return _Normal(mean, deviations)
