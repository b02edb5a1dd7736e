"""Decide from the data alone whether the answer is good enough to stop."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from botorch_stable.acquisition.goal import Goal
from botorch_stable.data.amounts import Amount, absolute, as_amount
from botorch_stable.data.record import Record
from botorch_stable.optim.better import chance_to_beat
from botorch_stable.optim.checks import owed_checks
from botorch_stable.optim.required import next_required
from botorch_stable.optim.selection import Recommendation, Selector
from botorch_stable.space.design import design_size
from botorch_stable.space.search_space import SearchSpace
from botorch_stable.stability.requirement import CONFIDENCE

T = TypeVar("T")

# A chance of a better point up to this counts as small.
SMALL = 0.05
# The answer is reviewed after every so many results.
_STRIDE = 5
# The chance must be small in this many reviews in a row. One is not enough: a model of few results
# can be sure of a function that it has not seen, and the next results then correct it.
_REVIEWS = 2


def checked_stop_within(stop_within: Any, *, is_front: bool = False) -> Amount | None:
    """Return ``stop_within`` as a plain value, or refuse it."""
    if stop_within is None:
        return None
    amount = as_amount(stop_within)
    if amount is None or not absolute(amount, 1.0) > 0:
        raise ValueError(
            f"stop_within is {stop_within!r}. Give a positive, finite number in the objective's "
            "units, or a percentage of its value such as '1%'. To spend the whole budget, leave "
            "it out."
        )
    if is_front:
        raise ValueError(
            "stop_within needs one objective, as a front has no one value to come close to. Leave "
            "it out, or keep one objective and give the others limits."
        )
    return amount


class Review(NamedTuple):
    """How a run stood after some of its results.

    Attributes:
        results: How many.
        answer: The best observation that was confident, if any was.
        chance: That a point which holds is better by more than ``stop_within``. NaN with no answer.
    """

    results: int
    answer: Recommendation | None
    chance: float

    @property
    def is_good_enough(self) -> bool:
        """Whether there was an answer, and little chance of a better one."""
        return self.chance <= SMALL


class Closing(NamedTuple):
    """Whether a run is done and, if only checks of its answer stand in the way, those."""

    is_done: bool
    checks: Tensor
    review: Review | None = None


@dataclass(frozen=True)
class Stopping:
    """The stopping rule, on one record.

    Attributes:
        within: The gain that is not worth more evaluations.
        record: The runs so far.
        space: Where an answer may lie.
        n_initial: The size of the initial design, before whose end there is no review.
        goal: Returns the goal on the model that an answer would come from.
        goal_after: Returns it on a model of the first so many results, and all the failures,
            unless those are too few to fit.
        cache: What has been worked out, by the data that it rests on. It only saves time.
    """

    within: Amount
    record: Record
    space: SearchSpace
    n_initial: int
    goal: Callable[[], Goal]
    goal_after: Callable[[int], Goal | None]
    cache: dict[Hashable, Any]

    @property
    def schedule(self) -> range:
        """The numbers of results after which a review has been due."""
        start = max(self.n_initial, design_size(self.space.dim))
        return range(start, len(self._results.X) + 1, _STRIDE)

    def review(self, results: int) -> Review:
        """Return the review after one of the numbers in ``schedule``."""
        return self._cached("then", results, lambda: self._review(self.goal_after(results), results))

    def review_now(self) -> Review:
        """Return a review of all the results, on the model that an answer comes from."""
        results = len(self._results.X)
        return self._cached("now", results, lambda: self._review(self.goal(), results))

    def closing(self) -> Closing:
        """Tell whether the run is done, or which checks it still needs."""
        recent = self.schedule[::-1][:_REVIEWS]
        if len(recent) < _REVIEWS or not all(self.review(n).is_good_enough for n in recent):
            return Closing(False, self.record.X[:0])
        return self._cached("closing", len(self._results.X), self._closing)

    @torch.inference_mode(False)
    def _closing(self) -> Closing:
        goal, review, none = self.goal(), self.review_now(), self.record.X[:0]
        if review.answer is None or not review.is_good_enough:
            return Closing(False, none, review)
        space = self.space.with_logs(goal.log_dims)
        checks = owed_checks(goal, space, review.answer.x.double())
        return Closing(not len(checks) and not len(next_required(goal, space, none)), checks, review)

    @torch.inference_mode(False)
    def _review(self, goal: Goal | None, results: int) -> Review:
        if goal is None:
            return Review(results, None, torch.nan)
        answer = Selector(goal, self.space.answers(goal.output.train_X)).confident(CONFIDENCE)
        if answer is None:
            return Review(results, None, torch.nan)
        by = absolute(self.within, answer.value)
        return Review(results, answer, chance_to_beat(goal, self.space, answer.x.double(), by))

    @cached_property
    def _results(self) -> Record:
        return self.record.results

    def _cached(self, name: str, results: int, compute: Callable[[], T]) -> T:
        """Compute something of the first so many results, unless it is known for the same data."""
        first = self._results.select(slice(results))
        parts = (p for p in (first.X, first.Y, first.Yvar, self.record.X_failed) if p is not None)
        contents = b"".join(part.numpy(force=True).tobytes() for part in parts)
        key = name, self.within, results, hashlib.sha256(contents).digest()
        if key not in self.cache:
            self.cache[key] = compute()
        return self.cache[key]
