"""The tests that a spec puts to the values of an output across a region."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_stable.gp.output import Output
from botorch_stable.gp.reader import Reading, Selection
from botorch_stable.stability.spec import StabilitySpec

_SIGNS = {"both": (1, -1), "up": (1,), "down": (-1,)}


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

    @abstractmethod
    def name(self, output: Output) -> str:
        """Name the requirement for a user."""

    @abstractmethod
    def as_value(self, excess: float, value: float) -> float:
        """Turn an excess into the figure that a user knows, on the side that ``value`` is on."""

    @abstractmethod
    def room_used(self, worst: float, level: float) -> float:
        """Return the share of its room that the drift takes, given ``as_value`` of the worst."""

    def excess(self, value: Tensor, level: Tensor) -> Tensor:
        """Return how far ``value`` has gone in the worse direction."""
        first, *others = (self.along(sign, value, level) for sign in self.signs)
        return first.maximum(*others) if others else first


class BoundedChange(Criterion):
    """The output moves by at most ``limit`` from its value at the point itself."""

    def along(self, sign: Tensor | int, value: Tensor, level: Tensor) -> Tensor:
        """Return the signed change."""
        return sign * (value - level)

    def counted(self, change: Tensor) -> Tensor:
        """Return the excess of a change that is known without its level."""
        return change.abs() if len(self.signs) == 2 else self.signs[0] * change

    def name(self, output: Output) -> str:
        """Name the output's ``max_change``."""
        return f"max_change of {output.name}"

    def as_value(self, excess: float, value: float) -> float:
        """Return the change."""
        return excess

    def room_used(self, worst: float, level: float) -> float:
        """Divide the change by ``max_change``."""
        return worst / self.limit


@dataclass(frozen=True)
class Limits(Criterion):
    """The output stays between ``lower`` and ``upper``, of which one may be infinite."""

    lower: float
    upper: float

    @staticmethod
    def between(lower: float, upper: float) -> Limits:
        """Count the excess from the nearer end."""
        signs = tuple(sign for sign, end in ((1, upper), (-1, lower)) if math.isfinite(end))
        return Limits(signs, 0.0, lower, upper)

    def along(self, sign: Tensor | int, value: Tensor, level: Tensor) -> Tensor:
        """Return how far the value is past one end."""
        if isinstance(sign, Tensor):
            return torch.where(sign > 0, value - self.upper, self.lower - value)
        return value - self.upper if sign > 0 else self.lower - value

    def nearer(self, value: float) -> tuple[int, float]:
        """Return the direction and the value of the end that ``value`` is nearer to, or past."""
        return (1, self.upper) if value - self.upper > self.lower - value else (-1, self.lower)

    def beneath_link(self, output: Output) -> Limits:
        """Return the same limits for the Gaussian process that the output is a function of."""
        return Limits.between(output.latent(self.lower), output.latent(self.upper))

    def name(self, output: Output) -> str:
        """Name the output's limits."""
        return f"limits on {output.name}"

    def as_value(self, excess: float, value: float) -> float:
        """Return the output's own value."""
        sign, end = self.nearer(value)
        return end + sign * excess

    def room_used(self, worst: float, level: float) -> float:
        """Divide the move towards an end by the distance to it, if the point itself is inside."""
        is_inside = self.lower < level < self.upper
        return (worst - level) / (self.nearer(worst)[1] - level) if is_inside else math.inf


class Demand(NamedTuple):
    """All that a spec asks of one output. Its criteria are judged on the same draws."""

    selection: Selection
    output: Output
    criteria: tuple[Criterion, ...]

    def near(self, x: Tensor) -> Demand:
        """Return the same, of the output as a verdict on ``x`` needs it."""
        return self._replace(output=self.output.near(x))


def objective_of(spec: StabilitySpec, reading: Reading, selection: Selection) -> Selection:
    """Choose output 0 for a missing selection, unless the user must say which is meant."""
    return 0 if selection is None and (spec._numbered or reading.num_outputs == 1) else selection


def demands_of(spec: StabilitySpec, reading: Reading, objective: Selection) -> list[Demand]:
    """List the outputs that a spec requires anything of."""
    spec._check_outputs(reading.num_outputs)
    objective, demands = objective_of(spec, reading, objective), []
    for selection in dict.fromkeys([objective, *spec._numbered]):
        criteria: list[Criterion] = []
        if (change := spec._change_of(selection, objective)) is not None:
            criteria.append(BoundedChange(_SIGNS[spec.side], change))
        if (ends := spec._limits_of(selection)) is not None:
            criteria.append(Limits.between(*ends))
        if criteria:
            demands.append(Demand(selection, reading.any_output(selection), tuple(criteria)))
    return demands
