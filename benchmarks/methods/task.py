"""What a method is given, and what it hands back."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from botorch.utils.sampling import draw_sobol_samples
from torch import Tensor

from benchmarks.problems.problem import Function, Problem

CHECKPOINTS = 6


@dataclass(frozen=True)
class Task:
    """One run. ``f`` measures the problem, and counts against the budget."""

    problem: Problem
    f: Function
    budget: int
    seed: int

    @property
    def reach(self) -> Tensor:
        """The bounds within which evaluations may be made."""
        return self.problem.options.get("probe_bounds", self.problem.bounds)

    @property
    def design(self) -> Tensor:
        """The ``2 d + 6`` Sobol points from which ``StableOptimizer`` and its rivals start."""
        return draw_sobol_samples(self.reach, 2 * self.problem.dim + 6, 1, seed=self.seed)[:, 0]

    @property
    def checkpoints(self) -> list[int]:
        """Evenly spaced numbers of evaluations, between the design and the budget."""
        n = len(self.design)
        steps = {round((self.budget - n) * k / CHECKPOINTS) for k in range(1, CHECKPOINTS)}
        return sorted(n + step for step in steps if n + step < self.budget)


class Answer(NamedTuple):
    """A point, or the rows of a front. A method that says nothing of stability gives only that."""

    x: Tensor
    confident: bool | None = None
    probability: float | None = None


class Outcome(NamedTuple):
    """The end of a run.

    Attributes:
        answer: The method's own.
        others: Further answers, by label or by the number of evaluations that they had. As a
            generator, it is worked out after the clock has stopped.
        notes: Anything else to store.
    """

    answer: Answer
    others: Iterable[tuple[str | int, Answer]] = ()
    notes: Mapping[str, Any] | None = None
