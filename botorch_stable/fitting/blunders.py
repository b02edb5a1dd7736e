"""Find measurements that are better explained as gross errors than as part of the function."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from scipy.special import betaln
from torch import Tensor

from botorch_stable.fitting.screen import MARGIN, Score, Screen

# A beta prior on the share of blunders: most tables have none, and some have a tenth.
_PRIOR = 0.3, 12.0
_MOST = 0.2
# In deviations: a row to try without, and a row to stay without. The first is lower because
# blunders inflate the noise that they are measured against.
_ODD, GROSS = 2.7, 5.0
_ROUNDS = 4


class Cleaned(NamedTuple):
    """Some rows without their blunders: their flags, their score, and the evidence of all."""

    rows: Tensor
    score: Score
    evidence: float


def without_blunders(screen: Screen, rows: Tensor, noise: Tensor) -> Cleaned:
    """Set aside some of the flagged rows, if that gains ``MARGIN`` in log likelihood.

    ``noise`` has the ``n`` variances that the rows are known to have at least.
    """
    score = screen.score(rows)
    whole, kept = Cleaned(rows, score, score.evidence), rows
    for _ in range(_ROUNDS):
        odd = _odd_rows(screen, kept, int(_MOST * rows.sum()) - int((rows & ~kept).sum()))
        if not odd.any():
            break
        kept = kept & ~odd
    if kept.equal(rows):
        return whole
    residuals, variance = screen.held_out(kept)
    gross = rows & ~kept & (residuals.square() > GROSS**2 * (variance + noise))
    # A surprise that a repeat has confirmed is no blunder.
    twins = (screen.Z[:, None] == screen.Z[gross]).all(-1)
    gross &= (twins & (residuals[:, None] * residuals[gross] > 0)).sum(-1) < 2
    kept, count = rows & ~gross, int(gross.sum())
    score, (a, b) = screen.score(kept), _PRIOR
    chance = betaln(a + count, b + int(kept.sum())) - betaln(a, b + int(rows.sum()))
    # A blunder may be of any size, so it has a Cauchy density as wide as the outcomes.
    width = screen.y[kept].std().clamp_min(screen.tolerance)
    density = -(math.pi * width * (1 + (residuals[gross] / width).square())).log().sum()
    evidence = score.evidence + chance + float(density)
    return Cleaned(kept, score, evidence) if evidence > whole.evidence + MARGIN else whole


def _odd_rows(screen: Screen, rows: Tensor, most: int) -> Tensor:
    """Remove the row that the others predict worst, again and again, while it is far off."""
    _, _, precision, g = screen.system(rows)
    indices, odd = rows.nonzero().squeeze(-1), torch.zeros_like(rows)
    g = g[rows] - g[rows].median()
    for _ in range(most):
        z = (precision @ g).abs() / precision.diagonal().clamp_min(1e-300).sqrt()
        worst = int(z.masked_fill(odd[indices], 0).argmax())
        if not z[worst] > _ODD:
            break
        odd[indices[worst]], g[worst] = True, 0
        precision = (
            precision - precision[:, worst, None] * precision[worst] / precision[worst, worst]
        )
    return odd
