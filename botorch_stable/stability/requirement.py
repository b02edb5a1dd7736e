"""What the engine asks of anything that a point must meet."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from scipy.special import logit, ndtr
from torch import Tensor

from botorch_stable._warnings import warn
from botorch_stable.gp.functions import Functions
from botorch_stable.gp.output import Output
from botorch_stable.gp.reader import Selection
from botorch_stable.stability.probes import Probe
from botorch_stable.stability.score import StabilityScore
from botorch_stable.stability.smoothing import log_odds
from botorch_stable.tolerance.region import Region

# A point is confident at this probability, unless the user asks for another.
CONFIDENCE = 0.95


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


class Caveat(NamedTuple):
    """A sentence on what a verdict rests on, and whether that calls for a warning too."""

    text: str
    is_grave: bool


class CriterionResult(NamedTuple):
    """One criterion at one point. ``assess`` stacks these into a ``RequirementResult``.

    Attributes:
        name: Such as ``"limits on output 1"``.
        selection: Its output.
        probability: That it holds, whatever the others do.
        worst: The median of the worst change, or of the worst value.
        offset: Where that is expected.
        room_used: The share of its room that the drift takes, which is over 1 if it breaks.
        coverage: For random drift, the share that is expected to pass it.
    """

    name: str
    selection: Selection
    probability: float
    worst: float
    offset: Tensor
    room_used: float
    coverage: float = math.nan

    @property
    def safety(self) -> tuple[float, float]:
        """A key that sorts the binding requirement first, even among ones that surely hold."""
        return round(self.probability, 2), -self.room_used


class Verdict(NamedTuple):
    """A careful probability, with what lies behind it.

    Attributes:
        probability: That the requirement holds.
        reason: What stands in the way, if anything does.
        offset: Where it is likeliest to break, if that is known.
        overruled: Whether the data lowered the model's own probability.
        criteria: A result for each of the user's criteria that it covers.
        coverage: For random drift, the expected share that passes, and a 95% interval.
        failing_by_scatter: The share that would fail with no drift at all, by its scatter.
    """

    probability: float
    reason: str
    offset: Tensor | None = None
    overruled: bool = False
    criteria: tuple[CriterionResult, ...] = ()
    coverage: tuple[float, float, float] | None = None
    failing_by_scatter: float = 0.0


class Requirement:
    """A fast score, a careful verdict, and the evaluations that teach most about them.

    This base class takes its score at its word, and learns only at the point itself.

    Attributes:
        score: The fast score.
        dtype: The model's, in which a user's score expects its points.
        name: What the user would call it, if they asked for it and it is ours.
        region: The drift, if the requirement has one.
        is_safeguard: Whether the data raised it, and not the user.
        is_searched: Whether the verdict searches that region, and so can differ from the score.
    """

    name: str | None = None
    region: Region | None = None
    is_safeguard = is_searched = False

    def __init__(self, score: StabilityScore, dtype: torch.dtype) -> None:
        self.score, self.dtype = score, dtype

    def fast_log_prob(self, x: Tensor) -> float:
        """Return the log of the fast score at a ``d`` point."""
        return float(self.score.log_prob(x.to(self.dtype)[None]))

    def probability(self, x: Tensor, needed: float = 0.0, *, quick: bool = False) -> float:
        """Return the verdict at ``x``, or any upper bound on it that is below ``needed``.

        A ``quick`` verdict is for steering a search, and not for reporting to a user.
        """
        return self._checked(float(self.score(x.to(self.dtype)[None])), x)

    def _checked(self, probability: float, x: Tensor) -> float:
        if math.isnan(probability):
            raise ValueError(
                f"{type(self.score).__name__} gives NaN at {x.tolist()}. A score, and a function "
                "among the constraints, must give a number at every point and for every draw."
            )
        return probability

    def verdict(self, x: Tensor) -> Verdict:
        """Return the probability at ``x`` with its details, for reporting to a user."""
        if (probability := self.probability(x)) >= CONFIDENCE:
            return Verdict(probability, "")
        checks = self.checks(x)
        offset = checks.worst[0] - x if checks is not None and len(checks.worst) else None
        return Verdict(probability, self.obstacle(x), offset, overruled=self.is_safeguard)

    def parts(self) -> list[Requirement]:
        """List the requirements that this one implies, to tell which are in conflict."""
        return [self]

    def in_doubt(self, X: Tensor) -> Requirement | None:
        """Return the part that could bind at any of ``N x d`` points, or ``None`` if none could.

        That is for steering a search. An answer is judged on the whole.
        """
        return self

    def without_changes(self) -> StabilityScore:
        """Return the fast score of all that it asks, but for any ``max_change``."""
        return self.score

    def tightened(self, fraction: float) -> StabilityScore:
        """Return a fast score with a margin. At 1, it is no harsher than the verdict."""
        return self.score

    def room(self, X: Tensor, deviations: float, fraction: float = 1.0) -> Tensor:
        """Map ``N x d`` points to ``N x c`` smooth constraints, by which to follow an edge.

        They are all positive about where the tightened score exceeds ``Phi(deviations)``.
        """
        odds = log_odds(self.tightened(fraction).log_prob(X.to(self.dtype)))
        return (odds - logit(ndtr(deviations))).unsqueeze(-1)

    def passes(self, X: Tensor, functions: Functions) -> Tensor:
        """Map ``N x d`` points to the ``N x S`` probabilities that they hold in each draw.

        By default that is the fast score, as ``N x 1``.
        """
        return self.score(X.to(self.dtype)).double().unsqueeze(-1)

    def for_exploring(self) -> StabilityScore:
        """Return the score by which to rate an evaluation, which may reveal more than its point."""
        return self.score

    def probe(self, x: Tensor, X_pending: Tensor) -> Probe | None:
        """Return how to settle the requirement at ``x``, unless that is by measuring ``x``."""
        return None

    def checks(self, x: Tensor) -> Checks | None:
        """Return how to test the verdict at ``x``, beyond measuring ``x``."""
        return None

    def repeats(self, x: Tensor, would_win: Callable[[Output, float], bool]) -> list[Tensor]:
        """List the evaluations to repeat, given the best point and a test of rival outcomes."""
        return []

    def may_prove_exact(self, x: Tensor) -> bool:
        """Tell whether a repeat of ``x`` could let a search follow a limit much more closely."""
        return False

    def wanted(self, x: Tensor) -> Tensor | None:
        """Return ``c x d`` evaluations, any of which would add to the support that ``x`` lacks."""
        return None

    def caveats(self, x: Tensor) -> list[Caveat]:
        """List what a verdict at ``x`` rests on, that a user should know however sure it is."""
        return []

    def most_share(self, x: Tensor) -> float:
        """Return the largest share of production that may be said to pass at ``x``."""
        return 1.0

    def log_measurable(self, X: Tensor) -> Tensor | float:
        """Map ``N x d`` points to the log of the probability that they can be evaluated."""
        return 0.0

    def beyond_control(self, x: Tensor) -> str | None:
        """Say why no control of the inputs would make ``x`` hold, if that is so."""
        return None

    def obstacle(self, x: Tensor) -> str:
        """Say in one sentence why the requirement is in doubt at ``x``, and what to do."""
        return (
            f"{type(self.score).__name__} gives the point a probability of "
            f"{self.probability(x):.2f}: evaluate more points, or relax that requirement."
        )


def log_measurable(requirements: Sequence[Requirement], X: Tensor) -> Tensor | float:
    """Map ``N x d`` points to the log of the probability that their evaluation gives a result."""
    return sum(requirement.log_measurable(X) for requirement in requirements)


def in_doubt(requirements: Sequence[Requirement], X: Tensor) -> list[Requirement]:
    """Leave out whatever holds with room to spare at all of ``N x d`` points."""
    return [part for each in requirements if (part := each.in_doubt(X)) is not None]


def joint_probability(
    requirements: Sequence[Requirement], x: Tensor, needed: float = 0.0, *, quick: bool = False
) -> float:
    """Multiply the verdicts at ``x``, the cheap ones first, or stop once below ``needed``."""
    probability = 1.0
    for requirement in sorted(requirements, key=lambda r: r.is_searched):
        if probability > 0 and probability >= needed:
            probability *= requirement.probability(x, needed / probability, quick=quick)
    return probability


def caveat_at(requirements: Sequence[Requirement], x: Tensor, *, warns: bool) -> str | None:
    """Join the requirements' caveats at ``x``. If it ``warns``, warn of the grave ones."""
    caveats = dict.fromkeys(caveat for each in requirements for caveat in each.caveats(x))
    for caveat in caveats:
        if warns and caveat.is_grave:
            warn(caveat.text)
    return " ".join(caveat.text for caveat in caveats) or None


def to_blame(requirements: Sequence[Requirement], probabilities: Sequence[float]) -> int:
    """Blame a safeguard in doubt, whose cause distorts the model too, or else the least sure."""

    def rank(i: int) -> tuple[bool, float]:
        comes_first = requirements[i].is_safeguard and probabilities[i] < CONFIDENCE
        return not comes_first, probabilities[i]

    return min(range(len(requirements)), key=rank)


def least_sure_first(requirements: Sequence[Requirement], x: Tensor) -> list[Requirement]:
    """Rank requirements by their fast scores at ``x``."""
    if len(requirements) == 1:
        return [*requirements]
    return sorted(requirements, key=lambda requirement: requirement.fast_log_prob(x))
