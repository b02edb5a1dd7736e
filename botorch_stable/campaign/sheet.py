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
    """Return the rows that have a run, a setting, a result or a mark of failure."""
    frame = as_frame(table)
    check_size(rows=len(frame))
    if frame.empty and not len(frame.columns):
        return []
    readers = _readers(problem)
    names, hint = matched_headers(frame, [*readers]), hint_of_shift(frame)
    headers = [names.get(index, str(header)) for index, header in enumerate(frame.columns)]
    rows = []
    for label, *values in frame.astype(object).itertuples(name=None):
        pairs = zip(headers, map(cells.plain, values), strict=True)
        filled = {header: cell for header, cell in pairs if not cells.is_blank(cell)}
        read: dict[str, Any] = {}
        for name in filter(filled.__contains__, readers):
            try:
                read[name] = readers[name](filled[name])
            except cells.CellError as cure:
                # A failed run may have a word such as "broke" in place of its result.
                if not (read.get("failed") and name in problem.outputs):
                    raise ValueError(
                        f"The table has {filled[name]!r} in {_place(label, read.get('run'))}, "
                        f"column {name!r}. {cure}{hint}"
                    ) from None
        others = {header: cell for header, cell in filled.items() if header not in readers}
        row = _row(label, read, others, headers, problem)
        if row.run is not None or row.settings or row.results or row.failed:
            rows.append(row)
    _warn_of_missing_columns(rows, headers, problem)
    if hint and "run" not in headers and headers[-1] in problem.outputs:
        warn(f"Column {headers[-1]!r} is empty, and the columns may have moved.{hint}")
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


def _row(
    label: Hashable,
    read: dict[str, Any],
    others: dict[str, Any],
    headers: list[str],
    problem: Problem,
) -> Row:
    """Sort a row's cells. Its ``status`` can stand in for a missing column ``failed``."""
    status = {cells.folded(k): cells.folded(v) for k, v in others.items()}.get("status")
    is_marked = status == "failed" and "failed" not in headers
    return Row(
        label=label,
        run=read.get("run"),
        settings={name: read[name] for name in problem.inputs if name in read},
        results={name: read[name] for name in problem.outputs if name in read},
        failed=is_marked or read.get("failed"),
        notes=_notes(others),
        is_abandoned=status == "abandoned",
        blank=tuple(name for name in problem.inputs if name in headers and name not in read),
    )


def _place(label: Hashable, run: int | None) -> str:
    return f"row {label!r}" + ("" if run is None else f" (run {run})")


def _readers(problem: Problem) -> dict[str, Callable[[Any], Any]]:
    """Return how to read each column, in the order in which to read them."""

    def setting(name: str, cell: Any) -> Any:
        if problem.is_category(name):
            return cells.as_category(cell, problem.inputs[name])
        if (number := cells.as_number(cell)) <= 0 and name in problem.log:
            raise cells.CellError("That input is on a log scale, so it must be positive.")
        return problem.tidy(name, number)

    return {
        "run": cells.as_run,
        "failed": cells.as_flag,
        **{name: partial(setting, name) for name in problem.inputs},
        **dict.fromkeys(problem.outputs, cells.as_number),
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
