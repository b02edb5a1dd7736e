"""Find a jump: a split of the data that two smooth surfaces and a boundary explain best."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_stable.fitting.boundary import fit_boundary
from botorch_stable.fitting.screen import RESOLUTION, Screen
from botorch_stable.gp.surface import Surface

_TRIES = 2  # Of each kind of split.
_SMOOTH_KERNEL = 2  # Among the screen's: a side is taken to be smooth, until it has been found.
# In deviations of what each side predicts there: a smaller step may be only noise, or a slope.
_CLEAR = 3.0


class Jump(NamedTuple):
    """The flags of each side's rows, the boundary that is positive on the first, and the evidence.

    A row on neither side has the value of one and the place of the other.
    """

    sides: tuple[Tensor, Tensor]
    boundary: Surface
    evidence: float


def best_jump(screen: Screen, suspects: Tensor, to_beat: float) -> Jump | None:
    """Return the best split, if its log likelihood exceeds ``to_beat``.

    ``suspects`` flags rows that look like blunders, and may be a side of their own instead.
    """
    splits = [suspects, *_at_gaps(screen), *_grown(screen)]
    scored = [(_evidence(screen, split), split) for split in splits]
    evidence, split = max(scored, key=lambda pair: pair[0], default=(-math.inf, suspects))
    if evidence <= to_beat:  # The boundary can only cost more.
        return None
    first = split if screen.y[split].max() > screen.y[~split].max() else ~split
    repeated = ((screen.Z[:, None] == screen.Z).all(-1) & (first[:, None] == first)).sum(-1) > 1
    boundary = fit_boundary(screen.Z, first, ~repeated, to_beat - evidence)
    if boundary.surface is None:
        return None
    sides = first & ~boundary.strays, ~first & ~boundary.strays
    return Jump(sides, boundary.surface, evidence + boundary.evidence)


def _evidence(screen: Screen, split: Tensor) -> float:
    """Return the log likelihood of the outcomes given their sides, if a clear step parts them."""
    if not 2 <= split.sum() <= len(split) - 2:
        return -math.inf
    # The step is measured between rows of different sides that are each other's nearest.
    distances = torch.cdist(screen.Z[split], screen.Z[~split])
    mutual = (distances == distances.amin(0)) & (distances == distances.amin(1, keepdim=True))
    steps = (screen.y[split, None] - screen.y[~split])[mutual].abs()
    if steps.median() <= screen.tolerance:
        return -math.inf
    evidence = -math.log1p(steps.median() / screen.tolerance)  # The second level was free.
    for rows, facing in zip((split, ~split), mutual.nonzero().T, strict=True):
        score, _, precision, g = screen.system(rows)
        deviation = precision.diagonal()[facing].rsqrt()
        if score.compression is not None:
            deviation = deviation * score.compression.derivative(g[rows][facing])
        if (steps / deviation).median() < _CLEAR:
            return -math.inf
        evidence += score.evidence
    return evidence


def _at_gaps(screen: Screen) -> Iterator[Tensor]:
    """Split the outcomes at their widest gaps."""
    ordered = screen.y.sort().values[1:-1]
    gaps = ordered.diff()
    for index in gaps.topk(min(_TRIES, len(gaps))).indices:
        if gaps[index] > screen.tolerance:
            yield screen.y > ordered[index]


def _grown(screen: Screen) -> Iterator[Tensor]:
    """Grow two sides from the steepest pairs of rows, which works if their values overlap too."""
    changes = (screen.y[:, None] - screen.y).abs()
    distances = torch.cdist(screen.Z, screen.Z)
    steepness = ((changes - screen.tolerance) / distances).where(distances > 1e-6, 0)
    for _ in range(_TRIES):
        seeds = [*divmod(int(steepness.argmax()), len(changes))]
        if steepness[*seeds] <= 0:
            return
        yield _grow(screen, seeds)
        steepness[seeds] = steepness[:, seeds] = 0


def _grow(screen: Screen, seeds: list[int]) -> Tensor:
    """Keep a GP for each side, and add whichever row either of them finds likeliest."""
    y, n = screen.y.numpy(), len(screen.y)
    K = y.var() * screen.kernels[_SMOOTH_KERNEL].numpy()
    noise = (2 * RESOLUTION * screen.tolerance) ** 2 + 1e-6 * y.var()
    residuals, variances = y - y[seeds, None], np.tile(K.diagonal() + noise, (2, 1))
    factors, sides = np.zeros((2, n, n)), np.full(n, -1)
    for step in range(n):
        cost = np.where(sides < 0, residuals**2 / variances + np.log(variances), np.inf)
        side, row = (step, seeds[step]) if step < 2 else divmod(cost.argmin(), n)
        deviation, earlier = variances[side, row] ** 0.5, factors[side, :step]
        factors[side, step] = column = (K[row] - earlier[:, row] @ earlier) / deviation
        residuals[side] -= column * residuals[side, row] / deviation
        variances[side] = np.maximum(variances[side] - column**2, noise)
        sides[row] = side
    return torch.from_numpy(sides == 0)
