"""Draw the share of random offsets that fail, from the posterior of every output together.

The model's marginals are cheap, so they sort a large sample of offsets into those that pass, those
that fail, and those that are undecided. Joint draws are dear, so they are spent on the undecided.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from botorch_stable._tensors import normal_draws, pivoted_cholesky
from botorch_stable.gp.output import Output
from botorch_stable.gp.piecewise import PiecewiseProcess
from botorch_stable.gp.process import Process
from botorch_stable.stability.criterion import Demand
from botorch_stable.stability.drift import COPIES
from botorch_stable.stability.offset_margins import exact_moments, margins_of, side_margin
from botorch_stable.stability.region import Region

# A requirement gets offsets of its own if it takes this much of the allowed share.
_NOTICEABLE = 0.01
_MOST_SHIFTS = 4
# The draws leave out this share of the largest variance.
_UNEXPLAINED = 1e-4


class Picked(NamedTuple):
    """``G x M`` indices of offsets, and the weight of the sample that each stands for."""

    indices: Tensor
    weights: Tensor


class Sides(NamedTuple):
    """The boundary of a jump, and by how many deviations each offset is on its positive side."""

    boundary: Process
    margins: Tensor


class Survey:
    """The model's marginal view of a sample of offsets around ``x``, drawn towards the failures.

    Attributes:
        sample: ``P`` offsets.
        points: The ``P x d`` points that they lead to.
        margins: ``members x C x P``, for each criterion in turn, and last for any ``boundary``.
        jumps: The boundary of each output that has one, with its ``P`` margins.
    """

    def __init__(
        self,
        demands: Sequence[Demand],
        region: Region,
        boundary: Process | None,
        x: Tensor,
        size: int,
    ) -> None:
        self._demands, self._boundary, self._x = demands, boundary, x
        self._drift = drift = region.drift
        self.sample = drift.sample(size)
        self.points = region.around(x, self.sample.U)
        self.margins = self._margins(self.points)
        if not drift.is_recorded and (shifts := self._shifts()):
            self.sample = drift.sample(size, shifts)
            self.points = region.around(x, self.sample.U)
            self.margins = torch.cat([self.margins, self._margins(self.points[2 * size :])], -1)
        look = partial(exact_moments, x, self.points)
        self.jumps = {
            demand.output: Sides(process.boundary, side_margin(process.boundary, look)[0])
            for demand in demands
            if isinstance(process := demand.output.members[0], PiecewiseProcess)
        }

    @property
    def rows(self) -> Tensor:
        """``(C + 1) x P``: the margins, averaged over the members, and last the least of them."""
        return torch.cat([self.margins, self.margins.amin(1, keepdim=True)], 1).mean(0)

    def undecided(self, margins: Tensor) -> Tensor:
        """Weigh each offset by how near a margin is to 0. Long tails allow for a model's errors."""
        return self.sample.weights * (1 + margins.square() / 4) ** -1.5

    def pick_for_draws(self, count: int, groups: int) -> Picked:
        """Take undecided offsets: half by their weight beside the worse ones, and half evenly."""
        doubts = torch.cat([*self.margins, *(jump.margins[None] for jump in self.jumps.values())])
        undecided = self.undecided(doubts)
        by_rank = (undecided / (self._drift.allowed + self._mass_below(doubts))).sum(0)
        evenly = undecided.sum(0) / self.sample.weights
        importance = by_rank / by_rank.sum() + evenly / evenly.sum()
        return self.pick(importance, self.rows[-1], count, groups)

    def pick(self, importance: Tensor, margins: Tensor, count: int, groups: int = 1) -> Picked:
        """Take ``count`` offsets by their importance, at even steps through the margins.

        Each group starts at another phase, so that the errors of their picks average out.
        """
        order, count = margins.argsort(), min(count, len(margins))
        chance = (
            importance[order].clamp_min(1e-300) if count < len(order) else torch.ones_like(margins)
        )
        for _ in range(8):
            chance = (chance * count / chance.sum()).clamp_max(1)
        step = chance.sum() / count
        ticks = (torch.arange(count * groups).to(chance) + 0.5).view(count, groups).T / groups
        taken = torch.searchsorted(chance.cumsum(0), (step * ticks).contiguous())
        return Picked(order[taken], self.sample.weights[order[taken]] * step / chance[taken])

    def relative_error(self) -> Tensor:
        """Return the sample's own standard error in each row's share, as a part of that share."""
        weights, failing = self.sample.weights, ndtr(-self.rows)
        if self._drift.is_recorded:
            return torch.zeros_like(failing[:, 0])
        weights = weights.view(-1, COPIES)
        shares = (failing.unflatten(-1, weights.shape) * weights).sum(-2) / weights.sum(0)
        return shares.std(-1) / shares.mean(-1).clamp_min(1e-300) / COPIES**0.5

    def _mass_below(self, margins: Tensor) -> Tensor:
        order = margins.argsort(-1)
        return torch.empty_like(margins).scatter_(-1, order, self.sample.weights[order].cumsum(-1))

    def _margins(self, points: Tensor) -> Tensor:
        look, members = partial(exact_moments, self._x, points), []
        last = [] if self._boundary is None else [side_margin(self._boundary, look)]
        for member in range(max(len(demand.output.members) for demand in self._demands)):
            margins = [m for demand in self._demands for m in margins_of(demand, member, look)]
            members.append(torch.cat([*margins, *last]))
        return torch.stack(members)

    def _shifts(self) -> list[Tensor]:
        """Return the centres in ``z`` of each criterion's worst failures, on two opposite sides."""
        Z, margins, found = self.sample.Z, self.rows[:-1], []
        is_tail = self._mass_below(margins) - self.sample.weights < 2 * self._drift.allowed
        for mass in ndtr(-margins) * self.sample.weights * is_tail:
            axis = torch.linalg.eigh((Z.T * mass) @ Z).eigenvectors[:, -1]
            for half in (mass * (Z @ axis > 0), mass * (Z @ axis <= 0)):
                if (total := float(half.sum())) > _NOTICEABLE * self._drift.allowed:
                    found.append((total, half @ Z / total))
        return [shift for _, shift in sorted(found, key=lambda pair: -pair[0])[:_MOST_SHIFTS]]


class _Normal(NamedTuple):
    mean: Tensor
    deviations: Tensor


class PointDraws:
    """``count`` joint draws of an output, or of a latent process, at ``G x M x d`` points.

    Each of the ``G`` groups of points gets its share of the draws. Those with different ``seed``
    are independent.
    """

    def __init__(self, source: Output | Process, points: Tensor, count: int, seed: int) -> None:
        members = source.members if isinstance(source, Output) else (source,)
        self._points, self._link = points, members[0].output
        self._generator = torch.Generator().manual_seed(seed)
        if isinstance(process := members[0], PiecewiseProcess):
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
                mean[own], factor = _factorised(process, points)
                rank = factor.shape[-1]
                normals = normal_draws(count, 2 ** rank.bit_length(), mean.device)
                deviations[own] = (factor @ normals[:rank, columns[own]]).T
        return _Normal(mean, deviations)


def _factorised(process: Process, points: Tensor) -> tuple[Tensor, Tensor]:
    mean, covariance = process.joint(points)
    # A change from the first point can have a smaller variance than a value.
    variance = covariance.diagonal()
    smaller = variance.max().minimum((variance - 2 * covariance[0] + variance[0]).max())
    return mean, pivoted_cholesky(covariance, _UNEXPLAINED * float(smaller), process.rounding)[0]
