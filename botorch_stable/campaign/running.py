"""Translate between a function of names and the loop behind ``run``."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from botorch_stable.campaign import cells
from botorch_stable.campaign.problem import OWN_COLUMNS, NamedProblem
from botorch_stable.data.ledger import Run


@dataclass(frozen=True)
class ByName:
    """A function of a dict of settings, as one of a ``1 x d`` point. It can go to a worker."""

    f: Callable[[dict[str, Any]], Any]
    problem: NamedProblem

    def __call__(self, x: Tensor) -> Any:
        """Return the results, without tensors, which would not outlive their worker."""
        results = self.f(self.problem.numbered.settings(x[0]))
        is_named = hasattr(results, "items")
        return {name: cells.plain(cell) for name, cell in results.items()} if is_named else results


def as_row(returned: Any, outputs: list[str]) -> dict[str, Any]:
    """Return what the function returned as a row of a sheet. With no number, it has failed."""
    row = _scalars(returned) if isinstance(returned, Mapping) else {}
    if not ({*outputs} <= {*row} or cells.folded(row.get("failed")) in cells.YES):
        raise ValueError(
            f"f must return a dict with each of {outputs}, and None for any that has no value."
        )
    is_blank = all(row.get(name) is None for name in outputs)
    return {**row, "failed": True if is_blank else row.get("failed") or False}


def salvaged(run: Run, returned: Any, problem: NamedProblem) -> Run:
    """Keep what can be read of a faulty result, and the rest as notes."""
    row = _scalars(returned) if isinstance(returned, Mapping) else {"returned": repr(returned)}
    results, taken = {}, {*problem.inputs, *problem.outputs, *OWN_COLUMNS}
    for name in problem.outputs:
        with suppress(cells.CellError):
            results[name] = cells.as_number(row.get(name))
    notes = {
        f"{name} (told)" if name in taken else str(name): cells.as_note(cell)
        for name, cell in row.items()
        if name not in results and cell is not None
    }
    return replace(run, results=results, notes=notes, abandoned=not results)


def _scalars(returned: Mapping[Any, Any]) -> dict[Any, Any]:
    """Turn an array into text, and a blank into ``None``. A simulator's infinity is a blank too."""

    def scalar(cell: Any) -> Any:
        if getattr(cell, "ndim", 0):
            return str(cell)
        is_infinite = isinstance(cell, float) and math.isinf(cell)
        return None if is_infinite or cells.is_blank(cell) else cell

    return {name: scalar(cell) for name, cell in returned.items()}
