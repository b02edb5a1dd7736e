"""The record of a run: what was measured, what is awaited and what failed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from botorch_stable._labels import Labels, column_labels, in_order, labels_of
from botorch_stable._tensors import as_double, as_rows
from botorch_stable.fitting.model import as_outcomes, as_variances
from botorch_stable.loop.rounding import is_rounding_of
from botorch_stable.space.search_space import SearchSpace

# As a share of the bounds' width: a pending point, as it was really set.
_ROUNDED = 1e-2


@dataclass
class History:
    """Evaluations so far.

    Attributes:
        X: ``n x d`` points that gave a result.
        Y: Their ``n x m`` outcomes, NaN where an output is missing.
        Yvar: Their noise variances, if those are known.
        pending: Points asked for, and neither told nor abandoned.
        failed: Points whose evaluation raised, or gave no number at all.
        rounded: Told points that settled a pending one without being equal to it.
        input_labels: The names of the inputs, from the first pandas object that had any.
        output_labels: Those of the outputs, likewise.
    """

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None
    pending: Tensor
    failed: Tensor
    rounded: Tensor
    input_labels: Labels = None
    output_labels: Labels = None

    @staticmethod
    def empty(bounds: Tensor, labels: Labels) -> History:
        """Start a record for ``2 x d`` bounds."""
        none = bounds.new_empty(0, bounds.shape[-1])
        return History(none, bounds.new_empty(0, 1), None, none, none, none, labels)

    @property
    def complete(self) -> Tensor:
        """Which of the ``n`` rows have every output."""
        return self.Y.isfinite().all(-1)

    @property
    def known(self) -> Tensor:
        """Every point that was measured, asked for or tried in vain."""
        return torch.cat([self.X, self.pending, self.failed])

    def as_points(self, X: Any) -> Tensor:
        """Convert ``n x d`` points, one point, or a flat list of one-dimensional points."""
        dim = self.X.shape[-1]
        if dim > 1 or column_labels(X):  # With one input, a Series is a column.
            X = in_order(X, self.input_labels, "X")
        points = as_double(X, "X", self.X.device)
        if points.ndim < 2 and (dim == 1 or points.numel() == dim):
            points = points.reshape(-1, dim)
        return as_rows(points, dim, "X")

    def as_results(self, X: Tensor, Y: Any, Yvar: Any) -> tuple[Tensor, Tensor | None]:
        """Convert the outcomes at ``n x d`` points, refusing any that do not fit the record."""
        Y = as_outcomes(Y, X)
        if Y.isnan().all():  # A failure may come in any width, and has no noise.
            return Y, None
        if len(self.X) and Y.shape[-1] != self.Y.shape[-1]:
            raise ValueError(
                f"Y has {Y.shape[-1]} outputs, but earlier evaluations have {self.Y.shape[-1]}. "
                "Give every output every time, with NaN for one that is missing."
            )
        if len(self.X) and (self.Yvar is None) != (Yvar is None):
            raise ValueError("Give Yvar for every evaluation, or for none.")
        return Y, None if Yvar is None else as_variances(Yvar, Y)

    def record(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> None:
        """Add converted evaluations."""
        kept = Y.isfinite().any(-1)
        self.failed = torch.cat([self.failed, X[~kept]])
        if not kept.any():
            return
        self.Y = torch.cat([self.Y.reshape(len(self.X), Y.shape[-1]), Y[kept]])
        self.X = torch.cat([self.X, X[kept]])
        if Yvar is not None:
            self.Yvar = Yvar[kept] if self.Yvar is None else torch.cat([self.Yvar, Yvar[kept]])

    def learn_labels(self, X: Any, Y: Any) -> None:
        """Remember the labels of what was just recorded, if they are the first."""

        def labels(value: Any, width: int) -> Labels:
            found = column_labels(value) if width == 1 else labels_of(value)
            return found if found and len(found) == width else None

        self.input_labels = self.input_labels or labels(X, self.X.shape[-1])
        self.output_labels = self.output_labels or labels(Y, self.Y.shape[-1])

    def release(
        self, X: Tensor, space: SearchSpace, *, are_told: bool = False
    ) -> list[list[float]]:
        """Remove the pending point nearest to each row, and return the rows that had none."""
        if not len(self.pending):
            return X.tolist()
        unknown = []
        for x in X:
            if (near := is_rounding_of(x[None], self.pending, space, _ROUNDED)[0]).any():
                distance = space.gaps(x[None], self.pending)[0].abs().amax(-1)
                nearest = int(distance.where(near, torch.inf).argmin())
                if are_told and distance[nearest] > 1e-6:
                    self.rounded = torch.cat([self.rounded, x[None]])
                self.pending = torch.cat([self.pending[:nearest], self.pending[nearest + 1 :]])
            else:
                unknown.append(x.tolist())
        return unknown
