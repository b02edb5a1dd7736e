"""The record of a run: what was measured, what is awaited and what failed."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from botorch_stable._tensors import as_double, as_rows

# As shares of the bounds' width: the same point, and a pending point with its settings rounded.
_SAME, _ROUNDED = 1e-6, 1e-2


class History:
    """Evaluations inside ``2 x d`` bounds.

    Attributes:
        rows: One for each evaluation: the inputs, the outcome, and its noise variance or NaN.
        pending: Points asked for, and neither told nor abandoned.
        failed: Points whose evaluation raised or gave no number.
    """

    def __init__(self, bounds: Tensor) -> None:
        self._width = bounds[1] - bounds[0]
        self.rows = bounds.new_empty(0, len(self._width) + 2)
        self.pending = self.failed = bounds.new_empty(0, len(self._width))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def Yvar(self) -> Tensor | None:
        """The ``n x 1`` noise variances, if they are known."""
        return None if self.rows[0, -1].isnan() else self.rows[:, -1:].clone()

    def record(self, X: Any, Y: Any, Yvar: Any) -> None:
        """Add evaluations. Those without a finite outcome raise, after the rest are added."""
        X = self.as_points(X)
        y = _as_column(Y, X, "Y")
        noise = torch.full_like(y, torch.nan)
        if Yvar is not None:
            noise = as_double(Yvar, "Yvar", X.device)
            noise = _as_column(noise.expand_as(y) if noise.ndim == 0 else noise, X, "Yvar")
        finite = y.isfinite().squeeze(-1)
        if Yvar is not None and not (noise.isfinite() & (noise >= 0))[finite].all():
            raise _refusal("Yvar must be finite and not negative.", y)
        if len(self) and (self.Yvar is None) != (Yvar is None):
            raise _refusal("Give Yvar for every evaluation, or for none.", y)
        self.rows = torch.cat([self.rows, torch.cat([X, y, noise], -1)[finite]])
        self.release(X)
        if not finite.all():
            self.failed = torch.cat([self.failed, X[~finite]])
            raise ValueError(
                f"The outcome is NaN or infinite at {X[~finite].tolist()}, which was left out. "
                "Every finite outcome was recorded: do not tell those again."
            )

    def release(self, X: Tensor) -> list[list[float]]:
        """Remove the pending point nearest to each row, and return the rows that had none."""
        unknown = []
        for x in X:
            distance = self._distance(x[None], self.pending)[0]
            if (distance <= _ROUNDED).any():
                nearest = int(distance.argmin())
                self.pending = torch.cat([self.pending[:nearest], self.pending[nearest + 1 :]])
            else:
                unknown.append(x.tolist())
        return unknown

    def is_new(self, X: Tensor) -> Tensor:
        """Tell which rows have not been measured, asked for or tried in vain."""
        known = torch.cat([self.rows[:, :-2], self.pending, self.failed])
        return (self._distance(X, known) > _SAME).all(-1)

    def as_points(self, X: Any) -> Tensor:
        """Convert ``n x d`` points, one point, or a flat list of one-dimensional points."""
        dim, points = len(self._width), as_double(X, "X", self._width.device)
        if points.ndim < 2 and (dim == 1 or points.numel() == dim):
            points = points.reshape(-1, dim)
        return as_rows(points, dim, "X")

    def _distance(self, A: Tensor, B: Tensor) -> Tensor:
        return ((A[:, None] - B) / self._width).abs().amax(-1)


def _as_column(values: Any, X: Tensor, name: str) -> Tensor:
    column = as_double(values, name, X.device)
    if column.numel() != len(X) or column.shape[1:] not in ((), (1,)):
        raise _refusal(
            f"{name} has shape {tuple(column.shape)}, but must hold one number for each of the "
            f"{len(X)} points.",
            column,
        )
    return column.reshape(-1, 1)


def _refusal(cause: str, values: Tensor) -> ValueError:
    """Quote the values, which inside ``run`` exist nowhere else."""
    return ValueError(f"{cause} Nothing was recorded of {values.flatten().tolist()}.")
