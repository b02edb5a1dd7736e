"""Simulators that others wrote, as black boxes. Column 0 is minimised, and the region is a box."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.test_functions import Penicillin, WeldedBeamSO
from torch import Tensor

from benchmarks.problems.problem import Problem, at_most_zero, box
from benchmarks.referee import Scan
from botorch_stable import StabilitySpec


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


_simulator = functools.partial(Problem, maximize=False, scan=Scan(4096))
_spec = functools.partial(StabilitySpec, shape="box")
_airfoil = functools.partial(
    _simulator,
    airfoil,
    box((0.08, 0.25), (0.05, 0.25), (0, 0.25), (0, 0.35), (-2, 12)),
    _spec(4, (0.003, 0.003, 0.003, 0.003, 0.75), limits={1: (0.8, None), 2: (-0.13, None)}),
    budget=100,
)
_FERMENTER = Penicillin().bounds
PROBLEMS = {
    "welded_beam": _simulator(
        design_problem(WeldedBeamSO),
        WeldedBeamSO().bounds,
        _spec(None, (0.01, 0.1, 0.1, 0.01), limits=at_most_zero(6)),
        budget=80,
        goal=1.833,
        optimum=1.780,
    ),
    "airfoil": _airfoil(goal=-94.3, optimum=-95.24),
    # No finite run can prove an edge under noise, so this optimum keeps a quarter of max_change.
    "airfoil_in_a_tunnel": _airfoil(goal=-90.5, optimum=-92.85, noise=(1, 0.01, 0.002), q=4),
    "burner": _simulator(
        burner,
        box((0.35, 0.8), (300, 700), (1, 10)),
        _spec(None, (0.02, 15, 0.2), limits={1: (None, 2500), 2: (None, 1000)}),
        budget=60,
        goal=0.515,
        optimum=0.489,
        scan=Scan(24),
    ),
    "penicillin": _simulator(
        unbounded(Penicillin).evaluate_true,
        _FERMENTER,
        _spec(1.5, (0.02 * _FERMENTER.diff(dim=0)[0]).tolist(), limits={2: (None, 300)}),
        budget=150,
        goal=-13.0,
        optimum=-13.6,
    ),
}
