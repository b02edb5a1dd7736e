"""Translate between a function of names and the loop behind ``run``."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from botorch_stable.campaign.cells import is_blank, plain
from botorch_stable.campaign.problem import Problem
from botorch_stable.campaign.runs import Runs, record_of
from botorch_stable.data.record import Budget, Record


@dataclass(frozen=True)
class ByName:
    """A function of a dict of settings, as one of a ``1 x d`` point. It can go to a worker."""

    f: Callable[[dict[str, Any]], Any]
    problem: Problem

    def __call__(self, x: Tensor) -> Any:
        """Return the results, without tensors, which would not outlive their worker."""
        results = self.f(self.problem.settings(x[0]))
        is_named = hasattr(results, "items")
        return {name: plain(value) for name, value in results.items()} if is_named else results


class OwnRuns:
    """The runs that one call of ``run`` has asked for.

    Args:
        problem: The campaign's.
        ask: Adds pending runs to it.
        tell: Its method.
        runs: Returns all its runs.

    Attributes:
        waiting: The point of each that has not ended.
        raised: The numbers of those at which the function raised.
    """

    def __init__(
        self,
        problem: Problem,
        ask: Callable[[int, Budget], Runs],
        tell: Callable[[Any], None],
        runs: Callable[[], Runs],
    ) -> None:
        self._problem, self._ask, self._tell, self._runs = problem, ask, tell, runs
        self.waiting: dict[int, Tensor] = {}
        self.raised: list[int] = []

    def ask(self, q: int, budget: Budget) -> Tensor:
        """Return ``q x d`` points."""
        runs = self._ask(q, budget)
        X = self._problem.points(run.settings for run in runs.values())
        self.waiting |= dict(zip(runs, X, strict=True))
        return X

    def keep(self, x: Tensor, results: Any) -> Record:
        """Record what the function returned at a ``1 x d`` point. With no number, it has failed."""
        number, outputs = self._number(x), self._problem.outputs
        if not isinstance(results, Mapping) or not (
            {*outputs} <= {*results} or results.get("failed")
        ):
            raise ValueError(
                f"f must return a dict with each of {outputs}, and None for any that has no "
                f"value, but returned {results!r}. Nothing was recorded."
            )
        # A simulator's infinity is no typing error, and is a blank as at every other door.
        row = {k: None if v in (torch.inf, -torch.inf) else v for k, v in _scalars(results).items()}
        if all(is_blank(row.get(name)) for name in outputs):
            row["failed"] = True
        try:
            self._tell([{**self._runs()[number].settings, "failed": False, **row, "run": number}])
        except ValueError as error:
            raise ValueError(f"f returned {results!r}. {error}") from None
        del self.waiting[number]
        return record_of({number: self._runs()[number]}, self._problem)

    def keep_failure(self, x: Tensor) -> None:
        """Record that the function raised."""
        self.raised.append(self._number(x))
        self.keep(x, {"failed": True})

    def _number(self, x: Tensor) -> int:
        return next(number for number, own in self.waiting.items() if own.equal(x[0]))


def _scalars(results: Mapping[str, Any]) -> dict[str, Any]:
    """Turn any array among the other results into text."""
    return {k: str(v) if getattr(v, "ndim", 0) else v for k, v in results.items()}
