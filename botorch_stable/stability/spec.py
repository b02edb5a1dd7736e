"""What the user means by stable."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from torch import Tensor

from botorch_stable._labels import Labelled, Labels, in_order, labels_of

Shape = Literal["ball", "box"]
Side = Literal["both", "down", "up"]


@dataclass(frozen=True, init=False)
class StabilitySpec:
    """A tolerance: inputs off by ``radius`` may move the output by at most ``max_change``.

    A point ``x`` is stable if ``|f(x + delta) - f(x)| <= max_change`` for every offset ``delta``
    in the tolerance region. The region may reach beyond the search bounds.

    Args:
        max_change: The largest acceptable change in the output, in its own units.
        radius: How far the inputs can be off, in their own units: one number, or one per input.
            A radius of 0 holds that input exact.
        shape: ``"ball"`` is the ellipsoid with those semi-axes. In a ``"box"``, every input can
            be fully off at once.
        side: ``"down"`` counts only a fall in the output and ``"up"`` only a rise, whether the
            output is maximised or minimised.
        relative: Whether the radius is a fraction of the input's magnitude: one flag, or one
            per input.

    Example:
        >>> spec = StabilitySpec(max_change=2.0, radius=[1.5, 0.05], relative=[False, True])
        >>> spec.radius
        (1.5, 0.05)
    """

    max_change: float
    radius: float | tuple[float, ...]
    shape: Shape
    side: Side
    relative: bool | tuple[bool, ...]

    def __init__(
        self,
        max_change: float,
        radius: float | Sequence[float] | Tensor | np.ndarray,
        *,
        shape: Shape = "ball",
        side: Side = "both",
        relative: bool | Sequence[bool] = False,
    ) -> None:
        for name, value, options in (("shape", shape, Shape), ("side", side, Side)):
            if value not in get_args(options):
                raise ValueError(f"{name} must be one of {get_args(options)}, but is {value!r}.")
        radii, flags = _checked_radius(radius), _checked_relative(relative)
        radii = _with_labels(radii, labels_of(radius))
        flags = in_order(_with_labels(flags, labels_of(relative)), labels_of(radius), "relative")
        flags = _with_labels(flags, labels_of(radius) or labels_of(relative))
        if isinstance(radii, tuple) and isinstance(flags, tuple) and len(radii) != len(flags):
            raise ValueError(
                f"radius has {len(radii)} entries, but relative has {len(flags)}. "
                "Give one of each per input."
            )
        if (np.asarray(radii) * np.asarray(flags) >= 1).any():
            warnings.warn(
                f"A relative radius is a fraction, and {radii} lets an input be off by 100% or "
                "more. For 5%, give 0.05.",
                stacklevel=2,
            )
        object.__setattr__(self, "max_change", _checked_max_change(max_change))
        object.__setattr__(self, "radius", radii)
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "side", side)
        object.__setattr__(self, "relative", flags)

    def _in_order(self, labels: Labels) -> StabilitySpec:
        """Lay out a radius and flags that came as a Series, for inputs with these labels."""
        if not (labels_of(self.radius) or labels_of(self.relative)):
            return self
        ordered = copy.copy(self)
        for name in ("radius", "relative"):
            value = in_order(getattr(self, name), labels, name)
            object.__setattr__(ordered, name, tuple(value) if isinstance(value, tuple) else value)
        return ordered


def laid_out(spec: Any, labels: Labels) -> Any:
    """Put a spec in the order of some inputs' labels. Anything else, such as a score, stays."""
    return spec._in_order(labels) if isinstance(spec, StabilitySpec) else spec


def _with_labels(values: Any, labels: Labels) -> Any:
    if labels is None or not isinstance(values, tuple):
        return values
    labelled = Labelled(values)
    labelled.labels = labels
    return labelled


def check_spec(spec: object) -> None:
    """Refuse anything but a spec."""
    if not isinstance(spec, StabilitySpec):
        raise TypeError(
            f"spec must be a StabilitySpec(max_change, radius), not {type(spec).__name__}."
        )


def _as_array(value: object) -> np.ndarray:
    plain = value.tolist() if isinstance(value, Tensor) else value
    try:
        return np.asarray(plain)
    except ValueError:  # Ragged, which the callers refuse by its dtype.
        return np.asarray(plain, dtype=object)


def _checked_max_change(max_change: object) -> float:
    array = _as_array(max_change)
    if array.dtype.kind not in "iuf" or array.size != 1 or not 0 < array.item() < math.inf:
        raise ValueError(f"max_change must be one positive, finite number, but is {max_change!r}.")
    return float(array.item())


def _checked_radius(radius: object) -> float | tuple[float, ...]:
    array = _as_array(radius)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or array.size == 0:
        raise ValueError(
            f"radius must be one number, or one number per input, but is {radius!r}. "
            "For a percentage, give the fraction and set relative=True."
        )
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(f"radius must be finite and not negative, but is {radius!r}.")
    if not array.any():
        raise ValueError(
            "radius is zero for every input, so every point would be stable. "
            "Give a positive radius to at least one input."
        )
    return tuple(map(float, array)) if array.ndim else float(array)


def _checked_relative(relative: object) -> bool | tuple[bool, ...]:
    array = _as_array(relative)
    if array.dtype.kind != "b" or array.ndim > 1:
        raise ValueError(f"relative must be a bool, or one bool per input, but is {relative!r}.")
    return tuple(map(bool, array)) if array.ndim else bool(array)
