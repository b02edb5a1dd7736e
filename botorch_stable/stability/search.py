"""Search a whole tolerance region for the worst case of each posterior draw.

The draws are first made jointly on a dense design. A pivoted Cholesky factorisation picks the
*anchors* that determine the rest, which extends each draw to a function on the whole region. Each
function is then climbed from its best design points.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from botorch_stable._tensors import normal_draws
from botorch_stable.gp.process import Paths, Process
from botorch_stable.stability.criterion import Criterion
from botorch_stable.stability.designs import dense_design
from botorch_stable.stability.doubt import Widening
from botorch_stable.stability.region import Region

_DESIGN_SIZES = {1: 64, 2: 160, 3: 320}
_DESIGN_SIZE, _LARGEST_DESIGN = 512, 1280
# On a peak, every corner of a box is a local worst case, which no gradient leads away from. The
# design has this many: all of them up to ten inputs. Beyond, they are flipped as well.
_CORNERS = 1152
_FLIP_STARTS, _SWEEPS = 2, 2
# Anchors are added until they leave this share of the largest increment's variance.
_UNEXPLAINED = 1e-4


@dataclass(frozen=True)
class _Tracks:
    """Climbs in progress: for each, a unit offset, and the signed value of ``g`` there."""

    U: Tensor
    height: Tensor


class RegionDraws:
    """``count`` posterior draws of one process over the tolerance region of the point ``x``.

    Attributes:
        U: ``m x k`` unit offsets: zero, the design, and the extremes of the posterior mean.
        excess: ``S x m``, the criterion's excess at those offsets.
    """

    def __init__(
        self,
        process: Process,
        region: Region,
        criterion: Criterion,
        x: Tensor,
        count: int,
        widening: Widening | None = None,
    ) -> None:
        self._process, self._region, self._criterion, self._x = process, region, criterion, x
        size = _DESIGN_SIZES.get(len(region.free), _DESIGN_SIZE)
        mean, factor, pivots = self._factorise(size)
        if len(pivots) > 0.9 * len(mean):  # A rough kernel, or a region many lengthscales wide.
            mean, factor, pivots = self._factorise(min(3 * size, _LARGEST_DESIGN))
        # Rounding the dimension up keeps the cache of draws small.
        self._normals = normal_draws(count, 2 ** len(pivots).bit_length(), x.device)[: len(pivots)]
        self._anchors, self._anchor_factor = region.around(x, self.U[pivots]), factor[pivots]
        self._roughness = x.new_zeros(count)
        self._draw(mean, factor)
        if widening is not None:
            passing = float((self.worst_on_design() <= criterion.limit).double().mean())
            stretch, self._roughness = widening.given(passing)
            self._normals = self._normals * stretch
            self._draw(mean, factor)

    def least_known(self) -> Tensor:
        """Return the unit offsets, by falling variance of the change in the output."""
        return self.U[(self._values - self._values[:, :1]).var(0).argsort(descending=True)]

    def worst_on_design(self) -> Tensor:
        """Return a lower bound on each draw's worst excess, which costs nothing more."""
        return self.excess.amax(-1) + self._roughness

    def worst(self, up_to: float = torch.inf) -> Tensor:
        """Return each draw's worst excess. Draws already past ``up_to`` keep their lower bound."""
        worst = self.worst_on_design()
        if (rows := (worst <= up_to).nonzero().squeeze(-1)).numel():
            worst[rows] = torch.maximum(worst[rows], self._climbed(rows) + self._roughness[rows])
        return worst

    def _draw(self, mean: Tensor, factor: Tensor) -> None:
        self._g = mean + self._normals.T @ factor.T
        self._values = self._process.output(self._g)
        self.excess = self._criterion.excess(self._values, self._values[:, :1])

    def _factorise(self, size: int) -> tuple[Tensor, Tensor, Tensor]:
        region, x = self._region, self._x
        design = dense_design(len(region.free), region.is_box, size, x.device, _CORNERS)
        self.U = torch.cat([torch.zeros_like(design[:1]), design, self._extremes_of_mean(design)])
        mean, covariance = self._process.joint(region.around(x, self.U))
        increments = covariance.diagonal() - 2 * covariance[0] + covariance[0, 0]
        tolerance = max(_UNEXPLAINED * float(increments.max()), 10 * self._process.rounding)
        covariance.diagonal().add_(self._process.rounding)
        packed, order, rank, _ = dpstrf(covariance.cpu().numpy(), tol=tolerance, lower=1)
        order = torch.as_tensor(order - 1, dtype=torch.long, device=x.device)
        factor = mean.new_empty(len(mean), rank)
        factor[order] = torch.as_tensor(packed[:, :rank], device=x.device).tril()
        return mean, factor, order[:rank]

    def _extremes_of_mean(self, design: Tensor) -> Tensor:
        """Climb the posterior mean from its best few design points, to convergence."""
        mean = self._process.marginal(self._region.around(self._x, design))[0]
        starts = torch.cat([(sign * mean).topk(4).indices for sign in self._criterion.signs])
        signs = mean.new_tensor(self._criterion.signs).repeat_interleave(4)
        paths = self._process.mean_paths(self._x.expand(len(starts), -1))
        return self._climb(paths, design[starts], signs, steps=4 + 2 * min(design.shape[-1], 8)).U

    def _climbed(self, rows: Tensor) -> Tensor:
        """Climb each draw briefly from several starts, and then further from the best of them."""
        g, k = self._g[rows], self.U.shape[-1]
        weights = torch.linalg.solve_triangular(
            self._anchor_factor.T, self._normals[:, rows], upper=True
        ).T
        level = self._process.output(g[:, 0])
        signs = [g.new_full((len(g),), sign) for sign in self._criterion.signs]
        starts = [self.U[(sign[:, None] * g).argmax(-1)] for sign in signs]
        if k > 2:  # On a peak, the opposite offset is a rival that a sparse design cannot rank.
            best = self.excess[rows].argmax(-1, keepdim=True)
            rises = g.gather(-1, best).squeeze(-1) > g[:, 0]
            signs.append(torch.where(rises, 1, -1).to(g) if len(signs) == 2 else signs[0])
            starts.append(-self.U[best.squeeze(-1)])
        paths = self._process.paths(self._anchors, weights)

        def excess(tracks: _Tracks, sign: Tensor) -> Tensor:
            return self._criterion.along(sign, self._process.output(sign * tracks.height), level)

        tracks = [self._climb(paths, U, s, steps=2) for U, s in zip(starts, signs, strict=True)]
        worst, winner = torch.stack(list(map(excess, tracks, signs))).max(0)
        if k > 2:
            each = torch.arange(len(g), device=g.device)
            U, sign = (
                torch.stack([t.U for t in tracks])[winner, each],
                torch.stack(signs)[winner, each],
            )
            worst = excess(self._climb(paths, U, sign, steps=min(k, 8)), sign)
        if self._region.is_box and 2**k > _CORNERS:
            for sign in signs[: len(self._criterion.signs)]:
                for column in (sign[:, None] * g).topk(_FLIP_STARTS).indices.T:
                    worst = worst.maximum(excess(self._flip(paths, self.U[column], sign), sign))
        return worst

    def _flip(self, paths: Paths, U: Tensor, signs: Tensor) -> _Tracks:
        """Maximise ``signs * g`` over the corners of a box, turning over one input at a time."""
        U = torch.where(U < 0, -1, 1).to(U)
        height = signs * paths(self._region.around(self._x, U))[0]
        for turn in (1 - 2 * torch.eye(U.shape[-1]).to(U)).repeat(_SWEEPS, 1):
            trial = signs * paths(self._region.around(self._x, U * turn))[0]
            U, height = torch.where((trial > height)[:, None], U * turn, U), height.maximum(trial)
        return _Tracks(U, height)

    def _climb(self, paths: Paths, U: Tensor, signs: Tensor, steps: int) -> _Tracks:
        """Maximise ``signs * g`` by projected gradient steps of Barzilai-Borwein length."""
        region, radii = self._region, self._region.radii(self._x)

        def look(U: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            value, gradient = paths(region.around(self._x, U))
            gradient = signs[:, None] * region.free_part(gradient * radii)
            return signs * value, gradient, _feasible_part(region, U, gradient)

        height, gradient, direction = look(U)
        best = _Tracks(U, height)
        reach = U.shape[-1] ** 0.5 if region.is_box else 1.0
        # A first step as short as the design's gaps measures the curvature of a nearby summit.
        gap = min(2 * _DESIGN_SIZES.get(U.shape[-1], _DESIGN_SIZE) ** (-1 / U.shape[-1]), 1)
        length = gap * reach / (gradient.norm(dim=-1, keepdim=True) + 1e-300)
        for _ in range(steps):
            move = region.project(U + length * direction) - U
            U, previous = U + move, direction
            height, _, direction = look(U)
            better = height > best.height
            best = _Tracks(torch.where(better[:, None], U, best.U), height.maximum(best.height))
            bend = (move * (previous - direction)).sum(-1, keepdim=True).clamp_min(1e-300)
            longest = 2 * reach / (direction.norm(dim=-1, keepdim=True) + 1e-300)
            length = torch.minimum(move.square().sum(-1, keepdim=True) / bend, longest)
        return best


def _feasible_part(region: Region, U: Tensor, gradient: Tensor) -> Tensor:
    """Drop the part of the gradient that pushes against the boundary."""
    if region.is_box:
        return torch.where((U.abs() > 1 - 1e-9) & (U * gradient > 0), 0.0, gradient)
    on_boundary = U.norm(dim=-1, keepdim=True) > 1 - 1e-9
    return gradient - on_boundary * (U * gradient).sum(-1, keepdim=True).clamp_min(0) * U
