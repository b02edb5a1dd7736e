"""What a told sheet changes in the runs.

What is told is believed. Where it may be an old copy or a slip, a warning quotes what it replaced.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from botorch_stable.campaign.problem import Problem
from botorch_stable.campaign.runs import Run, Runs
from botorch_stable.campaign.sheet import Row, reads_as_blank
from botorch_stable.loop.rounding import settle
from botorch_stable.space.search_space import SearchSpace

# Numbers that agree to this many digits are the same. A file keeps 15, and read_csv a few less.
_DIGITS = 11


class Told(NamedTuple):
    """The runs after a sheet, in the order of their numbers, and what to warn of."""

    runs: Runs
    doubts: list[str]


def told(runs: Runs, rows: Sequence[Row], problem: Problem) -> Told:
    """Apply the rows of a sheet."""
    rows = [row for row in rows if row.run in runs or row.settings or row.results or row.failed]
    numbered: dict[int, Row] = {}
    for row in rows:
        if row.run is not None:
            _check_same(numbered.setdefault(row.run, row), row)
    absent = {number: run for number, run in runs.items() if number not in numbered}
    if len(rows) == 1:  # Told alone, the copy of a finished run can only be meant as a repeat.
        absent = {number: run for number, run in absent.items() if run.is_pending}
    recognised, new = _recognised([row for row in rows if row.run is None], absent)
    is_retold = any(number in runs and runs[number].is_finished for number in numbered | recognised)
    missing = {n: run for n, run in absent.items() if not (run.purpose or n in recognised)}
    numbered |= {number: row for number, row in recognised.items() if row is not None}
    numbered |= dict(enumerate(new, max([0, *runs, *numbered]) + 1))
    changed: Runs = {}
    doubts: list[str] = []
    for number, row in numbered.items():
        if (run := _updated(runs.get(number), row, problem)) != runs.get(number):
            changed[number] = run
            doubts += _doubts(runs.get(number), run, row, problem)
            if is_retold and number not in runs and row.run is None:
                doubts += _may_correct(missing, row)
    return Told(dict(sorted((runs | changed).items())), doubts)


def may_be_pending(before: Runs, after: Runs, problem: Problem, space: SearchSpace) -> list[str]:
    """Return a warning if new runs look like pending ones, rounded and without their numbers."""
    pending = {n: run.settings for n, run in after.items() if run.is_pending and n in before}
    new = [run.settings for n, run in after.items() if run.is_finished and n not in before]
    X = problem.points(pending.values())
    left = settle(X, problem.points(new), space).pending
    like = [n for n, x in zip(pending, X, strict=True) if not (x == left).all(-1).any()]
    doubt = (
        f"The table's new runs are like the runs {like}, which are still pending. If they are the "
        f"same, call abandon({like}), and keep the column 'run' in later sheets."
    )
    return [doubt] if like else []


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, str) or isinstance(second, str):
        return bool(first == second)
    return math.isclose(first, second, rel_tol=10**-_DIGITS)


def _agree(known: Mapping[str, Any], given: Mapping[str, Any]) -> bool:
    return all(_is_same(known[name], given[name]) for name in known.keys() & given.keys())


def _site(settings: Mapping[str, Any]) -> frozenset[tuple[str, Any]]:
    pairs = settings.items()
    return frozenset((k, v if isinstance(v, str) else f"{v:.{_DIGITS - 3}e}") for k, v in pairs)


def _check_same(first: Row, row: Row) -> None:
    a, b = ({**each.settings, **each.results, "failed": bool(each.failed)} for each in (first, row))
    for name in {**a, **b}:
        if not (name in a and name in b and _is_same(a[name], b[name])):
            raise ValueError(
                f"Run {row.run} is in rows {first.label!r} and {row.label!r}, which differ in "
                f"column {name!r}. Keep the right one. For a repeat, leave its run blank."
            )


def _recognised(rows: list[Row], runs: Runs) -> tuple[dict[int, Row | None], list[Row]]:
    """Match rows that have no number to the runs that they agree with, and return the rest too.

    A sheet that is told again still lacks the numbers that its own rows got. A row that agrees only
    with what its run was before a correction has nothing to say, and is matched as ``None``.
    """
    at_site = defaultdict(list)
    for number, run in runs.items() if rows else ():
        for cells, is_current in ((run.cells, True), ({**run.cells, **run.earlier}, False)):
            at_site[_site({k: cells[k] for k in run.settings})].append((is_current, number, cells))
    found: dict[int, Row | None] = {}
    new = []
    # Rows with more results choose first, so that one with none cannot take a finished run.
    for index, row in sorted(enumerate(rows), key=lambda pair: -len(pair[1].results)):
        fits = [
            (is_current, _likeness(runs[number], row), -number)
            for is_current, number, cells in at_site[_site(row.settings)]
            if number not in found and _agree(cells, row.results)
        ]
        if fits:
            is_current, _, negated = max(fits)
            found[-negated] = row if is_current else None
        else:
            new.append(index)
    return found, [rows[index] for index in sorted(new)]


def _likeness(run: Run, row: Row) -> tuple[bool, int]:
    return run.failed == bool(row.failed), -len(run.results.keys() ^ row.results.keys())


def _updated(known: Run | None, row: Row, problem: Problem) -> Run:
    """Take what a row says. A blank cell leaves what is known."""
    run = known or Run({}, abandoned=row.is_abandoned)
    _check_settings(run, row, problem)
    asked, is_unfilled = run.asked or run.settings, not (row.results or row.failed)
    if run.is_finished and is_unfilled and row.settings and _agree(asked, row.settings):
        row = row._replace(settings={})  # It is the plan as it went out, and not what was run.

    def merged(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
        return {**old, **{k: v for k, v in new.items() if k not in old or not _is_same(old[k], v)}}

    settings, results = merged(run.settings, row.settings), merged(run.results, row.results)
    failed = run.failed and not row.results if row.failed is None else row.failed
    now = replace(run, settings=settings, results=results, failed=failed)
    replaced = {k: v for k, v in run.cells.items() if run.is_finished and now.cells[k] != v}
    return replace(
        now,
        abandoned=run.abandoned and (not known or (results, failed) == (run.results, run.failed)),
        asked=asked if run.purpose and settings != asked else None,
        notes={**run.notes, **row.notes},
        earlier={**run.earlier, **replaced},
    )


def _check_settings(run: Run, row: Row, problem: Problem) -> None:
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


def _doubts(old: Run | None, run: Run, row: Row, problem: Problem) -> Iterator[str]:
    """Yield a sentence for each sign that a row which changed a run is not what was meant."""
    if old is not None:
        lost = {name: value for name, value in old.cells.items() if run.cells[name] != value}
        if any(_is_same(old.earlier[name], run.cells[name]) for name in lost.keys() & old.earlier):
            yield (
                f"The table undoes a correction in {row.place}, which had {lost}. If it is an old "
                "copy, tell the newest sheet again."
            )
        elif old.failed and not run.is_finished:
            yield f"The table makes {row.place} pending again, though it was marked as failed."
        elif lost.keys() & old.settings and old.results and old.results.keys() <= lost.keys():
            yield (
                f"The table replaces settings and every result in {row.place}, which had {lost}. "
                "If that row is another run, leave its run blank, and tell those values again."
            )
    for name in row.blank if row.settings and row.results else ():
        if not (isinstance(value := run.settings[name], str) and reads_as_blank(value)):
            yield (
                f"The table has a blank in {row.place}, column {name!r}, so that is still taken to "
                f"be {value!r}. Fill in every setting that was changed on the day."
            )
    for name, value in row.settings.items():
        if not isinstance(value, str):
            low, high = problem.inputs[name][0], problem.inputs[name][-1]
            if not 2 * low - high <= value <= 2 * high - low and name not in problem.probe_bounds:
                yield (
                    f"The table has {value:g} in {row.place}, column {name!r}, far outside {low:g} "
                    f"to {high:g}. It is recorded as told: correct it if that is a slip."
                )


def _may_correct(missing: Runs, row: Row) -> Iterator[str]:
    """Tell if a new row may be an edited one, as a like run of the user's has left the sheet."""
    for number, run in missing.items():
        has_results = row.results and run.results.keys() == row.results.keys()
        if run.is_finished and (
            _agree(run.settings, row.settings) or (has_results and _agree(run.results, row.results))
        ):
            yield (
                f"The table's {row.place} is recorded as a new run, but is like run {number}, "
                f"which the table lacks. If it corrects that one, call abandon({number})."
            )
            return
