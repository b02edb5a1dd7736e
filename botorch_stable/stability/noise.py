"""Whether the doubt about a point is a doubt about the noise, which a repeat would settle."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_stable.gp.default.hyperparameters import FLOOR
from botorch_stable.stability.model_spec import OutputCriteria
from botorch_stable.stability.near import neighbours
from botorch_stable.tolerance.region import Region

# A residual matters from this share of max_change or, without one, of the change across the region.
_MATTERS = 0.04


class LocalNoise(NamedTuple):
    """The deviation of the default model's residual near a point, in the output's units.

    Attributes:
        seen: The root mean square of the neighbours' own residuals.
        fitted: The deviation under the fit that a search uses.
        low: Under the quietest of the plausible fits.
        median: Under the middle one.
        high: Under the noisiest.
        matters: The least that could change a verdict.
        unknown: The posterior deviation of the output itself.
        is_at_floor: Whether the fit has the least noise that it allows an inexact output.
    """

    seen: float
    fitted: float
    low: float
    median: float
    high: float
    matters: float
    unknown: float
    is_at_floor: bool

    @staticmethod
    def at(each: OutputCriteria, region: Region, x: Tensor) -> LocalNoise | None:
        """Return that at a ``d`` point, or ``None`` for a user's own model."""
        output, data = each.output, each.output.observations
        if data is None or not output.is_default:
            return None
        process, rows = output.members[0], neighbours(output, x, data.X)
        variance = float(data.noise[rows].mean()) if len(rows) else data.typical_noise
        ratios = x.new_tensor([1, *output.residual_ratios(x).quantile(x.new_tensor([0, 0.5, 1]))])
        steps = region.radii(x).diag()
        g, posterior = process.marginal(torch.cat([x[None], x + steps, x - steps]))
        sigma = torch.cat([variance * ratios, posterior[:1]]).sqrt()
        fitted, low, median, high, unknown = (
            (process.output(g[0] + sigma) - process.output(g[0] - sigma)) / 2
        ).tolist()
        values = process.output(g)
        change = each.change_limit or float((values - values[0]).abs().max())
        residuals = data.y[rows] - process.output(process.marginal(data.X[rows])[0])
        seen = float(residuals.square().mean().sqrt().nan_to_num())
        latent = data.y if output.warping is None else output.warping.warp(data.y)
        is_at_floor = variance < 2 * FLOOR * float(latent.var(correction=0))
        return LocalNoise(seen, fitted, low, median, high, _MATTERS * change, unknown, is_at_floor)

    @property
    def is_disputed(self) -> bool:
        """Whether most fits have a noise that matters, which the search's fit takes for signal."""
        return self.median > max(self.matters, 2 * self.fitted)

    @property
    def is_in_doubt(self) -> bool:
        """Whether the noise may be much of the doubt about the point."""
        return self.high > max(self.matters, self.unknown / 2)
