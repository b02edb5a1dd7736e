"""The scales of a model's inputs, checked against the data and the tolerance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from botorch.models.transforms.input import InputTransform, Normalize
from torch import Tensor

from botorch_stable._labels import Labels
from botorch_stable._tensors import nearest_level, per_input
from botorch_stable.gp.encoding import InputEncoding

# The share of a log input's value that a radius may take. The rest leaves room for the finite
# differences at the edge of a region.
LOG_REACH = 0.99


@runtime_checkable
class Tolerance(Protocol):
    """What a fit needs to know of a ``StabilitySpec``, which belongs to a higher layer."""

    @property
    def radius(self) -> float | tuple[float, ...]: ...  # noqa: D102
    @property
    def relative(self) -> bool | tuple[bool, ...]: ...  # noqa: D102
    @property
    def shape(self) -> str: ...  # noqa: D102
    @property
    def unit_offsets(self) -> tuple[tuple[float, ...], ...] | None: ...  # noqa: D102
    @property
    def _farthest(self) -> float: ...
    def _check_inputs(self, count: int) -> None: ...
    def _in_order(self, labels: Labels) -> Tolerance: ...
    def _change_of(self, output: object, objective: object) -> float | None: ...
    def _limits_of(self, output: object) -> tuple[float, float] | None: ...
    def _check_outputs(self, count: int) -> None: ...


@dataclass(frozen=True, eq=False)
class Inputs:
    """The inputs of a model, and how far they drift. Building one checks that these agree.

    Attributes:
        bounds: ``2 x d``.
        log_dims: The inputs that are modelled by their logarithm.
        categories: The ascending values of each categorical input.
        spec: The tolerance.
        are_exact: Whether the measurements were made where the data say, without that drift.
    """

    bounds: Tensor
    log_dims: Sequence[int]
    categories: Mapping[int, Tensor]
    spec: Tolerance
    are_exact: bool = True

    def __post_init__(self) -> None:
        self.spec._check_inputs(self.bounds.shape[-1])
        radii = self.radii(self.bounds.abs().amax(0))
        if drifting := [index for index in self.categories if radii[index] > 0]:
            raise categories_cannot_drift(drifting)
        lowest = self.bounds[0]
        for index in self.log_dims:
            if self.spec._farthest * self.radii(lowest)[index] >= LOG_REACH * lowest[index]:
                raise ValueError(
                    f"Input {index} is on a log scale from {lowest[index]:g}, where its radius "
                    "reaches zero or comes within 1% of it. Give it a smaller radius, or a "
                    "fraction with relative=True, or leave it out of log_dims."
                )

    def radii(self, X: Tensor) -> Tensor:
        """Return the radius of every input at ``... x d`` points."""
        dim, spec = X.shape[-1], self.spec
        radius = per_input(spec.radius, dim, "radius", X.device)
        return radius * torch.where(per_input(spec.relative, dim, "relative", X.device), X.abs(), 1)

    def steps(self, X: Tensor) -> Tensor:
        """Return the same, with the setting's own sign where a record is a fraction of it."""
        if self.spec.unit_offsets is None:
            return self.radii(X)
        relative = per_input(self.spec.relative, X.shape[-1], "relative", X.device)
        return self.radii(X) * torch.where(relative, X.sign(), 1)

    def check(self, X: Tensor) -> None:
        """Refuse ``n x d`` points that the model could not place."""
        for index in self.log_dims:
            if len(X) and X[:, index].min() <= 0:
                raise ValueError(
                    f"Input {index} is in log_dims, so it must be positive, but a point has "
                    f"{X[:, index].min():g}. Leave out that point, or use a linear scale."
                )
        for index, values in self.categories.items():
            known = X[:, index].isclose(values[nearest_level(X[:, index], values)], 1e-6, 0)
            if not known.all():
                raise ValueError(
                    f"Input {index} has the categories {values.tolist()}, but a point has "
                    f"{X[~known, index][0]:g}. Add that value to cat_dims, or correct the point."
                )

    @property
    def encoding(self) -> InputEncoding:
        """A new map to the unit cube."""
        bounds = self.bounds.clone()
        for index, values in self.categories.items():
            bounds[:, index] = values[[0, -1]]
        return InputEncoding(with_some_width(bounds), self.log_dims, self.categories)

    def transform(self) -> InputTransform:
        """Return the same map, as BoTorch's own class where that can express it."""
        if self.log_dims or self.categories:
            return self.encoding
        return Normalize(self.bounds.shape[-1], bounds=with_some_width(self.bounds))


def with_some_width(bounds: Tensor) -> Tensor:
    """Widen ``2 x d`` bounds where an input never varies."""
    low, high = bounds
    return torch.stack([low, high.where(high > low, low + low.abs().where(low != 0, 1))])


def categories_cannot_drift(inputs: list[int]) -> ValueError:
    """Return the error for a radius on categorical inputs."""
    return ValueError(
        f"Inputs {inputs} are categorical, so they cannot be off by a radius. "
        "Give one radius per input, with 0 for those."
    )
