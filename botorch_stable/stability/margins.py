"""The fast score of one output: how far each posterior draw is from breaking its criteria."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_stable._tensors import in_chunks, jittered_cholesky, log_mean, normal_draws
from botorch_stable.gp.process import Process
from botorch_stable.stability.criterion import BoundedChange, Criterion, Demand, Limits
from botorch_stable.stability.doubt import ROUGHNESS
from botorch_stable.stability.offsets import critical_offsets, design_for
from botorch_stable.stability.region import Region
from botorch_stable.stability.smoothing import Margins, log_fraction_positive

_DRAWS = 128
# Relative to the variance of each increment. It adds 1% of noise to them, and keeps the
# Cholesky factor of their nearly singular covariance smooth in x.
_JITTER = 1e-4
# In units of max_change: keeps the log of a worst change of zero finite.
_SHIFT = 0.05
# The offsets find a worst change to about this fraction: a sharper cliff only slows L-BFGS-B.
_BLUR = 2e-3
# The room that tightening takes from a limit is the change, and this many deviations beside it.
DEVIATIONS = 4


def log_prob_across(
    demand: Demand, region: Region, X: Tensor, fraction: float = 1.0, roughness: float = 0.0
) -> Tensor:
    """Map ``N x d`` points to the logs of the probability that an output holds at every offset.

    With a ``fraction`` below 1, the drift may use only that much of its room. Limits also leave
    room for any ``roughness``, as the verdict will: see ``ModelDoubt``.
    """
    output = demand.output
    criteria = [c.beneath_link(output) if isinstance(c, Limits) else c for c in demand.criteria]
    is_one_sided = any(isinstance(c, BoundedChange) and len(c.signs) == 1 for c in criteria)
    design = design_for(output, region, is_one_sided)
    m, logs = len(design) + 5, []
    for process in output.members:
        rows = partial(_log_prob, process, region, criteria, fraction, roughness, design)
        logs.append(in_chunks(rows, X, m * max(process.size, _DRAWS, m)))
    return log_mean(logs)


def _log_prob(
    process: Process,
    region: Region,
    criteria: Sequence[Criterion],
    fraction: float,
    roughness: float,
    design: Tensor,
    X: Tensor,
) -> Tensor:
    # Limits break at a corner of a square, or near one of the design's points along its sides.
    is_enough = (
        region.is_box and len(region.free) == 2 and all(isinstance(c, Limits) for c in criteria)
    )
    points = region.around(X, design if is_enough else critical_offsets(process, region, design, X))
    with_level = process.link is not None or any(isinstance(c, Limits) for c in criteria)
    mean, covariance = process.increments(X, points, with_level)
    factor = jittered_cholesky(covariance, process.rounding, _JITTER)
    # N x m x (1 + S): the mean, and then the draws. The level at X comes last among the m.
    g = torch.baddbmm(mean.unsqueeze(-1), factor, _normals(*mean.shape, X.device))
    changes, level = g.tensor_split([-1], -2) if with_level else (g, g)
    margins = []
    for criterion in criteria:
        if isinstance(criterion, Limits):
            margins += _within_limits(
                region, criterion, fraction, roughness, changes, level[:, 0, 1:]
            )
        elif isinstance(criterion, BoundedChange):
            link = process.link
            raw = changes if link is None else link(changes + level) - link(level)
            margins.append(_within_change(region, criterion, fraction, raw))
    return log_fraction_positive(*margins)


def _within_change(
    region: Region, criterion: BoundedChange, fraction: float, changes: Tensor
) -> Margins:
    """Return the ``N x S`` margins of the draws to ``max_change``."""
    worst = _worst_changes(region, criterion, changes) / (fraction * criterion.limit) + _SHIFT
    # A worst change is positive and skewed, so it is smoothed on a log scale.
    variance, mean = torch.var_mean(worst, -1, keepdim=True)
    return Margins(math.log1p(_SHIFT) - worst.log(), (variance / (mean * mean) + _BLUR**2).sqrt())


def _within_limits(
    region: Region,
    limits: Limits,
    fraction: float,
    roughness: float,
    changes: Tensor,
    level: Tensor,
) -> list[Margins]:
    """Return the ``N x S`` margins of the draws to each end."""
    margins = []
    for sign in limits.signs:
        worst = _worst_changes(region, BoundedChange((sign,), math.inf), changes)
        excess = limits.along(sign, level, level) + worst / fraction
        typical = worst.mean(-1, keepdim=True)
        blur = _BLUR * typical
        if roughness:  # Two deviations of it leave about 0.95.
            excess = excess + 2 * (ROUGHNESS * typical).clamp_max(roughness)
        spread = (excess.var(-1, keepdim=True) + blur * blur).sqrt()
        margins.append(Margins(-excess - DEVIATIONS * (1 - fraction) * spread, spread))
    return margins


def _worst_changes(region: Region, criterion: BoundedChange, changes: Tensor) -> Tensor:
    """Map ``N x m x (1 + S)`` changes to the ``N x S`` worst of each draw."""
    # Selecting first spares the backward pass every entry but the largest.
    largest = criterion.counted(changes.detach()).max(-2, keepdim=True).indices
    worst = criterion.counted(changes.gather(-2, largest).squeeze(-2))
    if len(region.free) >= 3 + region.is_box:  # Too few offsets to follow an uncertain slope.
        extrapolated = _along_own_slope(region, criterion, changes)
        # Where the mean shows that the extrapolation overshoots, take that much off.
        excess = extrapolated - worst
        worst = worst + (excess - excess[:, :1].relu()).relu()
    return worst[:, 1:].relu()


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _normals(count: int, m: int, device: torch.device) -> Tensor:
    """Return the same ``m x (1 + S)`` normals for ``count`` points. Zeros stand for the mean."""
    return pad(normal_draws(_DRAWS, m, device), (1, 0)).expand(count, -1, -1)


def _along_own_slope(region: Region, criterion: BoundedChange, changes: Tensor) -> Tensor:
    """Extrapolate each draw from its changes along the axes to the offset its slope points at.

    Along input ``i`` a draw is about ``odd_i u + even_i u^2``.
    """
    k = len(region.free)
    above, below, _ = changes.split([k, k, changes.shape[-2] - 2 * k], -2)
    odd, even = above - below, above + below
    if region.is_box:
        linear, quadratic = odd.abs().sum(-2), even.sum(-2)
    else:
        square = odd * odd
        total = square.sum(-2) + 1e-100
        linear, quadratic = total.sqrt(), (square * even).sum(-2) / total
    return (linear + criterion.counted(quadratic)) / 2
