"""Fine structure that a fit took for noise, as from a simulator that stops on a threshold.

A GP cannot tell the two apart. A repeat can: noise changes from run to run, and jags do not.
"""

from __future__ import annotations

from torch import Tensor

from botorch_stable.gp.process import Observations
from botorch_stable.tolerance.region import Region

# In deviations: how far the jags across a region reach. Those of a sawtooth reach 1.7.
_HIGHEST = 2.0
# Repeats agree if they differ by less than this share of the outcomes' deviation.
_SAME = 1e-6
# Readings of up to this many digits can agree by chance, and so show nothing.
_READ_DIGITS = 5


class Jags:
    """The ``n`` residuals of a fit, on the scale of its GP, as a part of the function.

    Attributes:
        has_repeats: Whether any point was measured twice.
        are_real: Whether the noise was fitted, and yet every repeat gave the same value.
    """

    def __init__(self, data: Observations, residuals: Tensor) -> None:
        self._X, self._residuals = data.X, residuals
        site, order = data.X.unique(dim=0, return_inverse=True)[1].sort()
        y, is_repeat = data.y[order], site.diff() == 0
        self.has_repeats, repeated = bool(is_repeat.any()), y[1:][is_repeat].tolist()
        self.are_real = (
            not data.noise_is_given
            and any(float(f"{value:.{_READ_DIGITS}g}") != value for value in repeated)
            and bool(y.diff()[is_repeat].abs().max() <= _SAME * y.std())
        )

    def deviation(self, rows: Tensor) -> float:
        """Return the root mean square of the residuals of some rows."""
        return float(self._residuals[rows].square().mean().sqrt())

    def reach(
        self, x: Tensor, near: Tensor, errors: Tensor, region: Region, is_change: bool
    ) -> Tensor:
        """Draw what the jags add to a worst case, or else to the deviation of a random offset.

        Args:
            x: The point. A change starts from its own jag, which is known if it was measured.
            near: The rows that show how large the jags are there.
            errors: ``S`` draws of their true deviation, over that of those rows.
            region: The drift.
            is_change: Whether a change is tested.
        """
        deviation, own = self.deviation(near) * errors, self._residuals[(x == self._X).all(-1)]
        start = is_change * (own[0].abs() if len(own) else deviation)
        return deviation.hypot(start) if region.is_random else _HIGHEST * deviation + start
