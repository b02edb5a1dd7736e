"""The test that a requirement puts to the values of an output across a region."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from botorch_stable.stability.spec import StabilitySpec


@dataclass(frozen=True)
class Criterion(ABC):
    """A draw passes if its ``excess`` is at most ``limit`` at every offset.

    Attributes:
        signs: The directions in which the output can go wrong: +1 for a rise, -1 for a fall.
        limit: In the output's units.
    """

    signs: tuple[int, ...]
    limit: float

    @abstractmethod
    def along(self, sign: Tensor | int, value: Tensor, level: Tensor) -> Tensor:
        """Return how far ``value`` has gone in one direction. ``level`` is the point's own."""

    def excess(self, value: Tensor, level: Tensor) -> Tensor:
        """Return how far ``value`` has gone in the worse direction."""
        first, *others = (self.along(sign, value, level) for sign in self.signs)
        return first.maximum(*others) if others else first


class Positive(Criterion):
    """The output, or its negative, stays above zero."""

    @staticmethod
    def times(side: int) -> Positive:
        """Require ``side`` times the output to be positive."""
        return Positive((-side,), 0.0)

    def along(self, sign: Tensor | int, value: Tensor, level: Tensor) -> Tensor:
        """Return how far the value is on the wrong side."""
        return sign * value


class BoundedChange(Criterion):
    """The output moves by at most ``limit`` from its value at the point itself."""

    @staticmethod
    def of(spec: StabilitySpec) -> BoundedChange:
        """Read a spec's ``max_change`` and ``side``."""
        signs = {"both": (1, -1), "up": (1,), "down": (-1,)}[spec.side]
        return BoundedChange(signs, spec.max_change)

    def along(self, sign: Tensor | int, value: Tensor, level: Tensor) -> Tensor:
        """Return the signed change."""
        return sign * (value - level)

    def counted(self, change: Tensor) -> Tensor:
        """Return the excess of a change that is known without its level."""
        return change.abs() if len(self.signs) == 2 else self.signs[0] * change
