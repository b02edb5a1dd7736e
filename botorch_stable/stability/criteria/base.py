"""What a criterion must define, and the three views of an output that it is asked to judge."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor

from botorch_stable.gp.output import Output
from botorch_stable.stability.smoothing import Margins
from botorch_stable.tolerance.region import SAME_POINT

Signs = tuple[int, ...]

# A fast score that is tightened to a fraction ``f`` of its room also keeps ``1 - f`` times this
# many posterior deviations in hand.
TIGHTENING_DEVIATIONS = 4
# A few offsets find a worst change to about this fraction of itself. A sharper step in the fast
# score would only slow L-BFGS-B.
WORST_CASE_BLUR = 2e-3


class Increments(NamedTuple):
    """A hard radius's fast view: draws of ``g`` at ``m`` offsets around each of ``N`` points.

    In the last dimension, the posterior mean comes before the ``S`` draws.

    Attributes:
        changes: ``N x m x (1 + S)`` values of ``g(x + delta) - g(x)``.
        level: ``N x 1 x (1 + S)`` values of ``g(x)``, valid if there is a link, or ``needs_level``.
        link: Maps ``g`` to the output, unless they are the same.
        worst: Maps changes, and the signs that count, to the ``N x S`` worst over the region.
    """

    changes: Tensor
    level: Tensor
    link: Callable[[Tensor], Tensor] | None
    worst: Callable[[Tensor, Signs], Tensor]


class Moments(NamedTuple):
    """A coverage's view: the marginals of ``g`` at ``M`` offsets around each of ``N`` points.

    Attributes:
        level: ``N x 1`` means of ``g(x)``.
        change: ``N x M`` means of ``g(x + delta) - g(x)``.
        sigma: ``N x M`` deviations of ``g(x + delta)``.
        change_sigma: ``N x M`` deviations of the change, if a criterion needs them.
        Z: The sample's normals, with a row for each offset, for a criterion that scatters.
        X: For the same, points on the offsets' levels, broadcastable to ``N x M x d``.
    """

    level: Tensor
    change: Tensor
    sigma: Tensor
    change_sigma: Tensor
    Z: Tensor
    X: Tensor


class Sites(NamedTuple):
    """The data's view: the measurements at ``s`` distinct sites around one point.

    Attributes:
        X: ``s x d``.
        y: The mean of each site's measurements.
        noise: The variance of that mean.
        distance: From the point, in radii.
    """

    X: Tensor
    y: Tensor
    noise: Tensor
    distance: Tensor

    @property
    def at_centre(self) -> Tensor:
        """``s`` flags for a measurement of the point itself."""
        return self.distance <= SAME_POINT

    @property
    def discount(self) -> Tensor:
        """``max(distance, 1)^2``, which scales a parabola's change back to the boundary."""
        return self.distance.clamp_min(1).square()


class Comparisons(NamedTuple):
    """``c x s`` measured excesses and their variances, and the ``s`` values that they rest on."""

    excess: Tensor
    variance: Tensor
    y: Tensor


@dataclass(frozen=True)
class Criterion(ABC):
    """A test of one output: a draw passes at an offset if ``excess(value, level) <= limit``.

    Throughout, ``value`` is ``f(x + delta)`` and ``level`` is ``f(x)``. Code outside this package
    knows a criterion only by these members.

    Attributes:
        signs: The directions in which the output can go wrong: +1 for a rise, -1 for a fall.
        limit: In the output's units, as the excess is. For a change it also serves as the size of
            one that matters, so a criterion in other units converts its excess.
        is_change: Whether the excess depends on ``level``, and not on ``value`` alone.
    """

    signs: Signs
    limit: float
    is_change: ClassVar[bool]

    # The test itself, which is all that the careful verdicts need.

    @abstractmethod
    def along(self, sign: Tensor | int, value: Tensor, level: Tensor) -> Tensor:
        """Return the excess in one direction. It increases with ``sign * value``."""

    def excess(self, value: Tensor, level: Tensor) -> Tensor:
        """Return the excess in the worse direction."""
        first, *others = (self.along(sign, value, level) for sign in self.signs)
        return first.maximum(*others) if others else first

    def near(self, output: Output, x: Tensor) -> Criterion:
        """Return the same test, with the ``limit`` that suits the ``d`` point ``x``."""
        return self

    # The scatter of parts, under a coverage.

    @property
    def scatter(self) -> float:
        """The deviation by which a part differs from ``f(x + delta)``."""
        return 0.0

    def of_parts(self, value: Tensor, Z: Tensor, X: Tensor, *, drawn: bool = False) -> Tensor:
        """Map ``... x M`` values at offsets to those of parts.

        Args:
            value: Those values.
            Z: The offsets' rows of the sample's normals.
            X: Their points, or any others on the same levels.
            drawn: Whether the values are ``S x G x M`` draws, which each get a draw of the scatter.
        """
        return value

    def failing_by_scatter(self, level: float | None) -> float:
        """Return the share of parts that fail without drift, at a level or else at the best one."""
        return 0.0

    # The fast scores.

    @property
    def needs_level(self) -> bool:
        """Whether ``worst_case_margins`` reads ``draws.level``, which costs one more variable."""
        return not self.is_change

    @abstractmethod
    def on_latent_scale(self, output: Output) -> Criterion:
        """Return the criterion that the next two methods apply to ``g``, beneath any link."""

    @abstractmethod
    def worst_case_margins(self, draws: Increments, fraction: float) -> list[Margins]:
        """Return ``N x S`` margins that are all positive where a draw passes at every offset.

        Args:
            draws: Of the output.
            fraction: The share of its room that the drift may use.
        """

    @abstractmethod
    def offset_margin(self, moments: Moments, link: Callable[[Tensor], Tensor] | None) -> Tensor:
        """Return ``N x M`` margins ``z``, such that each offset passes with about ``Phi(z)``."""

    # The measurements.

    @abstractmethod
    def comparisons(self, sites: Sites, level: Tensor, variance: Tensor) -> Comparisons:
        """Return the measured excesses, given the model's ``f(x)`` and its variance."""

    @abstractmethod
    def checks(self, x: Tensor, offset: Tensor) -> list[Tensor]:
        """List the evaluations that would test the ``d`` point ``x``, given its worst offset."""

    # What a user is told.

    @abstractmethod
    def name(self, output: Output) -> str:
        """Return its key in ``Assessment.requirements``."""

    @abstractmethod
    def caption(self, label: str) -> str:
        """Name it in a figure's legend, given the output's label."""

    @abstractmethod
    def ends(self, level: float) -> list[float]:
        """List the values of the output at which it breaks."""

    @abstractmethod
    def reported(self, excess: float, value: float) -> float:
        """Turn an excess into the figure that a user knows, on the side that ``value`` is on."""

    @abstractmethod
    def overruled(self, predicted: float, measured: float) -> float:
        """Choose between two ``reported`` figures, where a measurement contradicts the model."""

    @abstractmethod
    def room_used(self, worst: float, level: float) -> float:
        """Return the share of its room that the drift takes, given the ``reported`` worst."""

    @abstractmethod
    def why_in_doubt(self, output: Output, quantiles: Sequence[float], value: float) -> str:
        """Give a reason, from the 5%, 50% and 95% quantiles of the worst excess, and its value."""

    @abstractmethod
    def why_overruled(self, output: Output, measured: float) -> str:
        """Give a reason that quotes the ``reported`` figure of a measurement."""


def counted(change: Tensor, signs: Signs) -> Tensor:
    """Return how far a change goes in the worse of the directions that count."""
    return change.abs() if len(signs) == 2 else signs[0] * change


def two_sided_margin(mean: Tensor, sigma: Tensor, room: Tensor | float) -> Tensor:
    """Approximate ``Phi^-1(P(|v| < room))``, for ``N x M`` normals ``v``.

    The first two terms are the margin to the nearer end. The others allow for the farther end, and
    follow the exact margin of a centred ``v`` to within 0.15 for a room of 0.1 to 3 deviations.
    """
    off_centre, narrowness = mean.abs() / sigma, 0.7 * sigma.mean(-1, keepdim=True) / room
    either_end = 0.35 * (off_centre / -0.35).clamp_min(-30).exp()
    return room / sigma - off_centre - either_end - 0.3 * narrowness.square().log1p()
