"""Problems with limits: column 0 is a cost, and every other column must stay at or below 0."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from benchmarks.problems.problem import Function, Problem, at_most_zero, cube
from benchmarks.referee import normals
from botorch_stable import StabilitySpec


def _problem(
    f: Function, bounds: Tensor, radius: Any, shape: str, budget: int, goal: float, optimum: float
) -> Problem:
    """Under a normal drift, 99% must pass."""

    def failing(x: Tensor) -> float:
        Y = f(x + x.new_tensor(radius) * normals(len(x)))
        return float((Y[:, 1:] > 0).any(-1).double().mean())

    limits, is_random = at_most_zero(len(f(bounds[1])) - 1), shape == "normal"
    spec = StabilitySpec(None, radius, shape=shape, limits=limits, coverage=1 - 0.01 * is_random)
    problem = Problem(f, bounds, spec, budget, goal, optimum, maximize=False)
    return replace(problem, failing=failing) if is_random else problem


def youn_choi(X: Tensor) -> Tensor:
    x, y = X.unbind(-1)
    second = 1 - (x + y - 5) ** 2 / 30 - (x - y - 12) ** 2 / 120
    return torch.stack([x + y, 1 - x**2 * y / 20, second, 1 - 80 / (x**2 + 8 * y + 5)], -1)


def _bertsimas(X: Tensor) -> Tensor:
    x, y = X.unbind(-1)
    in_x = 2 * x**6 - 12.2 * x**5 + 21.2 * x**4 - 6.4 * x**3 - 4.7 * x**2 + 6.2 * x
    in_y = y**6 - 11 * y**5 + 43.3 * y**4 - 74.8 * y**3 + 56.9 * y**2 - 10 * y
    cost = in_x + in_y - 4.1 * x * y - 0.1 * x**2 * y**2 + 0.4 * x * y**2 + 0.4 * x**2 * y
    first = (x - 1.5) ** 4 + (y - 1.5) ** 4 - 10.125
    return torch.stack([cost, first, 15.75 - (2.5 - x) ** 3 - (y + 1.5) ** 3], -1)


def _cliff(X: Tensor) -> Tensor:
    """An impurity that is well inside its limit until a side reaction sets in."""
    x, y = X.unbind(-1)
    impurity = torch.where(x + y**2 / 2 < 0.9, 0.1 + 0.2 * x * y, 3 + x)
    return torch.stack([60 - 30 * x - 20 * y, impurity - 0.5], -1)


def _decades(X: Tensor) -> Tensor:
    """An impurity that runs from 1e-4 to 1e5, with a limit of 0.5."""
    x, y = X.unbind(-1)
    return torch.stack([2 - x - y, 10 ** (5 * x**2 + 4 * y**2 - 4) - 0.5], -1)


def _cantilever(X: Tensor) -> Tensor:
    """A beam's width and thickness, then its strength, stiffness and two loads."""
    w, t, strength, stiffness, sideways, down = X.unbind(-1)
    stress = 600 * down / (w * t**2) + 600 * sideways / (w**2 * t)
    sag = 4e6 * ((down / t**2) ** 2 + (sideways / w**2) ** 2).sqrt() / (stiffness * w * t)
    return torch.stack([w * t, stress / strength - 1, sag - 2.2535], -1)


_BEAMS = torch.tensor([[1, 1, 4e4, 2.9e7, 500, 1000], [4, 4, 4e4, 2.9e7, 500, 1000]]).double()
_SCATTER = (0, 0, 2000, 1.45e6, 100, 100)
LIMITS = {
    "youn_choi": _problem(youn_choi, cube(2, 0, 10), 0.5, "box", 40, 6.43, 6.3178),
    "bertsimas_limits": _problem(_bertsimas, cube(2, -1, 4), 0.5, "box", 80, 3.43, 3.0713),
    "youn_choi_ball": _problem(youn_choi, cube(2, 0, 10), 1.2, "ball", 40, 1.02 * 7.269, 7.2683),
    "impurity_cliff": _problem(_cliff, cube(2), 0.05, "ball", 60, 30.14, 28.138),
    "impurity_decades": _problem(_decades, cube(2), 0.05, "ball", 40, 0.788, 0.78054),
}
RANDOM_DRIFT = {
    "youn_choi_normal": _problem(youn_choi, cube(2, 0, 10), 0.3, "normal", 50, 6.54, 6.475),
    "cantilever": replace(
        _problem(_cantilever, _BEAMS, _SCATTER, "normal", 120, 9.26, 9.168),
        options={"probe_bounds": _BEAMS + torch.tensor([[-4], [4]]) * torch.tensor(_SCATTER)},
    ),
}
PROBLEMS = LIMITS | RANDOM_DRIFT
