"""The requirement that a region holds no surprise which a repeat has yet to explain.

The model leaves out what looks like a blunder, and what looks like a failure by chance. Either
could be a real spike or hole, so it counts against the regions near it until it is repeated.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_stable.gp.output import Output
from botorch_stable.stability.region import Region
from botorch_stable.stability.requirement import Requirement
from botorch_stable.stability.score import StabilityScore

# In radii: a good result this close to a surprise has repeated it.
_REPEAT = 0.05
# What an open surprise leaves of a probability. The model's odds of a blunder are far higher, but
# they rest on the smoothness that the surprise calls into question.
_DOUBT = 0.25
# A point that has surprised this often is not tried again.
_MOST_TRIES = 3


class Surprise(NamedTuple):
    """A ``d`` point, and its value, row and output. A failure has none of those."""

    x: Tensor
    value: float | None = None
    row: int | None = None
    output: Output | None = None


class Surprises(StabilityScore):
    """A score of 1: the search must not turn away from a point that one repeat would clear.

    Attributes:
        region: The drift.
        open: The surprises that no trusted measurement has repeated.
    """

    def __init__(self, surprises: list[Surprise], X_trusted: Tensor, region: Region) -> None:
        super().__init__()
        gaps = [float(region.distance(surprise.x, X_trusted).min()) for surprise in surprises]
        self.region = region
        self.open = [s for s, gap in zip(surprises, gaps, strict=True) if gap > _REPEAT]
        # A real spike could reach halfway to the nearest trusted point: count up to a radius of it.
        self._reach = [1.05 + min(gap / 2, 1) for gap in gaps if gap > _REPEAT]

    def log_prob(self, X: Tensor) -> Tensor:
        """Return zeros."""
        return X.new_zeros(X.shape[:-1])

    def near(self, x: Tensor) -> list[Surprise]:
        """List the open surprises that count against ``x``."""
        pairs = zip(self.open, self._reach, strict=True)
        return [s for s, reach in pairs if self.region.distance(x, s.x[None]) <= reach]

    def repeat(self, surprise: Surprise, x: Tensor) -> Tensor | None:
        """Return the evaluation that would settle a surprise near ``x``, if one is still due.

        A failure is repeated a hair farther from ``x``, so that no failed point is run twice. If
        that works, the failure lies between good results.
        """
        points = torch.stack([other.x for other in self.open])
        tries = int((self.region.distance(surprise.x, points) <= _REPEAT).sum())
        if tries >= _MOST_TRIES:
            return None
        if surprise.value is not None:
            return surprise.x
        away = torch.where(surprise.x >= x, 1, -1) * self.region.radii(surprise.x)
        size = self.region.distance(surprise.x, (surprise.x + away)[None]).clamp_min(1)
        return surprise.x + 0.9 * _REPEAT / tries * away / size

    def _as_requirements(self, dtype: torch.dtype) -> list[Requirement]:
        return [SurpriseRequirement(self, dtype)]


class SurpriseRequirement(Requirement):
    """Its verdict is harsh near an open surprise, and a repeat settles it."""

    score: Surprises
    has_repeats = is_hazard = True

    def probability(self, x: Tensor, needed: float = 0.0, *, quick: bool = False) -> float:
        """Doubt any point with a surprise nearby."""
        return _DOUBT if self.score.near(x) else 1.0

    def repeats(self, x: Tensor, is_better: Callable[[Surprise], bool]) -> list[Tensor]:
        """Repeat the surprises near ``x``, and any that would beat it if they were real."""
        tempting = [s for s in self.score.open if s.value is not None and is_better(s)]
        points = (self.score.repeat(surprise, x) for surprise in (*self.score.near(x), *tempting))
        return [point for point in points if point is not None]

    def obstacle(self, x: Tensor) -> str:
        """Name the first surprise."""
        surprise = self.score.near(x)[0]
        place = "[" + ", ".join(f"{value:.6g}" for value in surprise.x.tolist()) + "]"
        if surprise.output is None:
            return (
                f"The evaluation at {place} failed, in or near the tolerance region: repeat it, "
                "to show that it failed by chance."
            )
        return (
            f"Row {surprise.row}, at {place}, has the extreme value {surprise.value:.6g} of "
            f"{surprise.output.name}, in or near the tolerance region: repeat it, to tell a "
            "blunder from a spike."
        )
