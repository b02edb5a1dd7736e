"""How many of the model's deviations each random offset is from breaking each requirement."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import log_ndtr

from botorch_stable._tensors import in_chunks, log_mean
from botorch_stable.gp.piecewise import PiecewiseProcess
from botorch_stable.gp.process import Process
from botorch_stable.stability.criterion import BoundedChange, Criterion, Demand, Limits
from botorch_stable.stability.drift import RandomDrift
from botorch_stable.stability.margins import DEVIATIONS
from botorch_stable.stability.region import Region

# The fast score's few offsets place a quantile to about this share of the output's spread.
_BLUR = 0.01


class Moments(NamedTuple):
    """A process at ``N`` points, and at ``M`` offsets from each.

    Attributes:
        level: ``N x 1``, the mean at each point.
        change: ``N x M``, what the offset adds to that.
        sigma: The deviation of the value at the offset.
        change_sigma: That of the change, if it was asked for.
    """

    level: Tensor
    change: Tensor
    sigma: Tensor
    change_sigma: Tensor


Look = Callable[[Process, bool], Moments]


def margins_of(demand: Demand, member: int, look: Look) -> list[Tensor]:
    """Return ``N x M`` margins for each criterion: ``Phi`` of one is about its chance to pass."""
    output = demand.output
    process = output.members[member % len(output.members)]
    with_change = any(isinstance(c, BoundedChange) for c in demand.criteria)
    criteria = [c.beneath_link(output) if isinstance(c, Limits) else c for c in demand.criteria]

    def on(piece: Process) -> list[Tensor]:
        moments = look(piece, with_change)
        return [_margin(criterion, process, moments) for criterion in criteria]

    if not isinstance(process, PiecewiseProcess):
        return on(process)
    boundary, margins = look(process.boundary, False), []
    side = (boundary.level + boundary.change) / boundary.sigma
    for criterion, first, second in zip(criteria, *map(on, process.pieces), strict=True):
        either = first.minimum(side), second.minimum(-side)
        if isinstance(criterion, BoundedChange):  # Only the point's own side can be steady.
            margins.append(torch.where(boundary.level > 0, *either))
        else:
            margins.append(torch.maximum(*either))
    return margins


def side_margin(boundary: Process, look: Look) -> Tensor:
    """Return the ``N x M`` margins by which a latent process is positive."""
    moments = look(boundary, False)
    return (moments.level + moments.change) / moments.sigma


def _margin(criterion: Criterion, process: Process, moments: Moments) -> Tensor:
    level, change, sigma, change_sigma = moments
    if isinstance(criterion, Limits):
        if len(criterion.signs) == 1:
            return -criterion.excess(level + change, level) / sigma
        value = change + (level - (criterion.upper + criterion.lower) / 2)
        room = (criterion.upper - criterion.lower) / 2
    else:
        value, sigma, room = change, change_sigma, criterion.limit
        if (link := process.link) is not None:
            g = level + change
            value, sigma = link(g) - link(level), (link(g + sigma) - link(g - sigma)) / 2
        if len(criterion.signs) == 1:
            return (room - criterion.signs[0] * value) / sigma
    # Either end can break. The last two terms allow for that, and follow the exact margin of a
    # centred value, Phi^-1(P(|e| < room)), to within 0.15 for a room of 0.1 to 3 sigma.
    off_centre, narrowness = value.abs() / sigma, 0.7 * sigma.mean(-1, keepdim=True) / room
    either_end = 0.35 * (off_centre / -0.35).clamp_min(-30).exp()
    return room / sigma - off_centre - either_end - 0.3 * narrowness.square().log1p()


def exact_moments(x: Tensor, points: Tensor, process: Process, with_change: bool) -> Moments:
    """Ask the model at each of ``M x d`` points around the one point ``x``."""
    (level, own), covariance = process.marginal(x[None]), process.covariance_with(x[None])

    def rows(X: Tensor) -> Tensor:
        mean, variance = process.marginal(X)
        of_change = variance + own - 2 * covariance(X)[:, 0] if with_change else variance
        return torch.stack([mean - level, variance, of_change.clamp_min(process.rounding)], -1)

    change, variance, of_change = in_chunks(rows, points, process.size).T[:, None]
    return Moments(level[None], change, variance.sqrt(), of_change.sqrt())


def log_prob_covered(
    demands: Sequence[Demand],
    region: Region,
    X: Tensor,
    fraction: float = 1.0,
    boundary: Process | None = None,
) -> Tensor:
    """Map ``N x d`` points to the logs of the probability that enough offsets pass.

    If the model's errors at all the offsets rose and fell together, that would be ``Phi`` of the
    margin which just the allowed share of them is below.

    Args:
        demands: What each offset must meet.
        region: One with random drift.
        X: The points.
        fraction: The share of its room that the drift may use.
        boundary: Negative where runs fail, which counts as an offset that does not pass.
    """
    drift = region.drift

    def rows(member: int, x: Tensor) -> Tensor:
        look = partial(_sketched, drift, region.around(x, drift.sketch.design), fraction)
        margins = [margin for demand in demands for margin in margins_of(demand, member, look)]
        margins += [] if boundary is None else [side_margin(boundary, look)]
        return log_ndtr(
            drift.quantile(reduce(torch.minimum, margins)) - DEVIATIONS * (1 - fraction)
        )

    m, M = drift.sketch.averaging.shape
    entries = max(2 * M, *(m * demand.output.members[0].size for demand in demands))
    members = max(len(demand.output.members) for demand in demands)
    return log_mean([in_chunks(partial(rows, i), X, entries) for i in range(members)])


def _sketched(
    drift: RandomDrift, points: Tensor, fraction: float, process: Process, with_change: bool
) -> Moments:
    """Ask the model at ``N x m x d`` points, the first of each at no offset, and interpolate."""
    sketch = drift.sketch
    if with_change:
        mean, covariance = process.joint(points)
        variance = covariance.diagonal(dim1=-1, dim2=-2)
        of_change = variance + variance[:, :1] - 2 * covariance[:, 0]
    else:
        mean, variance = (
            v.view(points.shape[:-1]) for v in process.marginal(points.flatten(0, -2))
        )
    change = (mean - mean[:, :1]) / fraction
    floor = _BLUR**2 * change.square().mean(-1, keepdim=True) / 4 + process.rounding

    def spread(variance: Tensor) -> Tensor:
        return (variance.relu() + floor).sqrt() @ sketch.averaging

    sigma = spread(variance)
    return Moments(
        mean[:, :1],
        change @ sketch.interpolation,
        sigma,
        spread(of_change) if with_change else sigma,
    )
