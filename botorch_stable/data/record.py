"""The record of a run, and the one place that says what a row of results means.

Result
    A finished run with a number for at least one output.
Blank
    An output of a finished run that has no number. It is stored as NaN, as infinity is too.
Failure
    A finished run in which every output is blank.
Late arrival
    A row with a number for a blank of an earlier run. It fills that, and is no run of its own.
Copy
    A row that was told or pasted again, and not measured again. It counts once.
Pending
    A run that was asked for, and has not finished.

``fit_model``, ``StableOptimizer``, ``suggest`` and the Ax strategy each fill a ``Record``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_stable.data.columns import InputColumns
from botorch_stable.data.conversion import as_outcomes, as_variances
from botorch_stable.data.labels import Labels, column_labels, labels_of, matched
from botorch_stable.data.retelling import match


class Budget(NamedTuple):
    """How many evaluations a run has in all, and how many of them are not yet under way."""

    total: int
    left: int


@dataclass(frozen=True, eq=False)
class Record:
    """Every run so far. Its methods return a new record.

    Attributes:
        columns: The inputs.
        X: ``n x d`` settings of the finished runs, in the order in which they were told.
        Y: Their ``n x m`` outcomes, NaN where blank.
        Yvar: Their ``n x m`` noise variances, if those are known.
        pending: ``p x d`` settings of the pending runs.
        output_labels: The names of the outputs, if any table had them.
        unplaced: How many more runs there were, at settings that the columns cannot express.
    """

    columns: InputColumns
    X: Tensor
    Y: Tensor
    Yvar: Tensor | None
    pending: Tensor
    output_labels: Labels = None
    unplaced: int = 0

    @staticmethod
    def empty(columns: InputColumns) -> Record:
        """Return a record of no runs."""
        none = columns.optional_rows(None, "X")
        return Record(columns, none, none.new_empty(0, 1), None, none)

    @property
    def has_result(self) -> Tensor:
        """``n`` flags for the runs with a number for some output."""
        return self.Y.isfinite().any(-1)

    @property
    def is_complete(self) -> Tensor:
        """``n`` flags for the runs with a number for every output."""
        return self.Y.isfinite().all(-1)

    @property
    def fewest_values(self) -> int:
        """How many values the output with the most blanks has."""
        return int(self.Y.isfinite().sum(0).min())

    @property
    def results(self) -> Record:
        """The record without its failures."""
        return self.select(self.has_result)

    @property
    def X_failed(self) -> Tensor:
        """The settings of the failures."""
        return self.X[~self.has_result]

    @property
    def X_incomplete(self) -> Tensor:
        """The settings of the runs with any blank, failures included."""
        return self.X[~self.is_complete]

    @property
    def X_known(self) -> Tensor:
        """The settings of every run, finished or pending."""
        return torch.cat([self.X, self.pending])

    def budget(self, total: int) -> Budget:
        """Count every run against ``total``: with a result, failed, pending or unplaced."""
        return Budget(total, total - len(self.X) - len(self.pending) - self.unplaced)

    def select(self, rows: Tensor | slice) -> Record:
        """Keep some of the finished runs, by their flags or indices."""
        Yvar = None if self.Yvar is None else self.Yvar[rows]
        return replace(self, X=self.X[rows], Y=self.Y[rows], Yvar=Yvar)

    def with_pending(self, X: Tensor) -> Record:
        """Replace the pending runs by those at ``p x d`` settings."""
        return replace(self, pending=X)

    def with_failures(self, X: Tensor) -> Record:
        """Add failures at ``k x d`` settings."""
        return self.with_runs(replace(self, X=X, Y=X.new_full((len(X), 1), torch.nan), Yvar=None))

    def read(self, X: Any, Y: Any, Yvar: Any = None) -> Record:
        """Convert a user's table to a record of those runs alone, in this one's columns.

        Labels are taken from the first table that has them, and later tables are matched by them.
        """
        points = self.columns.loose_rows(X, "X")
        outcomes, noise = matched(X, Y, Yvar, self.output_labels)
        outcomes = as_outcomes(outcomes, points)
        if outcomes.isnan().all():  # A failure may come in any width, and has no noise.
            noise = None
        elif self.has_result.any():
            self._check_like_earlier(outcomes.shape[-1], noise is not None)
        columns = replace(self.columns, labels=self.columns.labels or _labels(X, self.columns.dim))
        return Record(
            columns,
            points,
            outcomes,
            None if noise is None else as_variances(noise, outcomes),
            points[:0],
            self.output_labels
            or (_labels(Y, outcomes.shape[-1]) if outcomes.isfinite().any() else None),
        )

    def with_runs(self, runs: Record) -> Record:
        """Append the finished runs of a record from ``read``."""
        shaped = self if self.has_result.any() else runs

        def stacked(name: str) -> Tensor:
            blank = shaped.Y.new_full((1, shaped.Y.shape[-1]), torch.nan)
            return torch.cat(
                [
                    getattr(part, name) if part.has_result.any() else blank.expand(len(part.X), -1)
                    for part in (self, runs)
                ]
            )

        return replace(
            self,
            columns=runs.columns,
            X=torch.cat([self.X, runs.X]),
            Y=stacked("Y"),
            Yvar=None if shaped.Yvar is None else stacked("Yvar"),
            output_labels=runs.output_labels,
        )

    def told(self, table: Record) -> tuple[Record, Tensor]:
        """Add a table from ``read``, which may hold copies and late arrivals beside new runs.

        Returns:
            The new record, and the indices of its runs that the table added or filled. The added
            ones come last.
        """
        both, n = self.with_runs(table), len(self.X)
        new, late = match(self.X, both.Y[:n], table.X, both.Y[n:], self.pending)
        record = both.select(torch.tensor([*range(n), *(n + row for row in new)], dtype=torch.long))
        for row, run in late:  # select has copied the tensors.
            is_blank = record.Y[run].isnan()
            record.Y[run, is_blank] = both.Y[n + row, is_blank]
            if record.Yvar is not None and both.Yvar is not None:
                record.Yvar[run, is_blank] = both.Yvar[n + row, is_blank]
        touched = sorted({*(run for _, run in late), *range(n, len(record.X))})
        return record, torch.tensor(touched, dtype=torch.long)

    def of_outputs(self, outputs: Sequence[int]) -> Record:
        """Keep only the outputs that count, so that a blank in any other has no effect."""
        if not self.has_result.any():
            return self
        Yvar = None if self.Yvar is None else self.Yvar[:, outputs]
        return replace(self, Y=self.Y[:, outputs], Yvar=Yvar, output_labels=None)

    def _check_like_earlier(self, width: int, has_noise: bool) -> None:
        if width != self.Y.shape[-1]:
            raise ValueError(
                f"Y has {width} outputs, but earlier evaluations have {self.Y.shape[-1]}. "
                "Give every output every time, with NaN for one that is missing."
            )
        if has_noise != (self.Yvar is not None):
            raise ValueError("Give Yvar for every evaluation, or for none.")


def _labels(table: Any, width: int) -> Labels:
    """Return a table's labels, if they name its ``width`` columns."""
    found = column_labels(table) if width == 1 else labels_of(table)
    return found if found and len(found) == width else None
