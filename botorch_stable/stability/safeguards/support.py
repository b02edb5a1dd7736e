"""Cap a verdict where the data could not have shown that the point fails."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_stable.gp.output import Output
from botorch_stable.stability.criteria.base import Criterion
from botorch_stable.stability.safeguards.cap import Cap, lowest
from botorch_stable.tolerance.region import Region

# In radii: data that vary by less than this along some direction say nothing of it.
_UNSEEN = 0.02


def support_cap(output: Output, region: Region, criterion: Criterion, x: Tensor) -> Cap:
    """Return the most that the placing of the measurements lets a verdict on ``x`` claim."""
    return lowest(
        (
            _too_few(output, x),
            _never_varied(output, region, x),
            _hidden_by_warp(output, region, criterion, x),
        )
    )


def _too_few(output: Output, x: Tensor) -> Cap | None:
    """Cap a model, or the side of a jump, that has too few points to fix a slope.

    It takes its scale from their outcomes, and so is sure or unsure by accident. Then ``n``
    points vouch for ``n / (n + 1)``, and never for a confident answer.
    """
    data, process = output.observations, output.members[0]
    if data is None or not data.scale_is_learned:
        return None
    count, where = len(data.X.unique(dim=0)), ""
    if (behind := process.rows_behind(x)) is not None:
        count, where = behind, " this side of a jump"
    reason = f"There are too few points{where}, {count}, to fix a slope: evaluate more."
    return Cap(min(count / (count + 1), 0.9), reason=reason) if count <= len(x) + 1 else None


def _never_varied(output: Output, region: Region, x: Tensor) -> Cap | None:
    """Give even odds if the region reaches along a direction in which the data never moved.

    A stationary model then has no slope there, and may be sure of that.
    """
    X, radii = output.train_X, region.radii(x)
    if (distinct := len(X.unique(dim=0))) < 2:
        return None
    scale = X.std(0).maximum(radii).clamp_min(1e-300)
    spread = torch.atleast_2d((X / scale).T.cov())
    if distinct <= len(x):  # They cannot span the inputs, so take each on its own.
        spread = spread.diagonal().diag()
    variances, directions = torch.linalg.eigh(spread)
    reach = directions.T * radii / scale
    unseen = variances.relu().sqrt() + 1e-6 < _UNSEEN * reach.norm(dim=-1)
    if not unseen.any():
        return None
    weights = reach[unseen].abs().amax(0)
    inputs = output.columns.names((weights > 0.1 * weights.max()).nonzero().flatten().tolist())
    named = f"Input {inputs[0]!r}" if len(inputs) == 1 else f"Some mix of inputs {inputs}"
    reason = (
        f"{named} never varied in the data, so the effect of its drift is unknown: measure "
        "that, or give it a radius of 0."
    )
    return Cap(0.5, reason=reason)


def _hidden_by_warp(output: Output, region: Region, criterion: Criterion, x: Tensor) -> Cap | None:
    """Return even odds where a Warp, which is flat beyond its bounds, hides the change.

    From a point inside them, the visible half of the region stands in for the hidden one,
    unless the direction of the change matters.
    """
    if not output.has_input_warp:
        return None
    radii = region.radii(x)
    centre, here = output.members[0].slope(torch.stack([output.centre, x]), radii)
    flat = here == 0
    if len(criterion.signs) == 1 or not criterion.is_change:
        ends = x + torch.stack([radii.diag(), -radii.diag()])
        flat = (output.members[0].slope(ends, radii).diagonal(dim1=1, dim2=2) == 0).any(0)
    reason = "The model's Warp is flat here: give it bounds that cover the tolerance region."
    return Cap(0.5, reason=reason) if (flat & (centre != 0)).any() else None
