"""Let measurements overrule a model that they contradict, or are too few to support.

A lengthscale fitted too long, or a narrow peak explained away as noise, makes the posterior
confident and wrong. The measurements inside a tolerance region bound its stability without it.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr

from botorch_stable.fitting.copies import pasted
from botorch_stable.gp.output import Output
from botorch_stable.gp.piecewise import PiecewiseProcess
from botorch_stable.stability.criterion import BoundedChange
from botorch_stable.stability.region import Region

# How unlikely measurements must be, at a stable point, before they overrule the model.
_SIGNIFICANCE = 0.005
# The median of |N(0, 1)|, less a third so that chance rarely shrinks a noise that was right.
_TYPICAL_RESIDUAL = 0.45
_FEWEST_FOR_MEDIAN = 10
# In radii: a measurement meant for the boundary still counts if its settings were rounded outwards.
_REACH = 1.05
# In radii: data that vary by less than this along some direction say nothing of it.
_UNSEEN = 0.02


@dataclass(frozen=True)
class Ceiling:
    """The most that the measurements allow a verdict to claim.

    Attributes:
        probability: The cap.
        change: The worst change that was measured, if that is the reason.
        offset: Where it was measured, unless that was at the point itself.
        reason: What stands in the way, and what to do.
    """

    probability: float = 1.0
    change: float = 0.0
    offset: Tensor | None = None
    reason: str = ""


class DataCheck:
    """The measurements of an output, with their noise, as a check on verdicts."""

    def __init__(self, output: Output, region: Region, criterion: BoundedChange) -> None:
        self._output, self._region, self._criterion = output, region, criterion
        self._noise = _noise_variances(output)
        self._distinct = len(output.train_X.unique(dim=0))

    def ceiling(self, x: Tensor) -> Ceiling:
        """Cap the probability that ``x`` is stable."""
        caps = (self._too_few(x), self._never_varied(x), self._hidden_by_warp(x), Ceiling())
        return self._contradiction(x) or min(filter(None, caps), key=lambda cap: cap.probability)

    def _too_few(self, x: Tensor) -> Ceiling | None:
        """Cap a model, or the side of a jump, that has too few points to fix a slope.

        It takes its scale from their outcomes, and so is sure or unsure by accident. Then ``n``
        points vouch for ``n / (n + 1)``, and never for a confident answer.
        """
        data, process = self._output.observations, self._output.members[0]
        if data is None or not data.scale_is_learned:
            return None
        count, where = len(data.X.unique(dim=0)), ""
        if isinstance(process, PiecewiseProcess):
            count, where = process.counts[next(process.sides(x[None]))[0]], " this side of a jump"
        reason = f"There are too few points{where}, {count}, to fix a slope: evaluate more."
        return (
            Ceiling(min(count / (count + 1), 0.9), reason=reason) if count <= len(x) + 1 else None
        )

    def _never_varied(self, x: Tensor) -> Ceiling | None:
        """Give even odds if the region reaches along a direction in which the data never moved.

        A stationary model then has no slope there, and may be sure of that.
        """
        X, radii = self._output.train_X, self._region.radii(x)
        if self._distinct < 2:
            return None
        scale = X.std(0).maximum(radii).clamp_min(1e-300)
        spread = torch.atleast_2d((X / scale).T.cov())
        if self._distinct <= len(x):  # They cannot span the inputs, so take each on its own.
            spread = spread.diagonal().diag()
        variances, directions = torch.linalg.eigh(spread)
        reach = directions.T * radii / scale
        unseen = variances.relu().sqrt() + 1e-6 < _UNSEEN * reach.norm(dim=-1)
        if not unseen.any():
            return None
        weights = reach[unseen].abs().amax(0)
        labels = self._output.labels or range(len(x))
        inputs = [labels[i] for i in (weights > 0.1 * weights.max()).nonzero().flatten().tolist()]
        named = f"Input {inputs[0]!r}" if len(inputs) == 1 else f"Some mix of inputs {inputs}"
        reason = (
            f"{named} never varied in the data, so the effect of its drift is unknown: measure "
            "that, or give it a radius of 0."
        )
        return Ceiling(0.5, reason=reason)

    def _hidden_by_warp(self, x: Tensor) -> Ceiling | None:
        """Return even odds where a Warp, which is flat beyond its bounds, hides the change.

        From a point inside them, the visible half of the region stands in for the hidden one,
        unless the direction of the change matters.
        """
        output, region = self._output, self._region
        if not output.is_warped:
            return None
        radii = region.radii(x)
        centre, here = output.members[0].slope(torch.stack([output.centre, x]), radii)
        flat = here == 0
        if len(self._criterion.signs) == 1:
            ends = x + torch.stack([radii.diag(), -radii.diag()])
            flat = (output.members[0].slope(ends, radii).diagonal(dim1=1, dim2=2) == 0).any(0)
        reason = "The model's Warp is flat here: give it bounds that cover the tolerance region."
        return Ceiling(0.5, reason=reason) if (flat & (centre != 0)).any() else None

    def _contradiction(self, x: Tensor) -> Ceiling | None:
        """Find a measured change in the region of ``x`` that noise is most unlikely to explain.

        The cap is the chance that noise alone would show so large a change at a stable point,
        multiplied by the number of comparisons.
        """
        data, region = self._output.observations, self._region
        if data is None or self._noise is None:
            return None
        distance = region.distance(x, data.X)
        inside = distance <= _REACH
        if not inside.any():
            return None
        sites, y, noise = _merge_repeats(data.X[inside], data.y[inside], self._noise[inside])
        distance = region.distance(x, sites)
        at_centre = distance <= 1e-6
        # The value at x is what was measured there, and also what the model believes of it.
        mean, variance = self._output.moments(x[None])
        levels, level_noise = (
            torch.cat([mean, y[at_centre]]),
            torch.cat([variance, noise[at_centre]]),
        )
        changes = y - levels[:, None]
        # A measurement at x far above the model is a spike, from which the output falls.
        changes[0] = torch.where(at_centre, -changes[0], changes[0])
        # Just outside, count what a parabola would have reached at the boundary.
        outside = distance.clamp_min(1).square()
        changes, variances = (
            self._criterion.counted(changes) / outside,
            noise + level_noise[:, None],
        )
        if len(self._criterion.signs) == 2:  # Any value at x is half a gap from one end of a pair.
            changes = torch.cat([changes, (y - y[:, None]) / (outside + outside[:, None])])
            variances = torch.cat([variances, (noise + noise[:, None]) / 4])
        z = (changes - self._criterion.limit) / variances.sqrt()
        if (chance := float(ndtr(-z.max())) * 2 * len(y)) >= _SIGNIFICANCE:
            return None
        row, site = divmod(int(z.argmax()), len(y))
        offset = None if at_centre[site] else sites[site] - x
        change = float(changes[row, site])
        reason = (
            f"A jump or spike of {change:.3g} was measured in the tolerance region, where "
            f"max_change is {self._criterion.limit:g}: repeat that measurement, or move away."
        )
        return Ceiling(chance, change, offset, reason)


def _merge_repeats(X: Tensor, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    sites, site, counts = X.unique(dim=0, return_inverse=True, return_counts=True)
    zeros = y.new_zeros(len(sites))
    return sites, zeros.index_add(0, site, y) / counts, zeros.index_add(0, site, noise) / counts**2


def _noise_variances(output: Output) -> Tensor | None:
    """Return each measurement's noise in the output's units, not inflated by a few outliers."""
    data, process = output.observations, output.members[0]
    if data is None:
        return None
    mean, variance = process.marginal(data.X)
    sigma = data.noise.sqrt()
    noise = ((process.output(mean + sigma) - process.output(mean - sigma)) / 2).square()
    if not data.noise_is_given and len(data.y) >= _FEWEST_FOR_MEDIAN:
        residuals = data.y - process.output(mean)
        expected = noise * (1 - variance / data.noise).clamp_min(1e-12)  # Their variances.
        # A smooth misfit inflates the residuals, but cancels between neighbours. Noise does not.
        Z = (data.X - output.centre) / data.X.std(0).clamp_min(1e-300)
        distances = torch.cdist(Z, Z).fill_diagonal_(torch.inf)
        if (copies := pasted(data.X, data.y[:, None])).any():
            distances[copies] = distances[:, copies] = torch.inf
        nearest = distances.argmin(-1)
        typical = torch.minimum(
            (residuals.abs() / expected.sqrt()).median(),
            (
                (residuals - residuals[nearest]).abs() / (expected + expected[nearest]).sqrt()
            ).median(),
        )
        noise = noise * (typical / _TYPICAL_RESIDUAL).clamp(1e-2, 1).square()
    return noise + process.rounding
