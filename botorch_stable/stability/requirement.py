"""What the engine asks of anything that a point must meet."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from botorch_stable.stability.region import Region

if TYPE_CHECKING:
    from botorch_stable.stability.score import StabilityScore


CONFIDENCE = 0.95


class Probe(NamedTuple):
    """How to settle a requirement at a point.

    Attributes:
        share: Maps ``N x d`` evaluations to the share of the undecided variance that each removes.
        near: Points near which the best of them is likely to be.
    """

    share: Callable[[Tensor], Tensor]
    near: Tensor


class Checks(NamedTuple):
    """The evaluations that would put a verdict to the test.

    Attributes:
        region: The drift that they sample.
        worst: The points where the requirement is likeliest to break.
        least_known: More points of the region, the one that the model knows least first.
    """

    region: Region
    worst: Tensor
    least_known: Tensor


class Requirement:
    """A fast score, a careful verdict, and the evaluations that teach most about them.

    This base class takes its score at its word, and learns only at the point itself.

    Attributes:
        score: The fast score.
        dtype: The model's, in which a user's score expects its points.
        region: The drift, if the requirement has one.
        has_repeats: Whether ``repeats`` can offer any.
        is_hazard: Whether the data raised it, and not the user.
        is_searched: Whether the verdict searches that region, and so can differ from the score.
    """

    region: Region | None = None
    has_repeats = is_hazard = is_searched = False

    def __init__(self, score: StabilityScore, dtype: torch.dtype) -> None:
        self.score, self.dtype = score, dtype

    def fast_log_prob(self, x: Tensor) -> float:
        """Return the log of the fast score at a ``d`` point."""
        return float(self.score.log_prob(x.to(self.dtype)[None]))

    def probability(self, x: Tensor, needed: float = 0.0, *, quick: bool = False) -> float:
        """Return the verdict at ``x``, or any upper bound on it that is below ``needed``.

        A ``quick`` verdict is for steering a search, and not for reporting to a user.
        """
        probability = float(self.score(x.to(self.dtype)[None]))
        if math.isnan(probability):
            raise ValueError(
                f"{type(self.score).__name__} gives NaN at {x.tolist()}. A score, and a function "
                "among the constraints, must give a number at every point and for every draw."
            )
        return probability

    def tightened(self, fraction: float) -> StabilityScore:
        """Return a fast score with a margin, for when the verdict is the harsher of the two."""
        return self.score

    def for_exploring(self) -> StabilityScore:
        """Return the score by which to rate an evaluation, which may reveal more than its point."""
        return self.score

    def probe(self, x: Tensor, X_pending: Tensor) -> Probe | None:
        """Return how to settle the requirement at ``x``, unless that is by measuring ``x``."""
        return None

    def checks(self, x: Tensor) -> Checks | None:
        """Return how to test the verdict at ``x``, beyond measuring ``x``."""
        return None

    def repeats(self, x: Tensor, is_better: Callable[[float], bool]) -> list[Tensor]:
        """List the evaluations to repeat, given the best point and a test of values against it."""
        return []

    def log_measurable(self, X: Tensor) -> Tensor | float:
        """Map ``N x d`` points to the log of the probability that they can be evaluated."""
        return 0.0

    def obstacle(self, x: Tensor) -> str:
        """Say in one sentence why the requirement is in doubt at ``x``, and what to do."""
        return (
            f"{type(self.score).__name__} gives the point a probability of "
            f"{self.probability(x):.2f}: evaluate more points, or relax that requirement."
        )


def log_measurable(requirements: Sequence[Requirement], X: Tensor) -> Tensor | float:
    """Map ``N x d`` points to the log of the probability that their evaluation gives a result."""
    return sum(requirement.log_measurable(X) for requirement in requirements)


def joint_probability(
    requirements: Sequence[Requirement], x: Tensor, needed: float = 0.0, *, quick: bool = False
) -> float:
    """Multiply the verdicts at ``x``, the cheap ones first, or stop once below ``needed``."""
    probability = 1.0
    for requirement in sorted(requirements, key=lambda r: r.is_searched):
        if probability > 0 and probability >= needed:
            probability *= requirement.probability(x, needed / probability, quick=quick)
    return probability


def to_blame(requirements: Sequence[Requirement], x: Tensor) -> Requirement:
    """Return a hazard that is in doubt at ``x``, as it also bends the model, or the least sure."""

    def rank(requirement: Requirement) -> tuple[bool, float]:
        probability = requirement.probability(x, quick=True)
        return not (requirement.is_hazard and probability < CONFIDENCE), probability

    return min(requirements, key=rank)


def least_sure_first(requirements: Sequence[Requirement], x: Tensor) -> list[Requirement]:
    """Rank requirements by their fast scores at ``x``."""
    if len(requirements) == 1:
        return [*requirements]
    return sorted(requirements, key=lambda requirement: requirement.fast_log_prob(x))
