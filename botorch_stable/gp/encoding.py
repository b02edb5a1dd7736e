"""How the default model sees inputs that stay in the user's units."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import torch
from botorch.models.transforms.input import InputTransform
from torch import Tensor

from botorch_stable._tensors import nearest_level

# As a share of an input's lower bound: below this, a soft logarithm is linear.
_SOFT = 0.1


class InputEncoding(InputTransform):
    """Map inputs into the unit cube: linearly, by their logarithm, or one-hot for categories.

    Args:
        bounds: ``2 x d``, with some width in every input.
        log_dims: The inputs that the user put on a log scale.
        categories: The ascending values of each categorical input.
        soft_log_dims: The inputs that a fit put on one. They take ``asinh(x / s)``, which is a
            logarithm inside the bounds, and stays finite where a region reaches zero.
    """

    transform_on_train = transform_on_eval = transform_on_fantasize = True
    soft_log_dims: tuple[int, ...] = ()

    def __init__(
        self,
        bounds: Tensor,
        log_dims: Sequence[int],
        categories: Mapping[int, Tensor],
        soft_log_dims: Sequence[int] = (),
    ) -> None:
        super().__init__()
        self.ends: list[list[float]] = bounds.T.tolist()
        self.log_dims, self.soft_log_dims = tuple(log_dims), tuple(soft_log_dims)
        self.categories = {index: values.tolist() for index, values in categories.items()}
        # Two categories are as far apart on a line, which keeps the transform affine.
        self._one_hot = [index for index, values in categories.items() if len(values) > 2]

    @property
    def is_affine(self) -> bool:
        """Whether it only shifts and scales each input."""
        return not (self.log_dims or self.soft_log_dims or self._one_hot)

    def transform(self, X: Tensor) -> Tensor:
        """Map ``... x d`` points to their features."""
        return torch.cat([self._encode(i, x) for i, x in enumerate(X.split(1, -1))], -1)

    def _encode(self, index: int, x: Tensor) -> Tensor:
        if index in self._one_hot:
            levels = x.new_tensor(self.categories[index])
            return torch.eye(len(levels)).to(x)[nearest_level(x[..., 0], levels)]
        low, high = self.ends[index]
        if index in self.log_dims:
            return (x / low).log() / x.new_tensor(high / low).log()
        if index in self.soft_log_dims:
            soft = _SOFT * low
            x, low, high = (x / soft).asinh(), math.asinh(low / soft), math.asinh(high / soft)
        return (x - low) / (high - low)
