"""Count the runs that broke a limit outside any zone that fails.

A smooth model has no place for a part that is scrapped at random. It sets the run aside as an
outlier or, if the output only passes or fails, may take it for noise or for a narrow dip.
Production would still scrap such parts at the same rate.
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
# Fails form zones if they are among each other's so many nearest rows more often than by chance, by
# this many deviations.
_NEAREST, _DEVIATIONS = 6, 3.0


class Scrap:
    """The rejects of one output: runs that broke a criterion among runs that pass."""

    def __init__(self, output: Output, criterion: Criterion) -> None:
        self._output, self._criterion, self._rows = output, criterion, _rows_of(output)
        y = self._rows.y
        self._breaks = (criterion.excess(y, y) > criterion.limit) & (not criterion.is_change)
        self._is_pass_fail = bool(((y == 0) | (y == 1) | y.isnan()).all())

    def rates(self, x: Tensor, count: int) -> Tensor | None:
        """Draw the share of production that is scrapped at ``x``, unless no run shows any.

        It is the rate among the nearest runs or among all, whichever is higher, under Jeffreys'
        prior. Runs beside a zone that fails count only among the nearest: its edge may be blurred.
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
        tallies = [
            (own[self._rejects[own]], len(own)) for own in (near, among[~self._beside[among]])
        ]
        rejects, runs = max(tallies, key=lambda tally: len(tally[0]) / max(tally[1], 1))
        rows = sorted(rejects.tolist())
        return (rows, runs) if rows else None

    @cached_property
    def _rejects(self) -> Tensor:
        """``n`` flags. Of a measured output, only outliers qualify: its noise is no scrap."""
        outliers, y = self._output.outliers, self._rows.y
        if self._is_pass_fail:
            return self._breaks & ~self._in_zone
        is_outlier = torch.isin(y, y[:0] if outliers is None else outliers.y)
        return is_outlier & self._breaks & ~self._expected if is_outlier.any() else is_outlier

    @cached_property
    def _expected(self) -> Tensor:
        """``n`` flags for the rows that break where the model says so too."""
        expected = self._breaks.clone()
        if expected.any():
            mean = self._output.moments(self._rows.X[self._breaks])[0]
            expected[self._breaks] = self._criterion.excess(mean, mean) > self._criterion.limit
        return expected

    @cached_property
    def _in_zone(self) -> Tensor:
        """``n`` flags for the rows of any zone that fails.

        A model can fit a dip to any single fail of an output that only passes or fails. So such a
        row needs a repeat that agrees, or a failing neighbour in a table whose fails cluster.
        """
        rows = self._breaks.nonzero().flatten().tolist()
        if not (self._is_pass_fail and rows):
            return self._expected
        X, fails = self._rows.X, self._breaks
        neighbours, is_repeated = torch.zeros_like(self._rows.y), torch.zeros_like(fails)
        for row in rows:
            others = (near := self._nearest(row))[near != row]
            neighbours[row] = fails[others[:_NEAREST]].sum()
            at_site = fails[others[(X[others] == X[row]).all(-1)]]
            is_repeated[row] = len(at_site) > 0 and at_site.all()
        # This is a join count, in which most pairs occur twice.
        rate = (len(rows) - 1) / max(int(self._rows.y.isfinite().sum()) - 1, 1)
        chance = _NEAREST * len(rows) * rate
        do_cluster = neighbours.sum() - chance >= _DEVIATIONS * (2 * chance * (1 - rate)) ** 0.5
        return self._expected & (is_repeated | (do_cluster & (neighbours > 0)))

    @cached_property
    def _beside(self) -> Tensor:
        """``n`` flags for those rows, and the nearest to each."""
        beside = self._in_zone.clone()
        for row in self._in_zone.nonzero().flatten().tolist():
            beside[self._nearest(row)] = True
        return beside

    def _nearest(self, row: int) -> Tensor:
        X, known = self._rows.X, self._rows.y.isfinite().nonzero().squeeze(-1)
        return known[nearest_rows(self._output, X[row], X[known])]


def _rows_of(output: Output) -> RawData:
    """Return every row of an output, with those that its fit set aside."""
    if output.raw is not None:
        return output.raw
    if (data := output.observations) is None:
        return RawData(output.train_X[:0], output.train_X[:0, 0], None, True)
    parts: list[Any] = [data] if output.outliers is None else [data, output.outliers]
    return RawData(torch.cat([p.X for p in parts]), torch.cat([p.y for p in parts]), None, True)
