"""Read a whole sheet into checked rows, or name the cell at fault."""

from __future__ import annotations

import io
from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any, NamedTuple

import pandas as pd

from botorch_stable._warnings import warn
from botorch_stable.campaign import cells
from botorch_stable.campaign.headers import as_frame, hint_of_shift, matched_headers
from botorch_stable.campaign.problem import Problem
from botorch_stable.fitting.model import check_size

STATUSES = ("pending", "partial", "complete", "failed", "abandoned")


class Row(NamedTuple):
    """What one row says. A blank cell has no entry.

    Attributes:
        label: Its index in the table.
        run: Its number, if it has one.
        settings: By input.
        results: By output.
        failed: Its mark, if it has one.
        notes: The cells of any other columns.
        is_abandoned: Whether its status says so, as in a campaign's own table.
        blank: The inputs that have a column, but nothing in it.
    """

    label: Hashable
    run: int | None
    settings: dict[str, Any]
    results: dict[str, float]
    failed: bool | None
    notes: dict[str, Any]
    is_abandoned: bool
    blank: tuple[str, ...]

    @property
    def place(self) -> str:
        """What an error calls it."""
        return _place(self.label, self.run)


def read_sheet(table: Any, problem: Problem) -> list[Row]:
    """Return the rows that say anything about a run."""
    frame = as_frame(table)
    check_size(rows=len(frame))
    if frame.empty and not len(frame.columns):
        return []
    readers = _readers(problem)
    names = matched_headers(frame, [*readers])
    rows = []
    for label, *values in frame.astype(object).itertuples(name=None):
        filled = {
            i: cell for i, v in enumerate(values) if not cells.is_blank(cell := cells.plain(v))
        }
        read: dict[str, Any] = {}
        for index in sorted(
            filled.keys() & names.keys(), key=lambda i: (names[i] != "run", names[i] != "failed")
        ):
            try:
                read[names[index]] = readers[names[index]](filled[index])
            except cells.CellError as cure:
                if read.get("failed") and names[index] in problem.outputs:
                    continue  # Such as "broke", in place of the result that a failure lacks.
                raise ValueError(
                    f"The table has {filled[index]!r} in {_place(label, read.get('run'))}, column "
                    f"{frame.columns[index]!r}. {cure}{hint_of_shift(frame)}"
                ) from None
        others = {str(frame.columns[i]): c for i, c in filled.items() if i not in names}
        status = next(
            (cells.folded(v) for k, v in others.items() if cells.folded(k) == "status"), None
        )
        if "failed" not in names.values() and status == "failed":
            read["failed"] = True
        notes = _notes(others)
        settings, results = (
            {name: read[name] for name in own if name in read}
            for own in (problem.inputs, problem.outputs)
        )
        blank = tuple(
            name for name in names.values() if name in problem.inputs.keys() - read.keys()
        )
        if settings or results or read.get("failed") or ("run" in read and notes):
            run, failed = read.get("run"), read.get("failed")
            rows.append(
                Row(label, run, settings, results, failed, notes, status == "abandoned", blank)
            )
    _warn_of_missing_columns(rows, [*names.values()], problem)
    return rows


def read_settings(table: Any, problem: Problem) -> tuple[list[Hashable], list[dict[str, Any]]]:
    """Return the index and the settings of each row, in the nominal environment by default."""
    frame = as_frame(table)
    inputs = [*matched_headers(frame, [*problem.inputs])]
    rows = read_sheet(frame.iloc[:, inputs], problem)
    settings = [{**problem.nominal, **row.settings} for row in rows]
    for row, own in zip(rows, settings, strict=True):
        if lacking := [name for name in problem.inputs if name not in own]:
            raise ValueError(
                f"The table has no setting in {row.place}, column {lacking[0]!r}. Fill it in."
            )
    return [row.label for row in rows], settings


def _place(label: Hashable, run: int | None) -> str:
    return f"row {label!r}" + ("" if run is None else f" (run {run})")


def _readers(problem: Problem) -> dict[str, Callable[[Any], Any]]:
    def setting(name: str, cell: Any) -> Any:
        if problem.is_category(name):
            return cells.as_category(cell, problem.inputs[name])
        if (number := cells.as_number(cell)) <= 0 and name in problem.log:
            raise cells.CellError("That input is on a log scale, so it must be positive.")
        return problem.tidy(name, number)

    return {
        "run": cells.as_run,
        **{name: partial(setting, name) for name in problem.inputs},
        **dict.fromkeys(problem.outputs, cells.as_number),
        "failed": cells.as_flag,
    }


def _notes(others: dict[str, Any]) -> dict[str, Any]:
    """Keep other columns, but for the two that the campaign writes itself."""
    notes = {}
    for header, cell in others.items():
        own = cells.folded(header)
        if own != "purpose" and not (own == "status" and str(cell) in STATUSES):
            notes["status (told)" if own == "status" else header] = cells.as_note(cell)
    return notes


@cache
def reads_as_blank(text: str) -> bool:
    """Tell whether ``read_csv`` takes a category, such as ``"None"``, for a missing value."""
    file = io.StringIO(pd.DataFrame({"a": [text], "b": [0]}).to_csv(index=False))
    return bool(pd.read_csv(file)["a"].isna().all())


def _warn_of_missing_columns(rows: list[Row], found: list[str], problem: Problem) -> None:
    """A column under another name would otherwise leave its runs as they were, in silence."""
    missing = [name for name in (*problem.inputs, *problem.outputs) if name not in found]
    if not any(name in found for name in problem.inputs):  # Results by run need no settings.
        missing = [name for name in missing if name in problem.outputs]
    numeric = {k for row in rows for k, cell in row.notes.items() if type(cell) in (int, float)}
    if missing and numeric:
        warn(
            f"The table has no column {missing}, and its numbers in {sorted(numeric)} are only "
            "kept as notes. If one of those is meant, rename it and tell the table again."
        )
