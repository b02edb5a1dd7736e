"""What a tolerance costs, which input is to blame, and how much more drift a point could take."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_stable._labels import in_order, labels_of
from botorch_stable._tensors import as_double
from botorch_stable.fitting.inputs import LOG_REACH
from botorch_stable.gp.output import Output
from botorch_stable.gp.reader import read
from botorch_stable.optim.recommendation import recommend
from botorch_stable.stability.assessment import assess, requirements_for
from botorch_stable.stability.criterion import objective_of
from botorch_stable.stability.region import Region
from botorch_stable.stability.requirement import CONFIDENCE, joint_probability
from botorch_stable.stability.spec import StabilitySpec, check_spec

__all__ = ["change_shares", "drift_margin", "price_of_stability"]

_FACTORS = (0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0)
# A margin is found to this share of itself, and counts as 0 below the second.
_PRECISION, _LEAST = 0.01, 1e-3


@dataclass(frozen=True)
class Price:
    """The recommendation under each of ``k`` tolerances.

    Attributes:
        spec: The tolerance that was scaled.
        vary: Which of its numbers.
        factors: The ``k`` multiples of it.
        x: ``k x d`` best stable points, NaN where none reaches the confidence.
        value: Their ``k`` values, NaN likewise.
    """

    spec: StabilitySpec
    vary: str
    factors: Tensor
    x: Tensor
    value: Tensor


def price_of_stability(
    model: Model,
    spec: StabilitySpec,
    *,
    vary: Literal["max_change", "radius"] = "max_change",
    factors: Sequence[float] = _FACTORS,
    maximize: bool = True,
    **options: Any,
) -> Price:
    """Find the best attainable value as the tolerance is scaled.

    Args:
        model: A fitted model.
        spec: The tolerance to start from.
        vary: Which of its numbers to scale. All the radii are scaled together, and so is the
            ``max_change`` of every output.
        factors: The multiples to try.
        maximize: Whether the output is maximised.
        **options: Other keywords of ``recommend``.

    Example:
        >>> price_of_stability(model, StabilitySpec(0.2, 0.05), factors=[1, 5]).value.round()
        tensor([1., 2.], dtype=torch.float64)
    """
    check_spec(spec)
    if vary not in ("max_change", "radius"):
        raise ValueError(f"vary must be 'max_change' or 'radius', but is {vary!r}.")
    output = read(model).output(0)
    spec = spec._in_order(output.labels)
    scales = as_double(factors, "factors")
    if scales.ndim != 1 or not len(scales) or not ((scales > 0) & scales.isfinite()).all():
        raise ValueError(f"factors must be a list of positive numbers, but is {factors!r}.")
    x = output.train_X.new_full((len(scales), output.dim), torch.nan, dtype=output.dtype)
    value = x[:, 0].clone()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No point is stable")
        for i in scales.argsort(descending=vary == "max_change").tolist():  # The loosest first.
            if vary == "radius":
                scaled = spec._with_radius_times(scales[i])
            else:
                scaled = spec._with_max_change_times(float(scales[i]))
            best = recommend(model, scaled, maximize=maximize, **options)
            if best.confident:
                x[i], value[i] = best.x, best.value
            elif options.get("confidence", CONFIDENCE) is not None:
                break  # Nothing meets a tighter tolerance either.
    return Price(spec, vary, scales, x, value)


def change_shares(
    model: Model, spec: StabilitySpec, x: Tensor, *, output_index: int | None = None
) -> Tensor:
    """Return the ``d`` shares of ``max_change`` that each input uses up at ``x``, drifting alone.

    Each is the ``room_used`` of ``assess``, for the requirement that it strains most. The largest
    names the input to control more tightly. They need not sum to the share of all together.

    Example:
        >>> bool(change_shares(model, StabilitySpec(0.2, 0.05), torch.tensor([0.25])) > 1)
        True
    """
    spec, output, x = laid_out_at(model, spec, x, output_index)
    region, shares = Region.of(spec, output), x.new_zeros(output.dim)
    for index, axis in zip(region.free, region.embedding, strict=True):
        alone = assess(model, spec._with_radius_times(axis), x[None], output_index=output_index)
        shares[index] = max(float(result.room_used) for result in alone.requirements.values())
    return shares.to(output.dtype)


class DriftMargin(float):
    """The largest multiple of the radius at which a point holds. It is a number, with details.

    Attributes:
        radius: The ``d`` radii at that multiple, in the inputs' own units.
        alone: The ``d`` radii that each input could have, while the others keep the spec's. An
            input that the spec holds exact has 0.
        binding: The requirement that gives way first, by its name in ``assess``, or ``None`` if the
            region first reaches a jump or failures.
        reason: What ``assess`` says just beyond the margin.
    """

    radius: Tensor
    alone: Tensor
    binding: str | None
    reason: str | None


@torch.inference_mode(False)
@torch.no_grad()
def drift_margin(
    model: Model,
    spec: StabilitySpec,
    x: Tensor,
    *,
    confidence: float = CONFIDENCE,
    output_index: int | None = None,
    X_failed: Tensor | None = None,
) -> DriftMargin:
    """Find how far the drift could grow before ``x`` no longer holds with ``confidence``.

    This is the flexibility index of Swaney and Grossmann (1985). At 1.3, the radius could be 30%
    larger. Under 1, the point does not hold as it is, and at 0 no control of the inputs would help.
    It is found to 1%, from below, and is at most where every radius spans the data.

    Args:
        model: A fitted model.
        spec: The requirements, and the drift to scale.
        x: A ``d`` point.
        confidence: The probability that must be kept.
        output_index: As in ``assess``.
        X_failed: As in ``assess``.

    Example:
        >>> margin = drift_margin(model, StabilitySpec(0.2, radius=0.05), torch.tensor([0.75]))
        >>> round(margin), margin.radius.round(decimals=1)
        (2, tensor([0.1000], dtype=torch.float64))
    """
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, but is {confidence}.")
    spec, output, x = laid_out_at(model, spec, x, output_index)
    region, failed = Region.of(spec, output), output.optional_rows(X_failed, "X_failed")
    radii = region.radii(x) / spec._reach
    if not radii.any():
        raise ValueError(
            "Every radius is relative to an input that is 0, so x has no drift to grow."
        )

    def holds(factors: Tensor) -> bool:
        scaled = spec._with_radius_times(factors)
        requirements = requirements_for(model, scaled, output_index, failed)
        return joint_probability(requirements, x, confidence) >= confidence

    # Beyond the first, the data say nothing more. Beyond the second, there is no logarithm.
    spans = (output.train_X.amax(0) - output.train_X.amin(0)) / region.radii(x)
    caps, logs = (
        torch.full_like(x, torch.inf),
        [*(output.encoding.log_dims if output.encoding else ())],
    )
    caps[logs] = (LOG_REACH * x / radii / spec._farthest)[logs]
    spans = spans.where(radii > 0, 0).clamp_min(1)
    together = _largest(lambda f: holds(x.new_tensor(f)), float(spans.max().minimum(caps.min())))
    alone = torch.zeros_like(x)
    for i in radii.nonzero().flatten().tolist():
        is_own = torch.arange(len(x), device=x.device) == i
        alone[i] = _largest(
            lambda f, own=is_own: holds(x.new_tensor(f).where(own, 1)),  # type: ignore[misc]
            min(max(float(spans[i]), together), float(caps[i])),
        )
    margin = DriftMargin(together)
    margin.radius, margin.alone = (
        (together * radii).to(output.dtype),
        (alone * radii).to(output.dtype),
    )
    beyond = spec._with_radius_times(x.new_tensor(min(together * 1.03, float(caps.min())) or 1.0))
    found = assess(model, beyond, x[None], output_index=output_index, X_failed=failed)
    is_hazard = found.overruled and found.requirements[found.binding[0]].probability >= confidence
    margin.binding, margin.reason = None if is_hazard else found.binding[0], found.reason[0]
    return margin


def _largest(holds: Callable[[float], bool], most: float) -> float:
    """Return the largest factor that holds, stepping from 1 so as not to leap over a failure."""
    low, high = 0.0, min(1.0, most)
    while holds(high):
        if high == most:
            return most
        low, high = high, min(2 * high, most)
    while high - low > _PRECISION * high and high > _LEAST:
        middle = (low + high) / 2 if low else high / 4
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def laid_out_at(
    model: Model, spec: StabilitySpec, x: Tensor, output_index: int | None
) -> tuple[StabilitySpec, Output, Tensor]:
    """Put a spec and a point in the order of the model's inputs."""
    check_spec(spec)
    reading = read(model)
    output = reading.output(objective_of(spec, reading, output_index))
    labels = output.labels or labels_of(x)
    X = as_double(in_order(x, labels, "x"), "x").reshape(1, -1)
    return spec._in_order(labels), output, output.rows(X, "x")[0]
