"""The scales of a model's inputs, checked against the data and the tolerance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from botorch.models.transforms.input import InputTransform, Normalize
from torch import Tensor

from botorch_stable._tensors import nearest_level, per_input
from botorch_stable.gp.encoding import InputEncoding

# The share of a log input's value that a radius may take. The rest leaves room for the finite
# differences at the edge of a region.
LOG_REACH = 0.99


@runtime_checkable
class Tolerance(Protocol):
    """What a fit needs to know of a ``StabilitySpec``, which belongs to a higher layer."""

    @property
    def max_change(self) -> float: ...  # noqa: D102
    @property
    def radius(self) -> float | tuple[float, ...]: ...  # noqa: D102
    @property
    def relative(self) -> bool | tuple[bool, ...]: ...  # noqa: D102
    @property
    def shape(self) -> str: ...  # noqa: D102


@dataclass(frozen=True, eq=False)
class Inputs:
    """The inputs of a model, and how far they drift. Building one checks that these agree.

    Attributes:
        bounds: ``2 x d``.
        log_dims: The inputs that are modelled by their logarithm.
        categories: The ascending values of each categorical input.
        spec: The tolerance.
    """

    bounds: Tensor
    log_dims: Sequence[int]
    categories: Mapping[int, Tensor]
    spec: Tolerance

    def __post_init__(self) -> None:
        radii = self.radii(self.bounds.abs().amax(0))
        if drifting := [index for index in self.categories if radii[index] > 0]:
            raise categories_cannot_drift(drifting)
        lowest = self.bounds[0]
        for index in self.log_dims:
            if self.radii(lowest)[index] >= LOG_REACH * lowest[index]:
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

    def transform(self) -> InputTransform:
        """Return a new map to the unit cube. An input that never varies gets some width."""
        low, high = self.bounds.clone()
        for index, values in self.categories.items():
            low[index], high[index] = values[0], values[-1]
        bounds = torch.stack([low, high.where(high > low, low + low.abs().where(low != 0, 1))])
        if self.log_dims or self.categories:
            return InputEncoding(bounds, self.log_dims, self.categories)
        return Normalize(len(low), bounds=bounds)


def categories_cannot_drift(inputs: list[int]) -> ValueError:
    """Return the error for a radius on categorical inputs."""
    return ValueError(
        f"Inputs {inputs} are categorical, so they cannot be off by a radius. "
        "Give one radius per input, with 0 for those."
    )
