"""Eleven design problems from the BOCoDe package, all stated by one rule, so that none is tuned.

The cost is minimised. Each input drifts in a box of 0.5% of its range, across which every
constraint must be at most 0. The answer stays a radius inside the published bounds, and evaluations
may use all of those. The budget is ``10 d + 30``, and the goal is 1% above the optimum. Each
optimum is the best of 16 starts of SLSQP on the worst corners, checked by brute force.
"""

import warnings
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.problems.problem import Problem, at_most_zero, box
from benchmarks.referee import Scan
from botorch_stable import StabilitySpec

# The published bounds, the number of constraints, and the optimum. With the first two stated here,
# a table can be written without the package.
_STATED = {
    "ThreeTruss": ([(0, 1)] * 2, 3, 265.8101),
    "GKXWC2": ([(0, 6)] * 2, 1, 0.2846084),
    "ReinforcedConcreteBeamContinuous": ([(0.2, 15), (28, 40), (5, 10)], 2, 362.1207),
    "Sellar": ([(-10, 10), (0, 10), (0, 10)], 2, 3.681315),
    "PressureVesselContinuous": ([(0.0625, 6.1875)] * 2 + [(10, 200), (10, 240)], 4, 6665.31),
    "CEC2020_p19": ([(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 5, 1.79676),
    "CEC2020_p25": ([(1, 16), (1, 16), (1e-6, 1.6e-5), (1, 16)], 7, 5410.147),
    "CEC2020_p32": ([(78, 102), (33, 45)] + [(27, 45)] * 3, 6, -30592.03),
    "CRE31": (
        [(0.5, 1.5), (0.45, 1.35), (0.5, 1.5), (0.5, 1.5), (0.875, 2.625), (0.4, 1.2), (0.4, 1.2)],
        10,
        23.72162,
    ),
    "HeatExchanger": ([(100, 1e5)] * 3 + [(10, 1000)] * 5, 6, 11658.01),
    "CantileverBeam": ([(1, 5)] * 5 + [(30, 65)] * 5, 11, 64028.91),
}


@cache
def _published(name: str) -> Any:
    with warnings.catch_warnings():  # Importing it silences every warning.
        import bocode

        problem = bocode.get_problem(name)()
    if ([*map(tuple, problem.bounds)], problem.num_constraints) != _STATED[name][:2]:
        raise RuntimeError(f"{name} differs from the problem of bocode 1.0.1. Install that.")
    return problem


def _outputs(name: str, X: Tensor) -> Tensor:
    values, constraints = _published(name).evaluate(X)
    return torch.cat([-values[:, :1], constraints], -1)


def _problem(name: str) -> Problem:
    ranges, constraints, optimum = _STATED[name]
    reach = box(*ranges)
    radius = 0.005 * reach.diff(dim=0)[0]
    return Problem(
        partial(_outputs, name),
        reach + torch.stack([radius, -radius]),
        StabilitySpec(None, radius.tolist(), shape="box", limits=at_most_zero(constraints)),
        budget=10 * len(ranges) + 30,
        goal=optimum + 0.01 * abs(optimum),
        optimum=optimum,
        maximize=False,
        options={"probe_bounds": reach},
        scan=Scan(4096),
    )


PROBLEMS = {name: _problem(name) for name in _STATED}
