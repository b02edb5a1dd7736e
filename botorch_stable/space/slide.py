"""Follow the edge of a set of nonlinear constraints to its best point nearby."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import LinearConstraint, minimize
from torch import Tensor

from botorch_stable._tensors import exclusive
from botorch_stable._warnings import ignoring
from botorch_stable.space.maximize import Function
from botorch_stable.space.scaling import UnitScaling
from botorch_stable.space.search_space import SearchSpace

_STEPS = 12


def slide(function: Function, margins: Sequence[Function], space: SearchSpace, x: Tensor) -> Tensor:
    """Maximise a function from ``x`` while no margin is negative, and return every allowed step.

    L-BFGS-B stalls against a steep barrier, above all where two meet. SLSQP follows them instead.
    Discrete inputs stay as they are.
    """
    scaling = UnitScaling(space)
    start, (low, high) = scaling.transform(x), scaling.bounds.clone()
    held = [*space.levels, *space.fixed, *(i for fixed in space.alternatives for i in fixed)]
    low[held] = high[held] = start[held]
    if (low == high).all() or space.nonlinear or space.post_process:
        return x[None]
    visited = []

    @lru_cache(maxsize=1)
    def at(u: bytes) -> tuple[np.ndarray, np.ndarray]:
        """Give each function its own copy of the point, so that one pass finds every gradient."""
        U = x.new_tensor(np.frombuffer(u).tolist()).repeat(1 + len(margins), 1).requires_grad_()
        with torch.enable_grad():
            X = scaling.untransform(U)
            values = torch.cat(
                [f(row) for f, row in zip([function, *margins], X.split(1), strict=True)]
            )
            (gradients,) = torch.autograd.grad(values.sum(), U)
        visited.append(U[0].detach())
        return values.numpy(force=True), gradients.numpy(force=True)

    # At this scale, the first step is a thirtieth of the bounds.
    size = -(np.linalg.norm(at(start.numpy(force=True).tobytes())[1][0]) or 1.0)
    constraints: list[object] = [
        {
            "type": "ineq",
            "fun": lambda u: at(u.tobytes())[0][1:],
            "jac": lambda u: at(u.tobytes())[1][1:],
        }
    ]
    with exclusive(), ignoring(Warning):  # That a step was clipped to the bounds.
        for rows, slack in ((space.inequalities, np.inf), (space.equalities, 0.0)):
            for indices, coefficients, bound in map(scaling.linear, rows):
                row = torch.zeros_like(x).index_add(0, indices, coefficients).numpy(force=True)
                constraints.append(LinearConstraint(row, bound, bound + slack))
        minimize(
            lambda u: tuple(part[0] / size for part in at(u.tobytes())),
            start.numpy(force=True),
            jac=True,
            method="SLSQP",
            bounds=[*zip(low.tolist(), high.tolist(), strict=True)],
            constraints=constraints,
            options={"maxiter": _STEPS, "ftol": 1e-3},
        )
    return torch.cat([x[None], space.allowed_near(scaling.result(torch.stack(visited)))])
