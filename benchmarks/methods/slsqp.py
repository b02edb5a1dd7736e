"""What an engineer would write with SciPy, for a cost under constraints that must be at most 0.

Forward differences over one radius give the gradients, and also a linear worst case across the box:
``g(x) + sum_i |g(x + r_i e_i) - g(x)|``. SLSQP takes that sum 5% larger, and restarts from
random points while the budget lasts. The answer is the cheapest point whose linear worst case
holds, which it calls confident, or else the one that comes nearest.
"""

import contextlib

import numpy as np
import torch
from scipy.optimize import minimize

from benchmarks.methods.task import Answer, Outcome, Task

SAFETY_FACTOR = 1.05


class _SpentError(Exception):
    """The budget cannot pay for another point and its differences."""


def _worst(y: np.ndarray, differences: np.ndarray, margin: float = 1.0) -> np.ndarray:
    return (y + margin * np.abs(differences).sum(0))[1:]


def slsqp(task: Task) -> Outcome:
    (low, high), d = task.problem.bounds.numpy(), task.problem.dim
    radius = np.broadcast_to(task.problem.spec.radius, d)
    steps, seen = radius / (high - low), {}

    def linearised(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``m`` outcomes at a point of the unit cube, and ``d x m`` differences."""
        if (key := tuple(u.clip(0, 1))) not in seen:
            if (len(seen) + 1) * (d + 1) > task.budget:
                raise _SpentError
            X = low + np.array(key) * (high - low) + np.vstack([0 * radius, np.diag(radius)])
            Y = task.f(torch.from_numpy(X)).numpy()
            seen[key] = Y[0], Y[1:] - Y[0]
        return seen[key]

    def slopes(u: np.ndarray) -> np.ndarray:
        return linearised(u)[1].T / steps

    def descend(start: np.ndarray) -> None:
        scale = np.linalg.norm(slopes(start), axis=-1) + 1e-300
        constraint = {
            "type": "ineq",
            "fun": lambda u: -_worst(*linearised(u), SAFETY_FACTOR) / scale[1:],
            "jac": lambda u: -slopes(u)[1:] / scale[1:, None],
        }
        minimize(
            lambda u: (linearised(u)[0][0] / scale[0], slopes(u)[0] / scale[0]),
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * d,
            constraints=constraint,
        )

    generator = np.random.default_rng(task.seed)
    with contextlib.suppress(_SpentError):
        while True:
            descend(generator.random(d))
    breach = {u: np.nan_to_num(_worst(*seen[u]).max().clip(0), nan=np.inf) for u in seen}
    best = min(seen, key=lambda u: (breach[u], seen[u][0][0]))
    return Outcome(Answer(torch.from_numpy(low + np.array(best) * (high - low)), not breach[best]))
