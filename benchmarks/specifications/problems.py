"""Problems with limits on their outputs, and the referee that judges an answer to them.

Column 0 is a cost to minimise, and every other column must stay at or below 0. The referee shares
no code with the library's own search.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor

from botorch_stable import StabilitySpec


@dataclass(frozen=True, eq=False)
class Problem:
    """A run succeeds if its answer is confident, truly holds, and costs at most ``goal``.

    With a ``coverage``, the drift is normal, and ``radius`` is its deviation.
    """

    function: Callable[[Tensor], Tensor]
    bounds: Tensor
    radius: float | tuple[float, ...]
    shape: str
    budget: int
    goal: float
    coverage: float = 1.0
    probe_bounds: Tensor | None = None

    @property
    def spec(self) -> StabilitySpec:
        outputs = range(1, len(self.function(self.bounds[1])))
        limits = dict.fromkeys(outputs, (None, 0))
        return StabilitySpec(
            None, self.radius, shape=self.shape, limits=limits, coverage=self.coverage
        )

    def passing(self, x: Tensor) -> float:
        """The share of a million quasi-random normal offsets that meet every limit."""
        Z = draw_sobol_normal_samples(len(x), 2**20, dtype=torch.float64, seed=12345)
        Y = self.function(x + x.new_tensor(self.radius) * Z)
        return float((Y[:, 1:] <= 0).all(-1).double().mean())

    def worst(self, x: Tensor) -> float:
        """The most by which any limit is broken, on a fine grid of a region in two inputs."""
        steps = torch.linspace(-1, 1, 401, dtype=torch.float64)
        U = torch.cartesian_prod(steps, steps)
        if self.shape == "ball":
            angles = torch.linspace(0, 2 * math.pi, 4001, dtype=torch.float64)
            U = torch.cat([U[U.norm(dim=-1) <= 1], torch.stack([angles.cos(), angles.sin()], -1)])
        return float(self.function(x + x.new_tensor(self.radius) * U)[:, 1:].max())

    def holds(self, x: Tensor) -> bool:
        return self.passing(x) >= self.coverage if self.coverage < 1 else self.worst(x) <= 0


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


def _square(low: float, high: float) -> Tensor:
    return torch.tensor([[low, low], [high, high]], dtype=torch.float64)


def _cantilever(X: Tensor) -> Tensor:
    """A beam's width and thickness, then its strength, stiffness and two loads."""
    w, t, strength, stiffness, sideways, down = X.unbind(-1)
    stress = 600 * down / (w * t**2) + 600 * sideways / (w**2 * t)
    sag = 4e6 * ((down / t**2) ** 2 + (sideways / w**2) ** 2).sqrt() / (stiffness * w * t)
    return torch.stack([w * t, stress / strength - 1, sag - 2.2535], -1)


_BEAMS = torch.tensor([[1, 1, 4e4, 2.9e7, 500, 1000], [4, 4, 4e4, 2.9e7, 500, 1000]]).double()
_SCATTER = (0, 0, 2000, 1.45e6, 100, 100)
LIMITS = {
    "youn_choi": Problem(youn_choi, _square(0, 10), 0.5, "box", 40, 6.43),
    "bertsimas_limits": Problem(_bertsimas, _square(-1, 4), 0.5, "box", 80, 3.43),
    "youn_choi_ball": Problem(youn_choi, _square(0, 10), 1.2, "ball", 40, 1.02 * 7.269),
    "impurity_cliff": Problem(_cliff, _square(0, 1), 0.05, "ball", 60, 30.14),
    "impurity_decades": Problem(_decades, _square(0, 1), 0.05, "ball", 40, 0.788),
}
RANDOM_DRIFT = {
    "youn_choi_normal": Problem(youn_choi, _square(0, 10), 0.3, "normal", 50, 6.54, 0.99),
    "cantilever": Problem(
        _cantilever,
        _BEAMS,
        _SCATTER,
        "normal",
        120,
        9.26,
        0.99,
        probe_bounds=_BEAMS + torch.tensor([[-4], [4]]) * torch.tensor(_SCATTER),
    ),
}
PROBLEMS = LIMITS | RANDOM_DRIFT
