"""Simulators as black boxes, and the referee that judges an answer on them.

Column 0 is minimised, and the region is a box. The referee shares no code with the library.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from botorch.test_functions import Penicillin, WeldedBeamSO
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_stable import StabilitySpec

Limits = Mapping[int, tuple[float | None, float | None]]


@dataclass(frozen=True, eq=False)
class Problem:
    """A run succeeds if its answer is confident, truly holds, and costs at most ``goal``.

    Attributes:
        optimum: The least cost that holds. Regret is measured from it.
        noise: The deviation of each output's measurements.
        q: The size of a batch.
        inner_offsets: How many offsets the referee tries, besides the corners.
    """

    function: Callable[[Tensor], Tensor]
    bounds: Tensor
    radius: tuple[float, ...]
    budget: int
    optimum: float
    goal: float
    max_change: float | None = None
    limits: Limits = field(default_factory=dict)
    noise: tuple[float, ...] | None = None
    q: int = 1
    inner_offsets: int = 4096

    @property
    def spec(self) -> StabilitySpec:
        return StabilitySpec(self.max_change, self.radius, shape="box", limits=dict(self.limits))

    def instrument(self, seed: int) -> Callable[[Tensor], Tensor]:
        """Return the function as it is measured, with any noise."""
        generator = torch.Generator().manual_seed(seed)

        def measure(X: Tensor) -> Tensor:
            Y = self.function(X)
            if self.noise is None:
                return Y
            return Y + Y.new_tensor(self.noise) * torch.randn(Y.shape, generator=generator).to(Y)

        return measure

    def regret(self, cost: float) -> float:
        return (cost - self.optimum) / abs(self.optimum)

    def holds(self, x: Tensor) -> bool:
        d = len(x)
        corners = x.new_tensor([[0] * d, *itertools.product((-1, 1), repeat=d)])
        inner = (
            2 * SobolEngine(d, scramble=True, seed=0).draw(self.inner_offsets, dtype=x.dtype) - 1
        )
        Y = self.function(x + x.new_tensor(self.radius) * torch.cat([corners, inner]))
        passes = (Y[:, 0] - Y[0, 0]).abs() <= (self.max_change or math.inf)
        for index, (low, high) in self.limits.items():
            passes &= Y[:, index] >= (-math.inf if low is None else low)
            passes &= Y[:, index] <= (math.inf if high is None else high)
        return bool(passes.all())


def unbounded(kind: Any) -> Any:
    """Return a BoTorch test function that can be read past its bounds, where a region may reach."""
    problem = kind()
    problem.bounds = torch.tensor([[-math.inf], [math.inf]]).double().expand(2, problem.dim)
    return problem


def design_problem(kind: Any) -> Callable[[Tensor], Tensor]:
    """Return the cost of a constrained BoTorch problem, and then minus each of its slacks."""
    problem = unbounded(kind)
    return lambda X: torch.cat(
        [problem.evaluate_true(X)[:, None], -problem.evaluate_slack_true(X)], -1
    )


def airfoil(X: Tensor) -> Tensor:
    """Map thickness and camber at the nose and tail, and the angle, to -CL / CD, CL and CM."""
    import neuralfoil

    nose_thickness, tail_thickness, nose_camber, tail_camber, angle = X.numpy().T
    thickness = np.linspace(nose_thickness, tail_thickness, 8)
    camber = np.linspace(nose_camber, tail_camber, 8)
    shape = {
        "upper_weights": camber + thickness,
        "lower_weights": camber - thickness,
        "leading_edge_weight": 0 * angle,
        "TE_thickness": 0 * angle,
    }
    aero = neuralfoil.get_aero_from_kulfan_parameters(shape, angle, Re=2e5, model_size="medium")
    return torch.from_numpy(np.stack([-aero["CL"] / aero["CD"], aero["CL"], aero["CM"]], -1))


def burner(X: Tensor) -> Tensor:
    """Map equivalence ratio, inlet kelvin and residence time in ms to NO, CO and CH4 in ppm."""
    return X.new_tensor([_stirred_reactor(*x) for x in X.tolist()])


@functools.cache
def _methane() -> Any:
    import cantera

    return cantera.Solution("gri30.yaml")


def _stirred_reactor(ratio: float, kelvin: float, milliseconds: float) -> list[float]:
    import cantera

    gas, seconds = _methane(), milliseconds / 1000
    gas.TP = kelvin, cantera.one_atm
    gas.set_equivalence_ratio(ratio, "CH4", "O2:1, N2:3.76")
    inlet = cantera.Reservoir(gas, clone=True)
    gas.equilibrate("HP")
    reactor = cantera.IdealGasConstPressureReactor(gas, clone=False)
    cantera.MassFlowController(inlet, reactor, mdot=reactor.mass / seconds)
    cantera.MassFlowController(reactor, inlet, mdot=reactor.mass / seconds)
    cantera.ReactorNet([reactor]).advance(40 * seconds)
    return (1e6 * reactor.phase["NO", "CO", "CH4"].X).tolist()


def box(low: tuple[float, ...], high: tuple[float, ...]) -> Tensor:
    return torch.tensor([low, high], dtype=torch.float64)


_AIRFOIL: dict[str, Any] = {
    "function": airfoil,
    "bounds": box((0.08, 0.05, 0, 0, -2), (0.25, 0.25, 0.25, 0.35, 12)),
    "radius": (0.003, 0.003, 0.003, 0.003, 0.75),
    "budget": 100,
    "max_change": 4,
    "limits": {1: (0.8, None), 2: (-0.13, None)},
}
_FERMENTER = Penicillin().bounds
PROBLEMS = {
    "welded_beam": Problem(
        design_problem(WeldedBeamSO),
        WeldedBeamSO().bounds,
        radius=(0.01, 0.1, 0.1, 0.01),
        budget=80,
        optimum=1.780,
        goal=1.833,
        limits=dict.fromkeys(range(1, 7), (None, 0)),
    ),
    "airfoil": Problem(**_AIRFOIL, optimum=-95.24, goal=-94.3),
    # No finite run can prove an edge under noise, so this optimum keeps a quarter of max_change.
    "airfoil_in_a_tunnel": Problem(
        **_AIRFOIL, optimum=-92.85, goal=-90.5, noise=(1, 0.01, 0.002), q=4
    ),
    "burner": Problem(
        burner,
        box((0.35, 300, 1), (0.8, 700, 10)),
        radius=(0.02, 15, 0.2),
        budget=60,
        optimum=0.489,
        goal=0.515,
        limits={1: (None, 2500), 2: (None, 1000)},
        inner_offsets=24,
    ),
    "penicillin": Problem(
        unbounded(Penicillin).evaluate_true,
        _FERMENTER,
        radius=tuple((0.02 * _FERMENTER.diff(dim=0)[0]).tolist()),
        budget=150,
        optimum=-13.6,
        goal=-13.0,
        max_change=1.5,
        limits={2: (None, 300)},
    ),
}
