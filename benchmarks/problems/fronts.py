"""BoTorch's GMM, whose stable front is sought. The goal is a share of that front's hypervolume."""

from functools import cache

import torch
from botorch.test_functions.multi_objective import GMM
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from torch import Tensor

from benchmarks.problems.problem import Problem, cube
from benchmarks.referee import Scan
from botorch_stable import StabilitySpec


def _problem(m: int, budget: int) -> Problem:
    f = GMM(num_objectives=m, negate=True)
    f.bounds = cube(2, -1, 2)  # A region may reach past the unit square.
    spec = StabilitySpec(dict.fromkeys(range(m), 0.08), 0.05)
    options = {"objective": range(m), "ref_point": [0] * m}
    return Problem(
        lambda X: f(X).double(), cube(2), spec, budget, 0.95, 1.0, options=options, scan=Scan(180)
    )


def stable_volume(problem: Problem, X: Tensor) -> float:
    Y = problem.truth(X)[problem.holds(X)]
    return float(DominatedPartitioning(Y.new_zeros(Y.shape[-1]), Y).compute_hypervolume())


@cache
def best_volume(problem: Problem) -> float:
    steps = torch.linspace(0, 1, 161, dtype=torch.float64)
    return stable_volume(problem, torch.cartesian_prod(steps, steps))


PROBLEMS = {"gmm": _problem(2, budget=100), "gmm_3": _problem(3, budget=60)}
