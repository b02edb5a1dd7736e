"""Let measurements overrule a model that they contradict, or are too few to support.

A lengthscale fitted too long, or a narrow peak explained away as noise, makes the posterior
confident and wrong. The measurements inside a tolerance region bound its stability without it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from botorch_stable.fitting.copies import pasted
from botorch_stable.gp.output import Output
from botorch_stable.gp.piecewise import PiecewiseProcess
from botorch_stable.stability.criterion import BoundedChange, Criterion, Limits
from botorch_stable.stability.reasons import why_overruled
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
_BLOCK = 1024


@dataclass(frozen=True)
class Ceiling:
    """The most that the measurements allow a verdict to claim.

    Attributes:
        probability: The cap.
        measured: The change or the value that was measured, if that is the reason.
        offset: Where it was measured, unless that was at the point itself.
        reason: What stands in the way, and what to do.
    """

    probability: float = 1.0
    measured: float | None = None
    offset: Tensor | None = None
    reason: str = ""


class DataCheck:
    """The measurements of an output, with their noise, as a check on verdicts."""

    def __init__(self, output: Output, region: Region) -> None:
        self._output, self._region = output, region
        self._noise = _noise_variances(output)
        self._distinct = len(output.train_X.unique(dim=0))

    def ceiling(self, x: Tensor, criterion: Criterion) -> Ceiling:
        """Cap the probability that ``x`` meets a criterion."""
        return self._contradiction(x, criterion) or self.blindness(x, criterion)

    def blindness(self, x: Tensor, criterion: Criterion) -> Ceiling:
        """Cap it only by what the data cannot show."""
        caps = self._too_few(x), self._never_varied(x), self._hidden_by_warp(x, criterion)
        return min(filter(None, (*caps, Ceiling())), key=lambda cap: cap.probability)

    def condemned(self, x: Tensor, criterion: Criterion, points: Tensor) -> Tensor:
        """Flag the ``P x d`` points whose nearest measurement is a breach that the model misses.

        Under random drift a breach is no contradiction, as some offsets may fail. But nothing says
        that it ends before the next measurement.
        """
        data, none = self._output.observations, torch.zeros_like(points[:, 0], dtype=torch.bool)
        if data is None or self._noise is None:
            return none
        distance = self._region.distance(x, data.X)
        if not (
            near := distance <= _REACH * self._region.norm(self._region.drift.sketch.design).max()
        ).any():
            return none
        sites, y, noise = _merge_repeats(data.X[near], data.y[near], self._noise[near])
        mean, variance = self._output.moments(torch.cat([x[None], sites]))
        is_change = isinstance(criterion, BoundedChange)
        at_centre = is_change & (self._region.distance(x, sites) <= 1e-6)
        # A measurement at x far above the model is a spike, from which the output falls.
        y = torch.where(at_centre, 2 * mean[0] - y, y)
        z = (criterion.excess(y, mean[0]) - criterion.limit) / (
            noise + is_change * variance[0]
        ).sqrt()
        missed = ndtr(-z) * 2 * len(y) < _SIGNIFICANCE
        missed &= criterion.excess(mean[1:], mean[0]) <= criterion.limit
        if not missed.any() or (missed & at_centre).any():
            return none | missed.any()
        radii = self._region.radii(x)
        scale = torch.where(radii > 0, 1 / radii, 0)
        return missed[torch.cdist((points - x) * scale, (sites - x) * scale).argmin(-1)]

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

    def _hidden_by_warp(self, x: Tensor, criterion: Criterion) -> Ceiling | None:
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
        if len(criterion.signs) == 1 or isinstance(criterion, Limits):
            ends = x + torch.stack([radii.diag(), -radii.diag()])
            flat = (output.members[0].slope(ends, radii).diagonal(dim1=1, dim2=2) == 0).any(0)
        reason = "The model's Warp is flat here: give it bounds that cover the tolerance region."
        return Ceiling(0.5, reason=reason) if (flat & (centre != 0)).any() else None

    def _contradiction(self, x: Tensor, criterion: Criterion) -> Ceiling | None:
        """Find a measured breach in the region of ``x`` that noise is most unlikely to explain.

        The cap is the chance that noise alone would show so large a breach at a stable point,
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
        # Just outside, count what a parabola would have reached at the boundary.
        seen = _Seen(y, noise, distance <= 1e-6, distance.clamp_min(1).square())
        mean, variance = self._output.moments(x[None])
        if isinstance(criterion, BoundedChange):
            excess, variances = _changes(seen, criterion, mean, variance)
        else:
            y = mean + (y - mean) / seen.discount
            excess, variances = criterion.excess(y, mean)[None], noise[None]
        z = (excess - criterion.limit) / variances.sqrt()
        if (chance := float(ndtr(-z.max())) * 2 * len(y)) >= _SIGNIFICANCE:
            return None
        row, site = divmod(int(z.argmax()), len(y))
        measured = criterion.as_value(float(excess[row, site]), float(y[site]))
        offset = None if seen.at_centre[site] else sites[site] - x
        return Ceiling(chance, measured, offset, why_overruled(self._output, criterion, measured))


class _Seen(NamedTuple):
    """The measurements in a region, their variances, and what their changes are divided by."""

    y: Tensor
    noise: Tensor
    at_centre: Tensor
    discount: Tensor


def _changes(
    seen: _Seen, criterion: BoundedChange, mean: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the changes that the measurements show, a column for each, and their variances."""
    y, noise, at_centre, discount = seen
    # The value at x is what was measured there, and also what the model believes of it.
    changes = y - torch.cat([mean, y[at_centre]])[:, None]
    # A measurement at x far above the model is a spike, from which the output falls.
    changes[0] = torch.where(at_centre, -changes[0], changes[0])
    changes = criterion.counted(changes) / discount
    variances = noise + torch.cat([variance, noise[at_centre]])[:, None]
    if len(criterion.signs) == 2:  # Any value at x is half a gap from one end of a pair.
        changes = torch.cat([changes, (y - y[:, None]) / (discount + discount[:, None])])
        variances = torch.cat([variances, (noise + noise[:, None]) / 4])
    return changes, variances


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
        nearest = _nearest_other(Z, pasted(data.X, data.y[:, None]))
        typical = torch.minimum(
            (residuals.abs() / expected.sqrt()).median(),
            (
                (residuals - residuals[nearest]).abs() / (expected + expected[nearest]).sqrt()
            ).median(),
        )
        noise = noise * (typical / _TYPICAL_RESIDUAL).clamp(1e-2, 1).square()
    return noise + process.rounding


def _nearest_other(Z: Tensor, copies: Tensor) -> Tensor:
    """Return the row that is nearest to each, itself and the flagged ``copies`` aside."""
    found = []
    for rows in torch.arange(len(Z), device=Z.device).split(_BLOCK):
        distances = torch.cdist(Z[rows], Z).masked_fill(copies | copies[rows, None], torch.inf)
        found.append(distances.scatter(-1, rows[:, None], torch.inf).argmin(-1))
    return torch.cat(found)
