"""Count the runs that broke a limit where the model says that they pass.

A smooth model has no place for a part that is scrapped at random. It sets the run aside as an
outlier or, if the output only passes or fails, takes it for noise. Either way, production would
scrap such parts at the same rate.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import betaincinv
from torch import Tensor

from botorch_stable.gp.output import Output, RawData
from botorch_stable.stability.criteria.base import Criterion
from botorch_stable.stability.near import aligned, nearest_rows
from botorch_stable.stability.safeguards.cap import Cap
from botorch_stable.tolerance.region import SAME_SITE, Region

# A reason names this many runs.
_NAMED = 8
# A reject is on the blurred edge of a zone that fails if so many neighbours include a row of that.
_BESIDE = 6


class Scrap:
    """The rejects of one output: runs that broke a criterion, which the model does not expect."""

    def __init__(self, output: Output, criterion: Criterion) -> None:
        self._output, self._criterion, self._rows = output, criterion, _rows_of(output)
        y = self._rows.y
        self._breaks = (criterion.excess(y, y) > criterion.limit) & (not criterion.is_change)
        self._is_pass_fail = bool(((y == 0) | (y == 1) | y.isnan()).all())

    def rates(self, x: Tensor, count: int) -> Tensor | None:
        """Draw the share of production that is scrapped at ``x``, unless no run shows any.

        It is the rate among the nearest runs or among all, whichever is higher, under Jeffreys'
        prior. Rejects beside a zone that fails count only among the nearest.
        """
        if (found := self._tally(x)) is None:
            return None
        rejects, runs = len(found[0]), found[1]
        shares = (np.random.default_rng(0).permutation(count) + 0.5) / count
        return x.new_tensor(betaincinv(rejects + 0.5, runs - rejects + 0.5, shares))

    def reason(self, x: Tensor) -> str:
        """Name the rejects that count at ``x``, of which there must be some."""
        rows, runs = self._tally(x) or ([], 1)
        return (
            f"{self._names(rows)} broke the limits on {self._output.name} among runs that pass, so "
            f"about {len(rows) / runs:.1%} of production is scrap whatever the drift: find the "
            "cause, or abandon or remove any that were mismeasured."
        )

    def cap(self, x: Tensor, region: Region) -> Cap | None:
        """Under a hard radius, keep off any fail of an output that only passes or fails."""
        if not self._is_pass_fail:
            return None
        rows = self._breaks.nonzero().squeeze(-1)
        X = aligned(self._output, region, x, self._rows.X[rows])
        if not len(near := rows[region.distance_in_production(x, X) <= 1 + SAME_SITE].tolist()):
            return None
        reason = f"{self._names(near)} failed in {self._output.name}, within the drift: move away."
        return Cap(0.0, reason, offset=self._rows.X[near[0]] - x)

    def _names(self, rows: list[int]) -> str:
        known = self._rows.names
        names = [known[row] if known else f"Row {row}" for row in rows[:_NAMED]]
        names[1:] = map(str.lower, names[1:])
        return ", ".join(names) + (f" and {len(rows) - _NAMED} more" if len(rows) > _NAMED else "")

    def _tally(self, x: Tensor) -> tuple[list[int], int] | None:
        """Return the rows of the rejects that count at ``x``, and how many runs they are among."""
        if not self._rejects.any():
            return None
        among = (self._rows.y.isfinite() & ~self._breaks | self._rejects).nonzero().squeeze(-1)
        near = among[nearest_rows(self._output, x, self._rows.X[among])]
        tallies = (
            (near[self._rejects[near]].sort().values.tolist(), len(near)),
            (self._spread, len(among)),
        )
        rows, runs = max(tallies, key=lambda tally: len(tally[0]) / tally[1])
        return (rows, runs) if rows else None

    @cached_property
    def _rejects(self) -> Tensor:
        rejects, outliers = self._breaks.clone(), self._output.outliers
        if not self._is_pass_fail:
            rejects &= False if outliers is None else torch.isin(self._rows.y, outliers.y)
        if rejects.any():
            mean = self._output.moments(self._rows.X[rejects])[0]
            rejects[rejects.clone()] = self._criterion.excess(mean, mean) <= self._criterion.limit
        return rejects

    @cached_property
    def _spread(self) -> list[int]:
        """The rows of the rejects that are not beside a zone that fails."""
        X, in_zone = self._rows.X, self._breaks & ~self._rejects
        rows = self._rejects.nonzero().flatten().tolist()
        return [
            r for r in rows if not in_zone[nearest_rows(self._output, X[r], X, _BESIDE + 1)].any()
        ]


def _rows_of(output: Output) -> RawData:
    """Return every row of an output, with those that its fit set aside."""
    if output.raw is not None:
        return output.raw
    if (data := output.observations) is None:
        return RawData(output.train_X[:0], output.train_X[:0, 0], None, True)
    parts: list[Any] = [data] if output.outliers is None else [data, output.outliers]
    return RawData(torch.cat([p.X for p in parts]), torch.cat([p.y for p in parts]), None, True)
