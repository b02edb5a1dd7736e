"""What the user means by stable."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from scipy.special import ndtri
from torch import Tensor

from botorch_stable._labels import Labels, column_labels, in_order, labels_of, with_labels
from botorch_stable.stability.validation import (
    Record,
    as_interval,
    checked_coverage,
    checked_output,
    checked_radius,
    checked_record,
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
            ``{output: change}``. It may be ``None`` if there are ``limits``.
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

    max_change: float | Mapping[int, float] | None = field(hash=False)
    radius: float | tuple[float, ...]
    shape: Shape
    side: Side
    relative: bool | tuple[bool, ...]
    # Specs that were pickled without the fields below read these defaults.
    limits: Mapping[int, Ends] | None = field(default=None, hash=False)
    coverage: float = 1.0
    unit_offsets: Record | None = field(default=None, hash=False, repr=False)

    def __init__(
        self,
        max_change: float | Mapping[int, float] | None = None,
        radius: float | Sequence[float] | Tensor | np.ndarray | None = None,
        *,
        shape: Shape = "ball",
        side: Side = "both",
        relative: bool | Sequence[bool] = False,
        limits: Mapping[int, Ends] | None = None,
        coverage: float = 1.0,
        unit_offsets: Record | None = None,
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
        max_change: float | Mapping[int, float] | None,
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
        radius, record = checked_record(offsets)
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

    @property
    def _is_random(self) -> bool:
        return self.coverage < 1 or self.unit_offsets is not None

    @property
    def _reach(self) -> float:
        """In radii: how far along one input the offsets that must pass extend."""
        return max(float(ndtri((1 + self.coverage) / 2)), 1.0) if self.shape == "normal" else 1.0

    @property
    def _farthest(self) -> float:
        """In radii: where a normal is cut off, with a thousandth of the allowed failures beyond."""
        return -float(ndtri((1 - self.coverage) / 1000)) if self.shape == "normal" else 1.0

    @property
    def _numbered(self) -> list[int]:
        """The outputs that the spec gives by their numbers."""
        changes = self.max_change if isinstance(self.max_change, Mapping) else ()
        return sorted({*changes, *(self.limits or ())})

    def _change_of(self, output: object, objective: object) -> float | None:
        """Return the ``max_change`` of one output, if it has one."""
        if isinstance(self.max_change, Mapping):
            return self.max_change.get(output)  # type: ignore[call-overload]
        return self.max_change if output == objective else None

    def _limits_of(self, output: object) -> tuple[float, float] | None:
        """Return the limits of one output, if it has any, with infinity for an open end."""
        ends = (self.limits or {}).get(output)  # type: ignore[call-overload]
        return ends and as_interval(ends, "")

    def _with_radius_times(self, factors: Tensor) -> StabilitySpec:
        """Scale the drift of all the inputs by one factor, or of each by its own."""
        radius = factors.cpu() * torch.tensor(self.radius, dtype=torch.float64)
        with warnings.catch_warnings(action="ignore"):  # That a relative radius has passed 100%.
            return replace(self, radius=radius)  # type: ignore[arg-type]

    def _with_max_change_times(self, factor: float) -> StabilitySpec:
        """Scale the change that each output may have."""
        change = self.max_change
        if change is None:
            raise ValueError("The spec has no max_change to vary. Pass vary='radius'.")
        if isinstance(change, Mapping):
            return replace(self, max_change={i: factor * size for i, size in change.items()})
        return replace(self, max_change=factor * change)

    def _check_inputs(self, count: int) -> None:
        """Refuse a record of the wrong width."""
        if self.unit_offsets is not None and (width := len(self.unit_offsets[0])) != count:
            raise ValueError(
                f"offsets has {width} columns, but there are {count} inputs. Give a column for "
                "each input, with zeros for one that is exact."
            )

    def _check_outputs(self, count: int) -> None:
        """Refuse a requirement on an output beyond the first ``count``."""
        if unknown := [output for output in self._numbered if output >= count]:
            raise ValueError(
                f"The spec has a requirement on output {unknown[0]}, but the outputs are numbered "
                f"from 0 to {count - 1}. Give a column of Y for each output."
            )

    def _in_order(self, labels: Labels) -> StabilitySpec:
        """Lay out a radius and flags that came as a Series, for inputs with these labels."""
        if not (labels_of(self.radius) or labels_of(self.relative)):
            return self
        ordered = copy.copy(self)
        for name in ("radius", "relative"):
            value = in_order(getattr(self, name), labels, name)
            object.__setattr__(ordered, name, tuple(value) if isinstance(value, tuple) else value)
        if self.unit_offsets is not None and (own := labels_of(self.radius)):
            columns = in_order(with_labels((*range(len(own)),), own), labels, "offsets")
            record = tuple(tuple(row[i] for i in columns) for row in self.unit_offsets)
            object.__setattr__(ordered, "unit_offsets", record)
        return ordered


def laid_out(spec: Any, labels: Labels) -> Any:
    """Put a spec in the order of some inputs' labels. Anything else, such as a score, stays."""
    return spec._in_order(labels) if isinstance(spec, StabilitySpec) else spec


def check_spec(spec: object) -> None:
    """Refuse anything but a spec."""
    if not isinstance(spec, StabilitySpec):
        raise TypeError(
            f"spec must be a StabilitySpec(max_change, radius), not {type(spec).__name__}."
        )


def only_change(spec: StabilitySpec, user: str) -> float:
    """Return ``max_change``, for a part of the paper that defines nothing else."""
    check_spec(spec)
    if not isinstance(spec.max_change, float) or spec.limits:
        raise UnsupportedError(
            f"{user} bounds the change in one output, so it cannot honour limits, or max_change "
            "by output. Give one number, or use VariationScore."
        )
    if spec._is_random:
        raise UnsupportedError(
            f"{user} is about every offset in a ball or box, so it cannot honour a coverage, or "
            "recorded offsets. Use VariationScore."
        )
    return spec.max_change
