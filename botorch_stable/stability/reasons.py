"""Say why a model does not vouch for a point."""

from __future__ import annotations

import math

from torch import Tensor

from botorch_stable.gp.output import Output
from botorch_stable.stability.criterion import Criterion, Limits

# In units of the range of the middle 80% of the outcomes: how far out an extreme value lies.
_EXTREME = 5.0


def subject(output: Output) -> str:
    """Name an output at the start of a sentence."""
    return output.name[0].upper() + output.name[1:]


def why_in_doubt(output: Output, criterion: Criterion, worst: Tensor, value: float) -> str:
    """Name the likeliest cause, given each draw's worst excess and the value where it is."""
    data = output.observations
    if data is not None and not output.is_default:
        low, high = data.y.quantile(data.y.new_tensor([0.1, 0.9]))
        beyond, row = (data.y - data.y.clamp(low, high)).abs().max(0)
        if beyond > _EXTREME * max(high - low, criterion.limit):
            return (
                f"Row {row} has the extreme value {data.y[row]:.6g}, which distorts this model "
                "everywhere: correct it, or use fit_model, which can set it aside."
            )
    least, typical, most = worst.quantile(worst.new_tensor([0.05, 0.5, 0.95])).tolist()
    if isinstance(criterion, Limits):
        ends = sorted(criterion.as_value(excess, value) for excess in (least, most))
        if least > 0:
            return (
                f"{subject(output)} reaches about {criterion.as_value(typical, value):.4g} in the "
                f"tolerance region, past {_end(criterion, value)}: widen that limit, or hold the "
                "inputs to a smaller radius."
            )
        return (
            f"{subject(output)} could reach anywhere from {ends[0]:.4g} to {ends[1]:.4g} in the "
            f"tolerance region, against {_end(criterion, value)}: evaluate more points around it."
        )
    limit = criterion.limit
    if least > limit and most < 2 * least:
        return (
            f"{subject(output)} changes by about {typical:.3g} in the tolerance region, where "
            f"max_change is {limit:g}: try a larger max_change, or hold the inputs to a smaller "
            "radius."
        )
    if data is not None and (noise := data.typical_noise**0.5) > limit / 2:
        return (
            f"The noise, about {noise:.2g}, is too high to show a change in {output.name} under "
            f"{limit:g} from these data: repeat measurements near the point, or try a larger "
            "max_change."
        )
    return (
        f"There are too few points nearby to tell, as the worst change in {output.name} could be "
        f"anywhere from {least:.2g} to {most:.2g}: evaluate more points around it."
    )


def why_overruled(output: Output, criterion: Criterion, measured: float) -> str:
    """Quote the change or the value that a measurement showed."""
    if isinstance(criterion, Limits):
        return (
            f"{subject(output)} was measured at {measured:.4g} in the tolerance region, past "
            f"{_end(criterion, measured)}: repeat that measurement, or move away."
        )
    return (
        f"A jump or spike of {measured:.3g} was measured in the tolerance region, where "
        f"{criterion.name(output)} is {criterion.limit:g}: repeat that measurement, or move away."
    )


def percentage(share: float, coverage: float) -> str:
    """Write a share with enough digits to tell it from a coverage."""
    digits = round(-math.log10(1 - coverage)) if coverage < 1 else 2
    return f"{100 * share:.{max(digits, 1)}f}%"


def why_uncovered(name: str, share: tuple[float, ...], coverage: float, overruled: bool) -> str:
    """Compare the expected share and its interval with the coverage, given what fails most."""
    expected, low, high = (percentage(value, coverage) for value in share)
    asked = (
        f"where the coverage is {100 * coverage:.6g}%, and the commonest failure is of the {name}"
    )
    if overruled:
        return (
            f"A measurement nearby breaks a requirement that the model expects to hold, which "
            f"leaves about {expected} passing, {asked}: repeat that measurement, or move away."
        )
    if share[2] < coverage:
        return (
            f"About {expected} of production passes, {asked}: relax that, lower the coverage, or "
            "reduce the drift."
        )
    return f"From {low} to {high} of production passes, {asked}: evaluate more points around it."


def _end(limits: Limits, value: float) -> str:
    sign, end = limits.nearer(value)
    return f"its {'upper' if sign > 0 else 'lower'} limit of {end:g}"
