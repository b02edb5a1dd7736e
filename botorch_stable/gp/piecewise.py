"""A process with a jump: one smooth piece on each side of a boundary."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from botorch_stable.gp.process import Paths, Process


class PiecewiseProcess(Process):
    """Two independent processes, each on its own side of where the boundary most likely is.

    That the boundary may be elsewhere is for a verdict to allow for.

    Args:
        pieces: For where the boundary's mean is positive, and for where it is not.
        boundary: The latent process whose sign tells the sides apart.
    """

    boundary: Process

    def __init__(self, pieces: tuple[Process, Process], boundary: Process) -> None:
        self._pieces, self.boundary = pieces, boundary
        self.variance = min(piece.variance for piece in pieces)
        self.sharpness = pieces[0].sharpness.maximum(pieces[1].sharpness)
        self.size = boundary.size

    @property
    def pieces(self) -> tuple[Process, ...]:
        """The process on each side."""
        return self._pieces

    def sides(self, X: Tensor) -> Iterator[tuple[Process, Tensor]]:
        """Yield each piece that holds some of ``... x d`` points, with its ``...`` flags."""
        with torch.no_grad():
            first = (self.boundary.marginal(X.flatten(0, -2))[0] > 0).view(X.shape[:-1])
        if first.any() or not first.numel():
            yield self.pieces[0], first
        if not first.all():
            yield self.pieces[1], ~first

    def marginal(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Map ``N x d`` points to their ``N`` means and ``N`` positive variances."""
        parts = [torch.stack(piece.marginal(X)) * held for piece, held in self.sides(X)]
        mean, variance = _total(parts)
        return mean, variance

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Map ``... x q x d`` points to a ``... x q`` mean and a ``... x q x q`` covariance."""
        means, covariances = [], []
        for piece, held in self.sides(X):
            mean, covariance = piece.joint(X)
            means.append(mean * held)
            covariances.append(covariance * (held.unsqueeze(-1) & held.unsqueeze(-2)))
        return _total(means), _total(covariances)

    def covariance_with(self, anchors: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the map from ``N x d`` points to their ``N x m`` covariance with ``anchors``."""
        own = self._held(anchors)
        maps = {piece: piece.covariance_with(anchors) for piece in self.pieces}
        return lambda X: _total(
            [maps[piece](X) * (held[:, None] & own[piece]) for piece, held in self.sides(X)]
        )

    def slope(self, X: Tensor, radius: Tensor) -> Tensor:
        """Return ``radius`` times the gradient of each point's own piece."""
        return _total([p.slope(X, radius) * held.unsqueeze(-1) for p, held in self.sides(X)])

    def paths(self, anchors: Tensor, weights: Tensor) -> Paths:
        """Return paths that follow the piece which each point is in."""
        own = self._held(anchors)
        paths = {piece: piece.paths(anchors, weights * own[piece]) for piece in self.pieces}

        def evaluate(X: Tensor) -> tuple[Tensor, Tensor]:
            parts = [(paths[piece](X), held) for piece, held in self.sides(X)]
            return (
                _total([values * held for (values, _), held in parts]),
                _total([gradients * held[:, None] for (_, gradients), held in parts]),
            )

        return evaluate

    def wrong_side_variance(self, X: Tensor) -> Tensor:
        """Map ``N x d`` points to the squared error to expect of a misplaced boundary."""
        mean, variance = self.boundary.marginal(X)
        first, second = (self.output(piece.marginal(X)[0]) for piece in self.pieces)
        return torch.special.ndtr(-mean.abs() / variance.sqrt()) * (first - second).square()

    def _held(self, X: Tensor) -> dict[Process, Tensor]:
        none = X.new_zeros(len(X), dtype=torch.bool)
        return dict.fromkeys(self.pieces, none) | dict(self.sides(X))


def _total(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else parts[0] + parts[1]
