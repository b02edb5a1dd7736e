"""What the two careful verdicts share: the order of their work, and their safeguards."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

from torch import Tensor

from botorch_stable.gp.output import Output
from botorch_stable.stability.effort import CAREFUL, SPARSE, Effort
from botorch_stable.stability.model_requirement import ModelRequirement
from botorch_stable.stability.model_spec import OutputCriteria
from botorch_stable.stability.requirement import Requirement, Verdict
from botorch_stable.stability.safeguards.cap import Cap
from botorch_stable.stability.safeguards.contradictions import Contradictions
from botorch_stable.stability.safeguards.inflation import PosteriorInflation
from botorch_stable.stability.score import Certain, StabilityScore

# An output has room to spare if its fast score is this close to certain at twice the drift, which
# takes a margin of seven or eight posterior deviations.
_LOG_CERTAIN = -1e-9


class CarefulRequirement(ModelRequirement, ABC):
    """A requirement whose verdict comes from joint draws over the whole region.

    A subclass supplies the estimator. This class asks the cheap questions first, and on a large
    table asks them of a posterior that is exact near the point.
    """

    is_searched = True

    def probability(self, x: Tensor, needed: float = 0.0, *, quick: bool = False) -> float:
        """Return the verdict at ``x``, or a cap or cheap estimate that is below ``needed``."""
        local = self.near(x)
        if (cap := local.cap(x).probability) < needed:
            return cap
        if needed and not quick and (ruled_out := local.screen(x, needed)) is not None:
            return ruled_out
        return min(cap, local.estimate(x, needed, SPARSE if quick else CAREFUL))

    def verdict(self, x: Tensor) -> Verdict:
        """Return the probability at ``x``, with a result for each criterion and a reason."""
        return self.near(x).explain(x)

    def repeats(self, x: Tensor, would_win: Callable[[Output, float], bool]) -> list[Tensor]:
        """Repeat ``x``, if only that can tell noise from a jagged function."""
        return [x] if any(each and each.wants_repeat(x) for each in self._inflations) else []

    def in_doubt(self, X: Tensor) -> Requirement | None:
        """Return the requirement on those of its outputs that have no room to spare."""
        rows = range(len(self.outputs))
        kept = tuple(i for i in rows if not self._of_some((i,))._has_room_to_spare(X))
        return self._of_some(kept) if kept else None

    def without_changes(self) -> StabilityScore:
        """Return the score of its limits alone."""
        outputs = [
            each._replace(criteria=tuple(c for c in each.criteria if not c.is_change))
            for each in self.outputs
            if each.has_limits
        ]
        return self.on(outputs).score if outputs else Certain()

    def near(self, x: Tensor) -> Self:
        """Return the requirement to ask about ``x``: this one, unless its outputs differ there."""
        if (outputs := [each.near(x) for each in self.outputs]) == [*self.outputs]:
            return self
        local = self.on(outputs)
        local.supports = self.supports  # Rows far along one input may be all that span another.
        return local

    @abstractmethod
    def on(self, outputs: Sequence[OutputCriteria]) -> Self:
        """Return the same requirement, of other outputs."""

    @abstractmethod
    def cap(self, x: Tensor) -> Cap:
        """Return the most that the measurements allow at ``x``."""

    @abstractmethod
    def screen(self, x: Tensor, needed: float) -> float | None:
        """Return a cheap estimate, if it is so far below ``needed`` as to rule ``x`` out."""

    @abstractmethod
    def estimate(self, x: Tensor, needed: float, effort: Effort) -> float:
        """Return the share of draws that pass, or any upper bound on it below ``needed``."""

    @abstractmethod
    def explain(self, x: Tensor) -> Verdict:
        """Return the verdict of this requirement's own outputs, without localising them."""

    def _has_room_to_spare(self, X: Tensor) -> bool:
        """Tell whether the model is all but certain at ``N x d`` points, and the data agree."""
        if self.region.is_random and self.region.strata.inputs:
            return False  # A rare level could use up much of the allowed share, at any drift.
        if self.tightened(0.5).log_prob(X).min() < _LOG_CERTAIN:
            return False
        return all(self.near(x)._is_believed(x) for x in X)

    def _is_believed(self, x: Tensor) -> bool:
        """Tell whether no safeguard would lower the verdict far below the fast score."""
        breaches = (
            self._contradictions[e.output].cap(x, c) for e in self.outputs for c in e.criteria
        )
        is_jagged = any(each and each.is_jagged(x) for each in self._inflations)
        return self.cap(x).probability >= 1 and not is_jagged and not any(breaches)

    def _of_some(self, indices: tuple[int, ...]) -> Self:
        """Return the same object whenever it is asked for the same outputs."""
        if len(indices) == len(self.outputs):
            return self
        if indices not in self._subsets:
            self._subsets[indices] = self.on([self.outputs[i] for i in indices])
        return self._subsets[indices]

    @cached_property
    def _subsets(self) -> dict[tuple[int, ...], Self]:
        return {}

    @cached_property
    def _contradictions(self) -> dict[Output, Contradictions]:
        return {each.output: Contradictions(each.output, self.region) for each in self.outputs}

    @cached_property
    def _inflations(self) -> list[PosteriorInflation | None]:
        pairs = zip(self.outputs, self.supports, strict=True)
        return [PosteriorInflation.of(e.output, self.region, e.criteria, s) for e, s in pairs]


def share(flags: Tensor) -> float:
    """Return the share of some flags that are set."""
    return float(flags.double().mean())
