"""Say why a model does not vouch for a point."""

from __future__ import annotations

from torch import Tensor

from botorch_stable.gp.output import Output
from botorch_stable.stability.criterion import BoundedChange

# In units of the range of the middle 80% of the outcomes: how far out an extreme value lies.
_EXTREME = 5.0


def why_in_doubt(output: Output, criterion: BoundedChange, worst: Tensor) -> str:
    """Name the likeliest cause, given the worst change in each posterior draw."""
    data, limit = output.observations, criterion.limit
    if data is not None and not output.is_default:
        low, high = data.y.quantile(data.y.new_tensor([0.1, 0.9]))
        beyond, row = (data.y - data.y.clamp(low, high)).abs().max(0)
        if beyond > _EXTREME * max(high - low, limit):
            return (
                f"Row {row} has the extreme value {data.y[row]:.6g}, which distorts this model "
                "everywhere: correct it, or use fit_model, which can set it aside."
            )
    least, typical, most = worst.quantile(worst.new_tensor([0.05, 0.5, 0.95])).tolist()
    if least > limit and most < 2 * least:
        return (
            f"The output changes by about {typical:.3g} in the tolerance region, where max_change "
            f"is {limit:g}: try a larger max_change, or hold the inputs to a smaller radius."
        )
    if data is not None and (noise := data.typical_noise**0.5) > limit / 2:
        return (
            f"The noise, about {noise:.2g}, is too high to show a change under {limit:g} from "
            "these data: repeat measurements near the point, or try a larger max_change."
        )
    return (
        f"There are too few points nearby to tell, as the worst change could be anywhere from "
        f"{least:.2g} to {most:.2g}: evaluate more points around it."
    )
