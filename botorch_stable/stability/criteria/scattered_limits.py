"""``limits`` with ``scatter``: each part must stay between two values, and not only their mean."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import torch
from botorch.exceptions import UnsupportedError
from scipy.special import ndtr
from torch import Tensor

from botorch_stable.gp.output import Output
from botorch_stable.stability.criteria.base import Moments
from botorch_stable.stability.criteria.limits import Limits

# In deviations of the scatter: keeps a margin smooth where the model is all but certain.
_BLUR = 0.005
# The noise at a point is the mean of that of so many nearest measurements.
_NEIGHBOURS = 8


@dataclass(frozen=True)
class ScatteredLimits(Limits):
    """``lower <= f(x + delta) + deviation * z <= upper``, for a standard normal ``z``.

    Attributes:
        deviation: Of the scatter, in the output's units.
        column: Which of a sample's normals ``z`` is. It is sampled by importance, as the drift is.
        is_noise: Whether the deviation is the model's noise, which can differ from place to place.
    """

    deviation: float
    column: int
    is_noise: bool

    @staticmethod
    def on(
        output: Output, limits: Limits, scatter: float | Literal["noise"], column: int
    ) -> ScatteredLimits:
        """Add a spec's scatter to an output's limits."""
        deviation = _noise(output, limits) if scatter == "noise" else scatter
        ends = limits.lower, limits.upper
        return ScatteredLimits(limits.signs, 0.0, *ends, deviation, column, scatter == "noise")

    @property
    def scatter(self) -> float:
        """The deviation."""
        return self.deviation

    def of_parts(self, value: Tensor, Z: Tensor) -> Tensor:
        """Add each part's own scatter."""
        return value + self.deviation * Z[..., self.column]

    def failing_by_scatter(self, level: float | None) -> float:
        """Add up the two tails."""
        if level is None:
            return 2 * float(ndtr((self.lower - self.upper) / 2 / self.deviation))
        gaps = self.lower - level, level - self.upper
        return float(sum(ndtr(gap / self.deviation) for gap in gaps))

    def near(self, output: Output, x: Tensor) -> ScatteredLimits:
        """Take the noise from the measurements near ``x``."""
        return replace(self, deviation=_noise(output, self, x)) if self.is_noise else self

    def on_latent_scale(self, output: Output) -> ScatteredLimits:
        """Return itself, as the scatter is normal in the output's own units."""
        return self

    def offset_margin(self, moments: Moments, link: Callable[[Tensor], Tensor] | None) -> Tensor:
        """Return each part's distance to the ends, with any link linearised at the offset."""
        value, sigma = moments.level + moments.change, moments.sigma
        if link is not None:
            value, sigma = link(value), (link(value + sigma) - link(value - sigma)) / 2
        sigma = (sigma.square() + (_BLUR * self.deviation) ** 2).sqrt()
        zero, parts = torch.zeros_like(moments.level), self.of_parts(value, moments.Z)
        return super().offset_margin(Moments(zero, parts, sigma, sigma, moments.Z), None)


def _noise(output: Output, limits: Limits, x: Tensor | None = None) -> float:
    """Return the deviation of a measurement near ``x``, where the output is at its limits."""
    data, process = output.observations, output.members[0]
    if data is None:
        raise UnsupportedError(
            f"scatter='noise' needs the noise of {output.name}, which this model does not give. "
            "Give the deviation as a number."
        )
    variance = data.typical_noise
    if data.noise_beside_drift is not None:
        variance = data.noise_beside_drift
    elif x is not None:
        distances = ((data.X - x) * process.sharpness).norm(dim=-1)
        nearest = distances.topk(min(_NEIGHBOURS, len(distances)), largest=False).indices
        variance = float(data.noise[nearest].mean())
    g = data.y.new_tensor([*map(output.latent, limits.ends(0.0))])
    sigma = (variance + process.rounding) ** 0.5
    return float((process.output(g + sigma) - process.output(g - sigma)).max()) / 2
