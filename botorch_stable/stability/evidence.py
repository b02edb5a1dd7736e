"""Let measurements overrule a model that they contradict, or are too few to support.

A lengthscale fitted too long, or a narrow peak explained away as noise, makes the posterior
confident and wrong. The measurements inside a tolerance region bound its stability without it.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr

from botorch_stable.gp.output import Output
from botorch_stable.stability.criterion import BoundedChange
from botorch_stable.stability.region import Region

# How unlikely measurements must be, at a stable point, before they overrule the model.
_SIGNIFICANCE = 0.005
# The median of |N(0, 1)|, less a third so that chance rarely shrinks a noise that was right.
_TYPICAL_RESIDUAL = 0.45
_FEWEST_FOR_MEDIAN = 10
# In radii: a measurement meant for the boundary still counts if its settings were rounded outwards.
_REACH = 1.05


@dataclass(frozen=True)
class Ceiling:
    """The most that the measurements allow a verdict to claim.

    Attributes:
        probability: The cap.
        change: The worst change that was measured, if that is the reason.
        offset: Where it was measured, unless that was at the point itself.
    """

    probability: float = 1.0
    change: float = 0.0
    offset: Tensor | None = None


class DataCheck:
    """The measurements of an output, with their noise, as a check on verdicts."""

    def __init__(self, output: Output, region: Region, criterion: BoundedChange) -> None:
        self._output, self._region, self._criterion = output, region, criterion
        self._noise = _noise_variances(output)
        self._sample_size_cap = _sample_size_cap(output)

    def ceiling(self, x: Tensor) -> Ceiling:
        """Cap the probability that ``x`` is stable."""
        return self._contradiction(x) or Ceiling(min(self._sample_size_cap, self._warp_cap(x)))

    def _warp_cap(self, x: Tensor) -> float:
        """Return even odds where a Warp, which is flat beyond its bounds, hides the change.

        From a point inside them, the visible half of the region stands in for the hidden one,
        unless the direction of the change matters.
        """
        output, region = self._output, self._region
        if not output.is_warped:
            return 1.0
        radii = region.radii(x)
        centre, here = output.members[0].slope(torch.stack([output.centre, x]), radii)
        flat = here == 0
        if len(self._criterion.signs) == 1:
            ends = x + torch.stack([radii.diag(), -radii.diag()])
            flat = (output.members[0].slope(ends, radii).diagonal(dim1=1, dim2=2) == 0).any(0)
        return 0.5 if (flat & (centre != 0)).any() else 1.0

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
        return Ceiling(chance, float(changes[row, site]), offset)


def _sample_size_cap(output: Output) -> float:
    """Return the most that any point's probability can be, given how little the data show.

    A model that takes its scale from too few outcomes to fix a slope is sure or unsure by accident.
    Then ``n`` measured points vouch for ``n / (n + 1)``.
    """
    data = output.observations
    if data is None or not data.scale_is_learned:
        return 1.0
    count = len(data.X.unique(dim=0))
    return count / (count + 1) if count <= output.dim + 1 else 1.0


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
        nearest = torch.cdist(Z, Z).fill_diagonal_(torch.inf).argmin(-1)
        typical = torch.minimum(
            (residuals.abs() / expected.sqrt()).median(),
            (
                (residuals - residuals[nearest]).abs() / (expected + expected[nearest]).sqrt()
            ).median(),
        )
        noise = noise * (typical / _TYPICAL_RESIDUAL).clamp(1e-2, 1).square()
    return noise + process.rounding
