"""The geometry of a tolerance region.

A *unit offset* ``u`` has one coordinate for each of the ``k`` inputs that can drift, and lies in
the unit ball or the cube ``[-1, 1]^k``. The offset in the user's units is ``u`` times the radii.
For a normal drift, the radii are as many deviations as must pass, and ``u`` can lie outside.
"""

from __future__ import annotations

from functools import cached_property, lru_cache

import torch
from torch import Tensor

from botorch_stable._tensors import per_input
from botorch_stable.fitting.inputs import categories_cannot_drift
from botorch_stable.gp.output import Output
from botorch_stable.stability.drift import RandomDrift
from botorch_stable.stability.spec import StabilitySpec


class Region:
    """The drift of a spec, laid out for a model with ``dim`` inputs.

    Attributes:
        is_box: Whether it is a box, and not a ball.
        is_random: Whether only a share of the offsets must pass, or only the recorded ones.
        free: The indices of the ``k`` inputs that can drift.
        embedding: ``k x d``, which spreads a unit offset over all the inputs.
    """

    def __init__(self, spec: StabilitySpec, dim: int, device: torch.device) -> None:
        self.is_box, self.is_random, self._spec = spec.shape == "box", spec._is_random, spec
        spec._check_inputs(dim)
        self._radius = spec._reach * per_input(spec.radius, dim, "radius", device)
        self._relative = per_input(spec.relative, dim, "relative", device)
        self._any_relative = bool(self._relative.any())
        self.free: list[int] = self._radius.nonzero().squeeze(-1).tolist()
        self.embedding = torch.eye(dim, dtype=torch.float64, device=device)[self.free]

    @cached_property
    def drift(self) -> RandomDrift:
        """The distribution of the unit offsets. Without a coverage, it is taken to be uniform."""
        return RandomDrift(self._spec, self.free, self._radius.device)

    @staticmethod
    def of(spec: StabilitySpec, output: Output) -> Region:
        """Lay out ``spec`` for an output, refusing a tolerance that makes no sense there."""
        region = _cached_region(spec._in_order(output.labels), output.dim, output.device)
        if drifting := [i for i in output.categorical if i in region.free]:
            raise categories_cannot_drift(drifting)
        return region

    @staticmethod
    def of_a_point(X: Tensor) -> Region:
        """Return a region that holds only its own point, on the scale of ``n x d`` data."""
        sizes = 1e-9 * X.abs().amax(0).clamp_min(1e-100)
        return Region(StabilitySpec(1, sizes), X.shape[-1], X.device)

    def radii(self, X: Tensor) -> Tensor:
        """Return the radius of every input at ``... x d`` points, broadcastable to ``... x d``."""
        if self._any_relative:
            return self._radius * torch.where(self._relative, X.abs(), 1.0)
        return self._radius

    def offsets(self, X: Tensor, U: Tensor) -> Tensor:
        """Map ``... x m x k`` unit offsets at ``... x d`` points to ``... x m x d`` offsets."""
        return self._spread(U) * self._steps(X.unsqueeze(-2))

    def around(self, X: Tensor, U: Tensor) -> Tensor:
        """Return the ``... x m x d`` points that unit offsets lead to."""
        X = X.unsqueeze(-2)
        return torch.addcmul(X, self._spread(U), self._steps(X))

    def _steps(self, X: Tensor) -> Tensor:
        """Return the radii, with the setting's own sign where a record is a fraction of it."""
        if self._any_relative and self._spec.unit_offsets is not None:
            return self._radius * torch.where(self._relative, X, 1.0)
        return self.radii(X)

    def _spread(self, U: Tensor) -> Tensor:
        return U if len(self.free) == len(self._radius) else U @ self.embedding

    def free_part(self, vectors: Tensor) -> Tensor:
        """Keep the ``k`` coordinates of ``... x d`` vectors that can drift."""
        return vectors if len(self.free) == vectors.shape[-1] else vectors @ self.embedding.T

    def project(self, U: Tensor) -> Tensor:
        """Return the nearest unit offsets."""
        if self.is_box:
            return U.clamp(-1, 1)
        return U * (U * U).sum(-1, keepdim=True).clamp_min(1).rsqrt()

    def norm(self, U: Tensor) -> Tensor:
        """Measure offsets in radii: 1 is on the boundary."""
        return U.abs().amax(-1) if self.is_box else U.norm(dim=-1)

    def distance(self, x: Tensor, points: Tensor) -> Tensor:
        """Measure in radii how far ``n x d`` points are from ``x``: infinite if out of reach."""
        gap = points - x
        # Inputs that went through a transform and back differ by rounding.
        same = gap.abs() <= 1e-12 * x.abs()
        return self.norm(torch.where(same, 0.0, gap / self.radii(x)))


@lru_cache(maxsize=64)
def _cached_region(spec: StabilitySpec, dim: int, device: torch.device) -> Region:
    with torch.inference_mode(False):
        return Region(spec, dim, device)
