"""What the user means by stable."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
from torch import Tensor

from botorch_stable.data.labels import column_labels, in_order, labels_of, with_labels
from botorch_stable.tolerance.validation import (
    Offsets,
    checked_coverage,
    checked_offsets,
    checked_output,
    checked_radius,
    checked_relative,
    checked_requirements,
)

Shape = Literal["ball", "box", "normal"]
Side = Literal["both", "down", "up"]
Ends = tuple[float | None, float | None]


@dataclass(frozen=True, init=False)
class StabilitySpec:
    """A requirement: with inputs off by ``radius``, outputs stay steady, or within their limits.

    A point ``x`` is stable if, for every offset ``delta`` in the tolerance region,
    ``|f(x + delta) - f(x)| <= max_change`` and ``lower <= f(x + delta) <= upper``, for each output
    that has such a requirement. The region may reach beyond the search bounds. With a
    ``coverage``, the offset is random, and that share of the offsets must meet them all together.

    Args:
        max_change: The largest acceptable change in the objective, in its own units, or
            ``{output: change}``. A percentage, such as ``"5%"``, is of ``|f(x)|``. It may be
            ``None`` if there are ``limits``.
        radius: How far the inputs can be off, in their own units: one number, or one per input.
            A radius of 0 holds that input exact.
        shape: ``"ball"`` is the ellipsoid with those semi-axes. In a ``"box"``, every input can
            be fully off at once. With ``"normal"``, ``radius`` is each input's standard deviation.
        side: Which changes count: ``"down"`` is only a fall in the output and ``"up"`` only a
            rise, whether the output is maximised or minimised.
        relative: Whether the radius is a fraction of the input's magnitude: one flag, or one
            per input.
        limits: ``{output: (lower, upper)}``, with ``None`` for an open end. Outputs are numbered
            from 0. With a spec that numbers any, the objective is output 0 unless you say which.
        coverage: The share of production that must pass, up to 0.999999. Below 1, the offset is
            uniform over a ball or box, or normal.
        unit_offsets: Recorded offsets over ``radius``. ``from_offsets`` fills this in.

    Example:
        >>> spec = StabilitySpec(max_change=2.0, radius=[1.5, 0.05], relative=[False, True])
        >>> spec.radius
        (1.5, 0.05)
        >>> StabilitySpec(None, 0.5, limits={1: (None, 0.5), 2: (6.4, 7.2)}).limits[2]
        (6.4, 7.2)
    """

    max_change: float | str | Mapping[int, float | str] | None = field(hash=False)
    radius: float | tuple[float, ...]
    shape: Shape
    side: Side
    relative: bool | tuple[bool, ...]
    # Specs that were pickled without the fields below read these defaults.
    limits: Mapping[int, Ends] | None = field(default=None, hash=False)
    coverage: float = 1.0
    unit_offsets: Offsets | None = field(default=None, hash=False, repr=False)

    def __init__(
        self,
        max_change: float | str | Mapping[int, float | str] | None = None,
        radius: float | Sequence[float] | Tensor | np.ndarray | None = None,
        *,
        shape: Shape = "ball",
        side: Side = "both",
        relative: bool | Sequence[bool] = False,
        limits: Mapping[int, Ends] | None = None,
        coverage: float = 1.0,
        unit_offsets: Offsets | None = None,
    ) -> None:
        max_change, limits = checked_requirements(max_change, limits, checked_output)
        if max_change is None and side in ("down", "up"):
            raise ValueError(
                f"side={side!r} is about max_change, which is None. For a limit on one side, give "
                "None for its other end."
            )
        for name, value, options in (("shape", shape, Shape), ("side", side, Side)):
            if value not in get_args(options):
                raise ValueError(f"{name} must be one of {get_args(options)}, but is {value!r}.")
        radii, flags = checked_radius(radius), checked_relative(relative)
        radii = with_labels(radii, labels_of(radius))
        flags = in_order(with_labels(flags, labels_of(relative)), labels_of(radius), "relative")
        flags = with_labels(flags, labels_of(radius) or labels_of(relative))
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
        object.__setattr__(self, "max_change", max_change)
        object.__setattr__(self, "radius", radii)
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "side", side)
        object.__setattr__(self, "relative", flags)
        object.__setattr__(self, "limits", limits)
        object.__setattr__(self, "coverage", checked_coverage(coverage, shape, unit_offsets))
        object.__setattr__(self, "unit_offsets", unit_offsets)

    @staticmethod
    def from_offsets(
        max_change: float | str | Mapping[int, float | str] | None,
        offsets: Any,
        *,
        side: Side = "both",
        relative: bool | Sequence[bool] = False,
        limits: Mapping[int, Ends] | None = None,
        coverage: float = 1.0,
    ) -> StabilitySpec:
        """Take the drift as it was recorded: biased, skewed or correlated.

        The share is of the recorded offsets themselves, so a longer record says more of the tail.
        The spec's ``radius`` is each input's largest offset. The keywords are those of the class.

        Args:
            max_change: As in the class.
            offsets: ``k x d``: how far each input was from its setting, as actual less set. They
                are fractions of the setting where ``relative``. An exact input has zeros.
            side: As in the class.
            relative: As in the class.
            limits: As in the class.
            coverage: The share that must pass: by default, all. 0.99 needs at least 100 offsets.

        Example:
            >>> StabilitySpec.from_offsets(2.0, [[0.5, 0.0], [1.5, 0.0], [-0.2, 0.0]]).radius
            (1.5, 0.0)
        """
        radius, record = checked_offsets(offsets)
        return StabilitySpec(
            max_change,
            with_labels(radius, column_labels(offsets)),
            shape="box",
            side=side,
            relative=relative,
            limits=limits,
            coverage=coverage,
            unit_offsets=record,
        )


def check_spec(spec: object) -> None:
    """Refuse anything but a spec."""
    if not isinstance(spec, StabilitySpec):
        raise TypeError(
            f"spec must be a StabilitySpec(max_change, radius), not {type(spec).__name__}."
        )
