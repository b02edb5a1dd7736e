"""Select the best point that holds."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import torch
from botorch.utils.safe_math import log_softplus
from scipy.special import expit, logit, ndtri
from torch import Tensor
from torch.nn.functional import logsigmoid

from botorch_stable._tensors import seeded
from botorch_stable.acquisition.goal import Goal, is_lost
from botorch_stable.optim.local_maxima import local_maxima
from botorch_stable.space.maximize import Function, maximize, sample_around
from botorch_stable.space.search_space import SearchSpace
from botorch_stable.space.slide import slide
from botorch_stable.stability.effort import hopeless_below
from botorch_stable.stability.requirement import CONFIDENCE, joint_probability
from botorch_stable.stability.score import ProductScore
from botorch_stable.stability.smoothing import log_odds

# How many of the fast score's favourites get a careful verdict, when none simply passes.
_SHORTLIST = 5
# Fractions of their room that the fast score is held to, in turn, until the verdict agrees.
_TIGHTENING = (1.0, 0.95, 0.85, 0.7, 0.5)
# Bisections between the last point that passed its verdict, and the one that was refused.
_BISECTIONS = 4


@dataclass(frozen=True, repr=False)
class Recommendation:
    """The best point that holds.

    Attributes:
        x: The ``d`` point.
        value: The posterior mean of the objective there, in the user's units and sign.
        probability: The probability that it is stable, and meets any outcome constraints.
        confident: Whether that reaches the confidence asked for.
        reason: If not, a sentence on what stands in the way, and what to do. Otherwise ``None``.
        caveat: What the probability rests on however high it is, such as extrapolation or a trend
            with run order. Otherwise ``None``.
        ended: From a ``run`` with ``stop_within``, a sentence on why it ended. Otherwise ``None``.
    """

    x: Tensor
    value: float
    probability: float
    confident: bool
    reason: str | None = None
    caveat: str | None = None
    ended: str | None = None

    def __repr__(self) -> str:
        x = ", ".join(f"{value:.6g}" for value in self.x.tolist())
        notes = {"caveat": self.caveat, "ended": self.ended}
        return (
            f"Recommendation(x=[{x}], value={self.value:.6g}, "
            f"probability={self.probability:.3f}, confident={self.confident}"
            + "".join(f", {name}={text!r}" for name, text in notes.items() if text)
            + ")"
        )


class _Candidate(NamedTuple):
    x: Tensor
    probability: float


class Selector:
    """Choose among ``n x d`` allowed points. The fast score proposes, and the verdict decides."""

    @torch.no_grad()
    def __init__(self, goal: Goal, X: Tensor) -> None:
        self._goal, self._dtype = goal, goal.output.dtype
        self._requirements = goal.requirements()
        self._score = ProductScore(*(r.tightened(1.0) for r in self._requirements))
        lost = is_lost(self._score, X.to(self._dtype))
        self._floor = goal.floor(torch.cat([X, goal.output.train_X]), is_lost=lost)
        X = X.unique(dim=0) if len(X) else X
        self._X = X[goal.values(X).argsort(descending=True, stable=True)] if len(X) else X
        self._first_to_pass = cache(self._find_first_to_pass)

    def choose(self, space: SearchSpace | None, confidence: float | None) -> Recommendation:
        """Return the best point that reaches ``confidence``, or else the likeliest.

        With a ``space``, it can be anywhere inside that too. With no ``confidence``, it is the
        point with the largest expected stable gain.
        """
        goal = self._goal
        if not len(self._X) and space is None:
            raise ValueError(
                "There is no allowed point to choose from. Pass X, or bounds to search inside."
            )
        space = (
            None if space is None or space.choices is not None else space.with_logs(goal.log_dims)
        )
        with seeded(0), torch.no_grad():
            if confidence is None:
                x, probability = self._best_of_shortlist(space, self._log_gain())
            else:
                found = self._first_to_pass(confidence)
                found = found if space is None else self._improve(space, found, confidence)
                x, probability = found or self._best_of_shortlist(
                    space, lambda X: X.new_zeros(len(X))
                )
            return self._recommendation(x, probability, confidence or CONFIDENCE)

    def confident(self, *, quick: bool) -> Recommendation | None:
        """Return the best of the given points that is confident, if any is."""
        with seeded(0), torch.no_grad():
            found = self._first_to_pass(CONFIDENCE, quick)
            return None if found is None else self._recommendation(*found, CONFIDENCE)

    def _recommendation(self, x: Tensor, probability: float, confidence: float) -> Recommendation:
        value = float(self._goal.reported(x[None]))
        x = x.to(self._dtype, copy=True)
        return Recommendation(x, value, probability, probability >= confidence)

    def _log_prob(self, X: Tensor) -> Tensor:
        return self._score.log_prob(X.to(self._dtype)).double()

    def _log_gain(self) -> Function:
        scale = self._goal.scale()
        return lambda X: log_softplus((self._goal.values(X) - self._floor) / scale, tau=1e-3)

    def _find_first_to_pass(self, confidence: float, quick: bool = False) -> _Candidate | None:
        for block in self._X.split(32) if len(self._X) else ():
            for x in block[self._log_prob(block) > math.log(hopeless_below(confidence))]:
                probability = joint_probability(self._requirements, x, confidence, quick=quick)
                if probability >= confidence:
                    return _Candidate(x, probability)
        return None

    def _best_of_shortlist(self, space: SearchSpace | None, log_reward: Function) -> _Candidate:
        """Maximise ``probability * reward``. Where all verdicts are 0, the fast score decides."""

        def log_expected(X: Tensor) -> Tensor:
            return self._log_prob(X) + log_reward(X)

        X = self._X
        if space is not None:
            X = torch.cat([X, maximize(log_expected, space, self._hints(space))[None]])
        fast, order = log_expected(X).sort(descending=True, stable=True)
        best, best_log = _Candidate(X[order[0]], 0.0), -math.inf
        for rank, x in enumerate(X[order][: 4 * _SHORTLIST]):
            if rank >= _SHORTLIST and fast[rank] < max(best_log, float(fast[0]) - 7):
                break
            probability = joint_probability(self._requirements, x)
            if (
                probability
                and (log := math.log(probability) + float(log_reward(x[None]))) > best_log
            ):
                best, best_log = _Candidate(x, probability), log
        return best

    def _improve(
        self, space: SearchSpace, found: _Candidate | None, confidence: float
    ) -> _Candidate | None:
        """Look for a better point than ``found`` anywhere in the space."""
        to_beat = -math.inf if found is None else float(self._goal.values(found.x[None]))
        refused = None
        for x in self._ever_safer(space, confidence):
            if self._goal.values(x[None]) <= to_beat:
                break
            if (probability := joint_probability(self._requirements, x, confidence)) >= confidence:
                found = _Candidate(x, probability)
                break
            refused = x
        if found is None or refused is None:
            return found
        for _ in range(_BISECTIONS):
            x = (found.x + refused) / 2
            gains = self._goal.values(torch.stack([found.x, x])).diff() > 0
            if not (gains and space.contains(x[None])):
                break
            if (probability := joint_probability(self._requirements, x, confidence)) >= confidence:
                found = _Candidate(x, probability)
            else:
                refused = x
        return found

    def _ever_safer(self, space: SearchSpace, confidence: float) -> Iterator[Tensor]:
        """Yield the best points at which ever tighter scores reach the confidence.

        Each follows the edge from the last. Only if that falls short is the whole space searched.
        """
        x, target = None, float(logit(confidence))
        for fraction in _TIGHTENING:
            barrier = _Barrier(self._goal, self._log_gain(), fraction, target)
            if x is not None:
                yield (x := barrier.slide(space, x))
            if x is None or barrier.shortfall(x[None]) > 0:
                start = maximize(barrier, space, self._hints(space), precise=True)
                yield (elsewhere := barrier.slide(space, start))
                x = elsewhere if x is None or barrier(elsewhere[None]) > barrier(x[None]) else x

    def _hints(self, space: SearchSpace) -> Tensor:
        X = self._X if len(self._X) else self._goal.output.train_X
        leaders = X[(self._log_prob(X) + self._log_gain()(X)).topk(min(len(X), 8)).indices]
        near = sample_around(space, leaders, 128)
        return torch.cat([near, local_maxima(self._goal, space)])


class _Barrier:
    """The log of a gain, which falls steeply where a tightened score is below some log odds."""

    def __init__(self, goal: Goal, log_gain: Function, fraction: float, target: float) -> None:
        requirements = goal.requirements()
        self._goal, self._log_gain, self._target = goal, log_gain, target
        self._score = ProductScore(*(r.tightened(fraction) for r in requirements))
        self._dtype = goal.output.dtype
        # Each must have one more in log odds, so that two which bind together still reach it.
        deviations = float(ndtri(expit(target + 1)))
        self._rooms = [
            partial(r.room, deviations=deviations, fraction=fraction) for r in requirements
        ]

    def __call__(self, X: Tensor) -> Tensor:
        return self._log_gain(X) + logsigmoid(-20 * self.shortfall(X))

    def shortfall(self, X: Tensor) -> Tensor:
        """Map ``N x d`` points to how far their log odds are below the target."""
        return self._target - log_odds(self._score.log_prob(X.to(self._dtype)))

    def slide(self, space: SearchSpace, x: Tensor) -> Tensor:
        """Follow the barrier from ``x`` to its best point nearby."""
        steps = slide(self._goal.values, self._rooms, space, x)
        return steps[self(steps).argmax()]
