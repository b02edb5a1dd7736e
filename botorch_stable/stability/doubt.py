"""Widen the default model's draws by what its hyperparameters may have got wrong.

A posterior takes the fitted kernel for the truth. A search then seeks out the points where that
errs on the kind side, so a verdict must allow for more than the posterior does.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy.stats import chi2
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_stable.gp.output import Output
from botorch_stable.gp.process import Observations
from botorch_stable.stability.criterion import Criterion
from botorch_stable.stability.region import Region

# The scale of the errors near a point is learnt from this many neighbours, beside a prior at the
# model's own scale that is worth a few more.
_NEIGHBOURS, _PRIOR = 8, 4
# In radii. The size of noise is also learnt from every other row this close.
_AROUND = 2.0
# How much larger than claimed a smooth model's errors are, a whole radius beyond its data.
_EXTRAPOLATION = 3.0
# The most fine structure that a fitted noise is suspected of hiding: as a share of max_change or,
# without one, of the change that is expected across the region.
ROUGHNESS = 0.04
# This power widens four fifths of the draws at a probability of 0.95, and a sixteenth at 0.5.
_SURENESS = 4


class Widening(NamedTuple):
    """For each of ``S`` draws: a factor on its deviation from the mean, and a term on its worst."""

    factor: Tensor
    roughness: Tensor

    def given(self, probability: float) -> Widening:
        """Widen only a share of the draws: a power of the posterior's own probability.

        The error to guard against is a search's, which favours the points that look sure. At other
        points the posterior is cautious already, and widening could only lower it further.
        """
        count = len(self.factor)
        widened = torch.arange(count, device=self.factor.device) < probability**_SURENESS * count
        return Widening(self.factor.where(widened, 1), self.roughness * widened)


class ModelDoubt:
    """Three allowances: for errors nearby, for extrapolation, and for noise that is not noise."""

    def __init__(
        self, output: Output, data: Observations, region: Region, criteria: Sequence[Criterion]
    ) -> None:
        process = output.members[0]
        self._data, self._region, self._process = data, region, process
        self._range = output.train_X.aminmax(dim=0)
        self._max_change = max(criterion.limit for criterion in criteria)
        mean, variance = process.marginal(data.X)
        g = data.y if output.compression is None else output.compression.compress(data.y)
        # The squares of the standardised leave-one-out residuals.
        self._surprise = (g - mean).square() / (data.noise - variance).clamp_min(
            10 * process.rounding
        )

    @staticmethod
    def of(output: Output, region: Region, criteria: Sequence[Criterion]) -> ModelDoubt | None:
        """Doubt only the default model, whose hyperparameters we answer for."""
        data = output.observations
        return ModelDoubt(output, data, region, criteria) if data and output.is_default else None

    def at(self, x: Tensor, count: int) -> Widening:
        """Return the widening of ``count`` draws over the region of ``x``."""
        data, process, radii = self._data, self._process, self._region.radii(x)
        distances = ((data.X - x) * process.sharpness).norm(dim=-1)
        near = distances.topk(min(_NEIGHBOURS, len(distances)), largest=False).indices
        # Where noise sets the uncertainty, the kernel's shape is the lesser worry.
        noise = data.noise[near].median()
        ends = x + torch.cat([radii.diag(), -radii.diag()])
        changes, covariance = process.increments(x[None], ends[None], with_level=False)
        unknown = covariance[0].trace() / 2
        by_shape = unknown / (unknown + noise / 4)

        # A check that the model mispredicted is one of these rows, and widens the draws.
        weights = (1 - by_shape) * (self._region.distance(x, data.X) <= _AROUND)
        weights[near] = 1
        freedom = _PRIOR + float(weights.sum())
        scale = ((_PRIOR + weights @ self._surprise) / freedom).clamp_min(1)

        low, high = self._range
        beyond = torch.maximum(x + radii - high, low - x + radii).relu() / radii.clamp_min(1e-300)
        outside = self._region.free_part(beyond.clamp_max(1)).square().mean()
        scale = scale * (1 + (_EXTRAPOLATION**2 - 1) * outside * by_shape)

        u, v = SobolEngine(2, scramble=True, seed=1).draw(count, dtype=x.dtype).T
        shuffled = torch.randperm(count, generator=torch.Generator().manual_seed(0))
        squares = x.new_tensor(chi2.ppf(u[shuffled].numpy(), freedom))
        change = self._max_change or float(changes.abs().max())
        hidden = 0.0 if data.noise_is_given else min(float(2 * noise) ** 0.5, ROUGHNESS * change)
        roughness = hidden * 2**0.5 * v[shuffled].erfinv().to(x)
        return Widening((scale * freedom / squares).sqrt(), roughness)
