"""The nearest point that meets linear constraints and discrete values together."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds, milp
from torch import Tensor

from botorch_stable.space.search_space import SearchSpace

_SWEEPS = 200


def nearest_allowed(space: SearchSpace, x: Tensor) -> Tensor:
    """Move a ``d`` point into the space by the least sum of shares of the bounds.

    The unknowns are the shares ``u``, their distances from ``x``, and an indicator for each value
    of a discrete input that is constrained.

    Raises:
        ValueError: If no point meets the constraints.
    """
    d, low = space.dim, space.bounds[0].cpu().numpy()
    width = space.width.cpu().numpy()
    unit = np.where(width > 0, width, 1.0)
    levels = {i: space.levels[i].cpu().numpy() for i in space.constrained if i in space.levels}
    size, start = 2 * d + sum(map(len, levels.values())), (x.cpu().numpy() - low) / unit
    u, distance = np.eye(d, size), np.eye(d, size, d)
    rows: list[tuple[Any, Any, Any]] = [
        (distance - u, -start, np.inf),
        (distance + u, start, np.inf),
    ]
    for constraints, slack in ((space.inequalities, np.inf), (space.equalities, 0.0)):
        for indices, coefficients, bound in constraints:
            a = np.bincount(indices.cpu().numpy(), coefficients.cpu().numpy(), d)
            scale = np.abs(a) @ unit or 1.0
            least = (bound - a @ low) / scale
            rows.append((a * unit / scale @ u, least, least + slack))
    first = 2 * d
    for index, values in levels.items():
        block = np.zeros((2, size))
        block[:, first : first + len(values)] = [
            values * 0 + 1,
            (values - low[index]) / unit[index],
        ]
        block[1, index], first = -1, first + len(values)
        rows.append((block, np.array([1, 0]), np.array([1, 0])))
    lower, upper = (
        np.zeros(size),
        np.concatenate([width / unit, [np.inf] * d, np.ones(size - 2 * d)]),
    )
    for index, value in space.fixed.items():
        lower[index] = upper[index] = (value - low[index]) / unit[index]
    found = milp(
        distance.sum(0),
        constraints=rows,
        integrality=np.arange(size) >= 2 * d,
        bounds=Bounds(lower, upper),
    )
    if not found.success:
        raise ValueError(
            "No point inside the bounds meets the linear constraints and the discrete or fixed "
            "values together. An inequality means x[indices] . coefficients >= bound: for at most, "
            "negate the coefficients and the bound."
        )
    return space.rounded(x.new_tensor(low + unit * found.x[:d])[None])[0]


def strictly_inside(space: SearchSpace, x: Tensor) -> Tensor:
    """Undo the rounding by which an optimiser leaves a ``d`` point just outside a constraint.

    Each broken constraint in turn is met by moving its continuous inputs, as far as bounds allow.
    """
    movable = torch.ones_like(x)
    movable[[*space.levels, *space.fixed, *(i for held in space.alternatives for i in held)]] = 0
    rows = [(row, False) for row in space.inequalities] + [(row, True) for row in space.equalities]
    for _ in range(_SWEEPS if rows and space.choices is None else 0):
        start = x
        for (indices, coefficients, bound), is_equality in rows:
            a = torch.zeros_like(x).index_add(0, indices, coefficients)
            short, rounding = bound - a @ x, 1e-14 * (a.abs() @ x.abs())
            if (short.abs() <= rounding) if is_equality else (short <= -rounding):
                continue
            short = short if is_equality else short + 4 * rounding
            is_blocked = torch.where(a * short > 0, x >= space.bounds[1], x <= space.bounds[0])
            direction = a * space.width.square() * movable * ~is_blocked
            if direction.any():
                x = (x + short * direction / (a @ direction)).clamp(*space.bounds)
        if x.equal(start):
            break
    return x
