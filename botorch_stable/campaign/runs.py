"""A campaign's runs by their numbers, and what a told sheet changes in them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
import torch

from botorch_stable._warnings import warn
from botorch_stable.campaign.problem import Problem
from botorch_stable.campaign.sheet import Row, reads_as_blank
from botorch_stable.data.labels import Name
from botorch_stable.data.record import Record

# Numbers that agree to this many digits are the same. A file keeps 15, and read_csv a few less.
_DIGITS = 11


@dataclass(frozen=True)
class Run:
    """One run, as plain data.

    Attributes:
        settings: What it was run at or, until that is told, what was asked for.
        results: The outputs that have come back.
        failed: Whether it was marked so. Its results then do not count.
        abandoned: Whether it is left out: no longer awaited, or withdrawn.
        purpose: Why it was asked for, unless it is the user's own.
        asked: The settings that were asked for, if others were told.
        notes: The cells of the user's other columns.
    """

    settings: Mapping[str, Any]
    results: Mapping[str, float] = field(default_factory=dict)
    failed: bool = False
    abandoned: bool = False
    purpose: str | None = None
    asked: Mapping[str, Any] | None = None
    notes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_finished(self) -> bool:
        """Whether it counts, as a failure or by any result."""
        return not self.abandoned and (self.failed or bool(self.results))

    @property
    def is_pending(self) -> bool:
        """Whether it is still awaited."""
        return not (self.is_finished or self.abandoned)

    def status(self, outputs: Sequence[str]) -> str:
        """Say in a word how it stands."""
        if self.abandoned or self.failed or not self.results:
            return "abandoned" if self.abandoned else "failed" if self.failed else "pending"
        return "complete" if len(self.results) == len(outputs) else "partial"


Runs = dict[int, Run]


def told(runs: Runs, rows: Sequence[Row], problem: Problem) -> Runs:
    """Return the runs after a sheet, in the order of their numbers."""
    numbered: dict[int, Row] = {}
    for row in rows:
        if row.run is not None:
            _check_same(numbered.setdefault(row.run, row), row)
    numbered |= _numbered([row for row in rows if row.run is None], runs, numbered, len(rows) == 1)
    changed = {number: _updated(runs.get(number), row, problem) for number, row in numbered.items()}
    news = {number: row for number, row in numbered.items() if changed[number] != runs.get(number)}
    _warn_of_outlying([*news.values()], problem)
    _warn_of_gaps(news, changed)
    return dict(sorted((runs | changed).items()))


def record_of(runs: Runs, problem: Problem) -> Record:
    """Return the runs as the engine takes them."""
    finished, names = [run for run in runs.values() if run.is_finished], problem.outputs
    values = [
        [math.nan if r.failed else r.results.get(n, math.nan) for n in names] for r in finished
    ]
    return Record(
        problem.columns,
        problem.points(run.settings for run in finished),
        torch.tensor(values, dtype=torch.float64).view(-1, len(names)),
        None,
        problem.points(run.settings for run in runs.values() if run.is_pending),
        tuple(map(Name, names)),
    )


def sheet_of(runs: Runs, problem: Problem) -> pd.DataFrame:
    """Return the runs with the columns of ``ask``."""
    columns = {
        "run": pd.Series([*runs], dtype=int),
        **{name: [run.settings[name] for run in runs.values()] for name in problem.inputs},
        **{
            name: pd.Series([run.results.get(name) for run in runs.values()], dtype=float)
            for name in problem.outputs
        },
        "failed": pd.Series([run.failed for run in runs.values()], dtype=bool),
        "purpose": [run.purpose for run in runs.values()],
    }
    return pd.DataFrame(columns)


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, str) or isinstance(second, str):
        return bool(first == second)
    return math.isclose(first, second, rel_tol=10**-_DIGITS)


def _agree(known: Mapping[str, Any], given: Mapping[str, Any]) -> bool:
    return all(_is_same(known[name], given[name]) for name in known.keys() & given.keys())


def _check_same(first: Row, row: Row) -> None:
    a, b = ({**each.settings, **each.results, "failed": bool(each.failed)} for each in (first, row))
    for name in {**a, **b}:
        if not (name in a and name in b and _is_same(a[name], b[name])):
            raise ValueError(
                f"Run {row.run} is in rows {first.label!r} and {row.label!r}, which differ in "
                f"column {name!r}. Keep the right one. For a repeat, leave its run blank."
            )


def _numbered(
    rows: list[Row], runs: Runs, taken: Mapping[int, Row], is_alone: bool
) -> dict[int, Row]:
    """Number the rows that have no run.

    A sheet that is told again still lacks the numbers that its own rows got. So a row that agrees
    with such a run is that run, unless it is told alone, which can only be meant as a repeat.
    """
    own = defaultdict(list)
    for number, run in runs.items() if rows and not is_alone else ():
        if run.purpose is None and number not in taken:
            own[_site(run.settings)].append(number)
    found, unmatched = {}, []
    # Rows with more results choose first, so that one with none cannot take a finished run.
    for index, row in sorted(enumerate(rows), key=lambda pair: -len(pair[1].results)):
        known = own[_site(row.settings)]
        agreeing = [number for number in known if _agree(runs[number].results, row.results)]
        if not agreeing:
            unmatched.append(index)
            continue
        number = max(agreeing, key=lambda n, row=row: _likeness(runs[n], row))  # type: ignore[misc]
        found[number] = row
        known.remove(number)
    is_retold = found or any(number in runs and runs[number].is_finished for number in taken)
    for number, index in enumerate(sorted(unmatched), max([0, *runs, *taken]) + 1):
        found[number] = row = rows[index]
        if is_retold and (earlier := own[_site(row.settings)]):
            warn(
                f"In {row.place}, the settings are those of run {earlier[0]}, but the results "
                f"differ. It is recorded as a repeat, run {number}. If it is a correction, call "
                f"abandon({earlier[0]}), and from now on fill in campaign.table, which numbers all."
            )
    return found


def _likeness(run: Run, row: Row) -> tuple[bool, int]:
    return run.failed == bool(row.failed), -len(run.results.keys() ^ row.results.keys())


def _site(settings: Mapping[str, Any]) -> frozenset[tuple[str, Any]]:
    pairs = settings.items()
    return frozenset((k, v if isinstance(v, str) else f"{v:.{_DIGITS - 3}e}") for k, v in pairs)


def _updated(known: Run | None, row: Row, problem: Problem) -> Run:
    """Take what a row says. A blank cell leaves what is known, so an old sheet erases nothing."""
    run = known or Run({})
    for name in row.blank:
        is_ambiguous = problem.is_category(name) and any(map(reads_as_blank, problem.inputs[name]))
        if is_ambiguous and not reads_as_blank(run.settings.get(name, "unknown")):
            raise ValueError(
                f"The table has a blank in {row.place}, column {name!r}, and pandas reads one of "
                "those categories as a blank. Fill it in, or read with keep_default_na=False."
            )
    if lacking := [name for name in problem.inputs if name not in {**run.settings, **row.settings}]:
        raise ValueError(
            f"The table has no setting in {row.place}, column {lacking[0]!r}. A new run needs "
            "every input: fill that in, or give the number of a known run in the column 'run'."
        )

    def merged(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
        return {**old, **{k: v for k, v in new.items() if k not in old or not _is_same(old[k], v)}}

    settings, asked = merged(run.settings, row.settings), run.asked or run.settings
    results = merged(run.results, row.results)
    failed = run.failed and not row.results if row.failed is None else row.failed
    return replace(
        run,
        settings=settings,
        results=results,
        failed=failed,
        abandoned=run.abandoned and (results, failed) == (run.results, run.failed),
        asked=asked if run.purpose and settings != asked else None,
        notes={**run.notes, **row.notes},
    )


def _warn_of_gaps(rows: Mapping[int, Row], runs: Runs) -> None:
    """A row with a result and only some of its settings may have been run elsewhere."""
    for number, row in rows.items():
        for name in row.blank if row.settings and row.results else ():
            value = runs[number].settings[name]
            if not (isinstance(value, str) and reads_as_blank(value)):
                warn(
                    f"The table has a blank in {row.place}, column {name!r}, so that is still "
                    f"taken to be {value!r}. Fill in every setting that was changed on the day."
                )
                return


def _warn_of_outlying(rows: Sequence[Row], problem: Problem) -> None:
    """A setting that is a whole range outside its range is more often a slip than a run."""
    for name, (low, high) in problem.bounds(of_probes=True).items():
        for row in () if problem.is_category(name) else rows:
            if not 2 * low - high <= (value := row.settings.get(name, low)) <= 2 * high - low:
                warn(
                    f"The table has {value:g} in {row.place}, column {name!r}, far outside "
                    f"{low:g} to {high:g}. It is recorded as told: correct it if that is a slip."
                )
                break
