"""Match a table that is told to the runs that are known, as a sheet is told again and again."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor


class Matches(NamedTuple):
    """What the rows of a table are.

    Attributes:
        new: The rows that are new runs.
        late: ``(row, run)`` for each row that fills blanks of a run. Runs are numbered on from the
            known ones through the new.
    """

    new: list[int]
    late: list[tuple[int, int]]


def match(X_known: Tensor, Y_known: Tensor, X: Tensor, Y: Tensor, X_pending: Tensor) -> Matches:
    """Sort the rows of ``X`` and ``Y`` into new runs, late arrivals and copies.

    A row is of a known run if it has that run's settings, and no value that differs. It is then a
    late arrival if it has a value that the run lacks, and otherwise a copy. There are two
    exceptions. The last row at a pending point answers that. And a table of nothing but copies
    can only be meant as repeats, so it is new, and ``pasted`` has the last word.
    """
    outcomes, sites = Y_known.tolist(), _sites(X)
    runs_at = defaultdict(list)
    for run, site in enumerate(_sites(X_known)):
        runs_at[site].append(run)
    awaited, answers = Counter(_sites(X_pending)), set()
    for row in reversed(range(len(X))):
        if awaited[sites[row]] > 0:
            awaited[sites[row]] -= 1
            answers.add(row)
    new, late, claimed = [], [], set[int]()
    for row, (site, y) in enumerate(zip(sites, Y.tolist(), strict=True)):
        runs = [] if row in answers else [run for run in runs_at[site] if run not in claimed]
        agreeing = [run for run in runs if _agree(outcomes[run], y)]
        known = [run for run in agreeing if run < len(X_known)]
        if same := [run for run in known if _blanks(outcomes[run]) == _blanks(y)]:
            claimed.add(same[0])
        elif lacking := [run for run in agreeing if _blanks(outcomes[run]) - _blanks(y)]:
            run = lacking[0]
            outcomes[run] = [
                b if math.isnan(a) else a for a, b in zip(outcomes[run], y, strict=True)
            ]
            late.append((row, run))
        elif not known:  # Otherwise it is an earlier state of a run that has been filled since.
            new.append(row)
            runs_at[site].append(len(outcomes))
            outcomes.append(y)
    return Matches(new if new or late else [*range(len(X))], late)


def _sites(X: Tensor) -> list[tuple[float, ...]]:
    return [*map(tuple, X.tolist())]


def _blanks(y: Sequence[float]) -> set[int]:
    return {index for index, value in enumerate(y) if math.isnan(value)}


def _agree(first: Sequence[float], second: Sequence[float]) -> bool:
    return all(a == b or math.isnan(a + b) for a, b in zip(first, second, strict=True))
