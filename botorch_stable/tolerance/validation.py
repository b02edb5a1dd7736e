"""Check the arguments of a spec, and reduce them to plain values."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

from botorch_stable._warnings import warn
from botorch_stable.data.amounts import Amount, absolute, as_amount
from botorch_stable.data.cells import as_double

Offsets = tuple[tuple[float, ...], ...]

# Above this coverage, a sample of offsets no longer finds the failures.
_MOST_COVERAGE = 0.999999
# Every verdict asks the model at each recorded offset, so this bounds its time.
_MOST_OFFSETS = 100_000


def _as_array(value: object) -> np.ndarray:
    plain = value.tolist() if isinstance(value, Tensor) else value
    try:
        return np.asarray(plain)
    except ValueError:  # Ragged, which the callers refuse by its dtype.
        return np.asarray(plain, dtype=object)


def checked_requirements(
    max_change: Any, limits: Any, key: Callable[[Any], Any]
) -> tuple[Any, Any]:
    """Reduce ``max_change`` and ``limits`` to plain values. ``key`` checks each output."""
    if hasattr(max_change, "iloc") and max_change.ndim == 1:
        max_change = _from_series(max_change, key)
    if limits is not None and not isinstance(limits, Mapping):
        raise ValueError(f"limits must map each output to (lower, upper), but is {limits!r}.")
    ends = {}
    for output, pair in (limits or {}).items():
        interval = as_interval(pair, f"The limit on output {output!r}")
        ends[key(output)] = tuple(end if math.isfinite(end) else None for end in interval)
    if isinstance(max_change, Mapping):
        max_change = {key(i): _checked_max_change(size) for i, size in max_change.items()} or None
    elif max_change is not None:
        max_change = _checked_max_change(max_change)
    if max_change is None and not ends:
        raise ValueError("The spec requires nothing. Give max_change, or limits, or both.")
    return max_change, ends or None


def _from_series(series: Any, key: Callable[[Any], Any]) -> Any:
    """Read a Series by its index, unless it is one number whose label names no output."""
    if list(series.index) == [0]:
        return series
    try:
        return {key(label): size for label, size in series.items()}
    except ValueError:
        if len(series) != 1:
            raise
    warn(f"max_change is taken to be about the objective, whatever its label, {series.index[0]!r}.")
    return series


def as_interval(pair: Any, name: str) -> tuple[float, float]:
    """Check ``(lower, upper)``, and put infinity for ``None``."""
    try:
        lower, upper = pair
        low = -math.inf if lower is None else float(lower)
        high = math.inf if upper is None else float(upper)
    except (TypeError, ValueError):
        low, high = -math.inf, math.inf
    if not low < high or (math.isinf(low) and math.isinf(high)):
        raise ValueError(
            f"{name} is {pair!r}. Give (lower, upper) with lower < upper and neither NaN, and "
            "None for at most one of them."
        )
    return low, high


def checked_output(output: object) -> int:
    """Refuse anything but the number of an output."""
    if not isinstance(output, Integral) or isinstance(output, bool) or int(output) < 0:
        raise ValueError(
            f"The spec has a requirement on output {output!r}, but outputs are numbered from 0 "
            "up. Give the position of its column in Y."
        )
    return int(output)


def _checked_max_change(max_change: object) -> Amount:
    if isinstance(max_change, str) and (text := as_amount(max_change)) and absolute(text, 1.0):
        return text
    array = _as_array(max_change)
    if array.dtype.kind not in "iuf" or array.size != 1 or not 0 < array.item() < math.inf:
        raise ValueError(
            "max_change must be one positive, finite number or a percentage such as '5%', or map "
            f"outputs to those, but has {max_change!r}."
        )
    return float(array.item())


def checked_radius(radius: object) -> float | tuple[float, ...]:
    """Return one radius, or one for each input."""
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


def checked_relative(relative: object) -> bool | tuple[bool, ...]:
    """Return one flag, or one for each input."""
    array = _as_array(relative)
    if array.dtype.kind != "b" or array.ndim > 1:
        raise ValueError(f"relative must be a bool, or one bool per input, but is {relative!r}.")
    return tuple(map(bool, array)) if array.ndim else bool(array)


def checked_coverage(coverage: object, shape: str, offsets: Offsets | None) -> float:
    """Refuse a share that is none, or that the drift cannot show."""
    array = _as_array(coverage)
    share = float(array.item()) if array.dtype.kind in "iuf" and array.size == 1 else math.nan
    if not 0 < share <= 1:
        is_percentage = 1 < share <= 100 or (isinstance(coverage, str) and "%" in coverage)
        example = share if 1 < share <= 100 else 99
        hint = f" For {example:g}%, give {example / 100:g}." if is_percentage else ""
        raise ValueError(f"coverage must be above 0 and at most 1, but is {coverage!r}.{hint}")
    if shape == "normal" and share == 1:
        raise ValueError(
            "shape='normal' has no largest offset, so no point holds at all of them. Give a "
            "coverage below 1, such as 0.99, or a hard radius with a ball or box."
        )
    if _MOST_COVERAGE < share < 1:
        raise ValueError(
            f"coverage is {share!r}, but the limit is {_MOST_COVERAGE}. For rarer failures, give a "
            "hard radius with coverage=1."
        )
    if offsets is not None and shape != "box":
        raise ValueError(f"Recorded offsets have a shape of their own, so it cannot be {shape!r}.")
    if (
        offsets is not None
        and share < 1
        and len(offsets) < (needed := math.ceil(1 / (1 - share) - 1e-6))
    ):
        raise ValueError(
            f"{len(offsets)} recorded offsets are too few to show a coverage of {share:g}, which "
            f"needs at least {needed}. Record more, or give their deviations with shape='normal'."
        )
    return share


def checked_shares(
    coverage: Any, shape: str, offsets: Offsets | None, key: Callable[[Any], Any]
) -> float | dict[Any, float]:
    """Return one coverage, or one for each output. ``key`` checks each output."""
    if isinstance(coverage, Mapping) and coverage:
        return {key(i): checked_coverage(share, shape, offsets) for i, share in coverage.items()}
    return checked_coverage(coverage, shape, offsets)


def check_each_has_a_share(coverage: Any, required: Collection[Any], *, are_all: bool) -> None:
    """Refuse a coverage by output that lacks one of some ``required`` outputs, or has others."""
    if not isinstance(coverage, Mapping):
        return
    if lacking := [output for output in required if output not in coverage]:
        which = "the objective" if isinstance(lacking[0], tuple) else f"output {lacking[0]!r}"
        raise ValueError(
            f"coverage is by output, but has no share for {which}, which has a requirement. Give "
            "each such output a share, or give one number for all of them together."
        )
    if are_all and (idle := [output for output in coverage if output not in required]):
        raise ValueError(
            f"coverage has a share for output {idle[0]!r}, which has no max_change or limits to "
            "pass. Give it some, or leave it out."
        )


def check_shares_fit(coverage: Any, max_change: Any, limits: Any) -> None:
    """Check a coverage by output, as far as that can be done without knowing the objective."""
    required = [*(max_change if isinstance(max_change, Mapping) else ()), *(limits or ())]
    check_each_has_a_share(coverage, required, are_all=not isinstance(max_change, float | str))


def checked_scatter(
    scatter: Any, limits: Any, coverage: Any, key: Callable[[Any], Any]
) -> dict[Any, Any] | None:
    """Return a positive deviation, or ``"noise"``, for each output that scatters."""
    if scatter is not None and not isinstance(scatter, Mapping):
        raise ValueError(f"scatter must map each output to a deviation, but is {scatter!r}.")
    found: dict[Any, Any] = {}
    for output, given in (scatter or {}).items():
        deviation = "noise" if isinstance(given, str) and given == "noise" else as_amount(given)
        if deviation != "noise" and not isinstance(deviation, float):
            raise ValueError(
                f"The scatter of output {output!r} is {given!r}. Give a standard deviation in the "
                "output's units, or 'noise'."
            )
        if key(output) not in (limits or ()):
            raise ValueError(
                f"Output {output!r} has scatter, but no limits for it to count against. max_change "
                "is about the mean of the parts. Give it limits, or leave it out of scatter."
            )
        if (coverage[key(output)] if isinstance(coverage, Mapping) else coverage) == 1:
            raise ValueError(
                f"The scatter of output {output!r} is normal, so some parts always fail. Give a "
                "coverage below 1, such as 0.99."
            )
        found[key(output)] = deviation
    return {output: deviation for output, deviation in found.items() if deviation} or None


def checked_offsets(offsets: Any) -> tuple[tuple[float, ...], Offsets]:
    """Return the largest of ``k x d`` offsets in each input, and the offsets over those."""
    rows = as_double(offsets, "offsets").cpu()
    if rows.ndim != 2 or not rows.numel():
        raise ValueError(
            f"offsets has shape {tuple(rows.shape)}, but must be k x d: a row for each record, and "
            "a column for each input."
        )
    if bad := (~rows.isfinite()).any(-1).nonzero().flatten().tolist():
        raise ValueError(
            f"offsets has NaN or infinity, first in row {bad[0]}. Leave such rows out."
        )
    if len(rows) > _MOST_OFFSETS:
        raise ValueError(
            f"There are {len(rows):,} offsets, but the limit is {_MOST_OFFSETS:,}. Give a random "
            "sample of them."
        )
    if not (radius := rows.abs().amax(0)).any():
        raise ValueError("Every offset is zero, so every point would be stable. Give some drift.")
    return tuple(radius.tolist()), tuple(map(tuple, (rows / radius.where(radius > 0, 1)).tolist()))
