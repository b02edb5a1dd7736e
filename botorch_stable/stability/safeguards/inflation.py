"""Inflate the default model's draws by what its hyperparameters may have got wrong.

A posterior takes the fitted kernel for the truth. A search then seeks out the points where that
errs on the kind side, so a verdict must allow for more than the posterior does.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from scipy.stats import chi2
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_stable.gp.output import Output
from botorch_stable.gp.process import Observations
from botorch_stable.stability.criteria.base import ROUGHNESS, Criterion
from botorch_stable.stability.draws.factor import Inflation
from botorch_stable.stability.safeguards.jags import Jags
from botorch_stable.stability.safeguards.support import Support
from botorch_stable.tolerance.region import Region

# The scale of the errors near a point is learnt from this many neighbours.
_NEIGHBOURS = 8
# The prior on that scale is centred on the model's own, and is worth this many neighbours.
_PRIOR = 4
# In radii: where noise sets the uncertainty, every row this close counts as a neighbour too.
_AROUND = 2.0
# How much larger than claimed a smooth model's errors are, a whole radius beyond its data.
_EXTRAPOLATION = 3.0


class PosteriorInflation:
    """Three allowances, which turn Gaussian draws into Student-t ones with a rough top.

    - *Local scale.* With ``r_i`` the standardised leave-one-out residuals of ``n`` neighbours, each
      draw's variance is multiplied by ``(_PRIOR + sum r_i^2) / chi^2(_PRIOR + n)``, where the sum
      counts as at least ``n``.
    - *Extrapolation.* Deviations grow by up to ``_EXTRAPOLATION`` as the region leaves its support.
    - *Roughness.* A fitted noise may be fine structure, so each worst case gains a half-normal.
      Its bound grows with extrapolation too, as no check can reach the structure out there. If
      repeats agree exactly, the residuals are no noise at all, and count in full: see ``Jags``.
    """

    def __init__(
        self,
        output: Output,
        data: Observations,
        region: Region,
        criteria: Sequence[Criterion],
        support: Support,
    ) -> None:
        process = output.members[0]
        self._data, self._region, self._process = data, region, process
        self._support = support
        # A criterion without a limit only measures the change, and sets no scale.
        self._max_change = max((c.limit for c in criteria if math.isfinite(c.limit)), default=0.0)
        mean, variance = process.marginal(data.X)
        g = data.y if output.warping is None else output.warping.warp(data.y)
        # The squares of the standardised leave-one-out residuals. A row that drifted did not
        # measure its own point, so the variance there may exceed its noise, and is not subtracted.
        expected = data.noise - variance if data.noise_beside_drift is None else data.noise
        self._squared_residuals = (g - mean).square() / expected.clamp_min(10 * process.rounding)
        self._jags = Jags(data, g - mean)

    @staticmethod
    def of(
        output: Output, region: Region, criteria: Sequence[Criterion], support: Support
    ) -> PosteriorInflation | None:
        """Return it only for the default model, whose hyperparameters we answer for."""
        data = output.observations
        return (
            PosteriorInflation(output, data, region, criteria, support)
            if data and output.is_default
            else None
        )

    def at(self, x: Tensor, count: int) -> Inflation:
        """Return the inflation of ``count`` draws around ``x``, in its worst stratum."""
        each = [self._in_stratum(centre, count) for centre in self._region.strata.centres(x)]
        return Inflation(*(torch.stack(part).amax(0) for part in zip(*each, strict=True)))

    def _in_stratum(self, x: Tensor, count: int) -> Inflation:
        data, near = self._data, self._nearest(x)
        # The share of the uncertainty in a change that comes from the kernel, and not from noise.
        noise = data.noise[near].median()
        covariance = self._along_the_axes(x)[1]
        unknown = covariance[0].trace() / 2
        by_shape = unknown / (unknown + noise / 4)

        # A check that the model mispredicted is one of these rows, and inflates the draws.
        weights = (1 - by_shape) * (self._region.distance(x, data.X) <= _AROUND)
        weights[near] = 1
        freedom = _PRIOR + float(weights.sum())
        scale = ((_PRIOR + weights @ self._squared_residuals) / freedom).clamp_min(1)

        outside = float(self._region.free_part(self._support.beyond(x)).square().mean())
        growth = (_EXTRAPOLATION**2 - 1) * outside
        scale = scale * (1 + growth * by_shape)

        u, v = SobolEngine(2, scramble=True, seed=1).draw(count, dtype=x.dtype).T
        shuffled = torch.randperm(count, generator=torch.Generator().manual_seed(0))
        squares = x.new_tensor(chi2.ppf(u[shuffled].numpy(), freedom))
        most = self._suspected(x) * (1 + growth) ** 0.5
        hidden = 0.0 if data.noise_is_given else min(float(2 * noise) ** 0.5, most)
        roughness = hidden * 2**0.5 * v[shuffled].erfinv().to(x)
        if self._jags.are_real:
            own = _PRIOR + len(near)
            errors = x.new_tensor(own / chi2.ppf(u[shuffled].numpy(), own)).sqrt()
            is_change = bool(self._max_change)
            roughness = roughness.maximum(
                self._jags.reach(x, near, errors, self._region, is_change)
            )
        return Inflation((scale * freedom / squares).sqrt(), roughness)

    def wants_repeat(self, x: Tensor) -> bool:
        """Tell whether a verdict at ``x`` takes residuals for a noise that no repeat has shown."""
        if self._data.noise_is_given or self._jags.has_repeats:
            return False
        return self._is_rough(x)

    def is_jagged(self, x: Tensor) -> bool:
        """Tell whether repeats have shown such residuals to be part of the function."""
        return self._jags.are_real and self._is_rough(x)

    def _is_rough(self, x: Tensor) -> bool:
        return self._jags.deviation(self._nearest(x)) > self._suspected(x)

    def _nearest(self, x: Tensor) -> Tensor:
        distances = ((self._data.X - x) * self._process.sharpness).norm(dim=-1)
        return distances.topk(min(_NEIGHBOURS, len(distances)), largest=False).indices

    def _along_the_axes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and covariance of the changes at the ends of the region's axes."""
        steps = self._region.radii(x).diag()
        ends = x + torch.cat([steps, -steps])
        return self._process.increments(x[None], ends[None], with_level=False)

    def _suspected(self, x: Tensor) -> float:
        """Return the most fine structure that a true noise is suspected of hiding."""
        return ROUGHNESS * (self._max_change or float(self._along_the_axes(x)[0].abs().max()))
