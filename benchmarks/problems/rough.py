"""Problems with cliffs, kinks, wide ranges and unruly noise.

All are maximised. Each goal is the best value that is stable at 0.8 of ``max_change``, less half
of ``max_change``.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from scipy import ndimage
from torch import Generator, Tensor
from torch.nn.functional import normalize

from benchmarks.problems import smooth
from benchmarks.problems.problem import Problem, box, cube, normal, uniform
from botorch_stable import StabilitySpec


def _rosenbrock(X: Tensor) -> Tensor:
    x, y = X.unbind(-1)
    return -100 * (y - x**2) ** 2 - (1 - x) ** 2


def _goldstein_price(X: Tensor) -> Tensor:
    x, y = X.unbind(-1)
    first = 19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2
    second = 18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2
    return -(1 + (x + y + 1) ** 2 * first) * (30 + (2 * x - 3 * y) ** 2 * second)


def _runaway(X: Tensor) -> Tensor:
    x, y = X.unbind(-1)
    return torch.where(x + y**2 / 2 < 0.9, 40 + 30 * x + 20 * y, 10.0)


def _crash(X: Tensor, crashed: float) -> Tensor:
    x, y = X.unbind(-1)
    return torch.where(x * y < 0.42, -((x - 0.8) ** 2) - (y - 0.7) ** 2, crashed)


def _tent(X: Tensor) -> Tensor:
    x, y = X.unbind(-1)
    steep = 2 - 8 * ((x - 0.3).abs() + (y - 0.65).abs())
    gentle = 1.2 - 1.5 * ((x - 0.7).abs() + (y - 0.3).abs())
    return torch.maximum(steep, gentle)


def _bump(X: Tensor, centre: Sequence[float], height: float, width: float) -> Tensor:
    return height * torch.exp(-(X - X.new_tensor(centre)).square().sum(-1) / (2 * width**2))


def _spiked(X: Tensor) -> Tensor:
    return _bump(X, (0.45, 0.55), 1.0, 0.3) + _bump(X, (0.47, 0.53), 0.6, 0.02)


def _borehole(X: Tensor) -> Tensor:
    """The flow of water between two aquifers, in cubic metres a year."""
    rw, r, Tu, Hu, Tl, Hl, L, Kw = X.unbind(-1)
    log_ratio = torch.log(r / rw)
    resistance = log_ratio * (1 + 2 * L * Tu / (log_ratio * rw**2 * Kw) + Tu / Tl)
    return 2 * math.pi * Tu * (Hu - Hl) / resistance


def _sparse(X: Tensor) -> Tensor:
    active = X[..., [3, 11, 17]]
    return _bump(active, (0.7, 0.3, 0.6), 2.0, 0.14) + _bump(active, (0.3, 0.65, 0.35), 1.2, 0.3)


@cache
def _elevation() -> np.ndarray:
    from matplotlib.cbook import get_sample_data  # Optional, and only the terrain needs it.

    with np.load(get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as data:
        # The file holds integers, to which the filter would round its output.
        return ndimage.gaussian_filter(data["elevation"].astype(float), sigma=2)


def _terrain(X: Tensor) -> Tensor:
    x, y = X.reshape(-1, 2).numpy(force=True).T
    cells = [220 + 60 * y, 190 + 60 * x]
    heights = ndimage.map_coordinates(_elevation(), cells, order=1, mode="nearest")
    return X.new_tensor(heights).reshape(X.shape[:-1])


def _with_blunders(problem: Problem, X: Tensor, generator: Generator) -> Tensor:
    f = problem.truth(X)
    noise, blunder = normal((2, *f.shape), generator)
    return f + 0.005 * noise + 0.5 * blunder * (uniform(f.shape, generator) < 0.06)


def _with_uneven_noise(problem: Problem, X: Tensor, generator: Generator) -> Tensor:
    f = problem.truth(X)
    return f + (0.002 + 0.05 * f) * normal(f.shape, generator)


def _with_drift(problem: Problem, X: Tensor, generator: Generator) -> Tensor:
    """Evaluate at an offset uniform within the ball."""
    if (d := X.shape[-1]) == 1:
        offsets = 2 * uniform(X.shape, generator) - 1
    else:
        directions = normalize(normal(X.shape, generator), dim=-1)
        offsets = directions * uniform((*X.shape[:-1], 1), generator) ** (1 / d)
    return problem.truth(X + problem.spec.radius * offsets)


def raising(problem: Problem, X: Tensor, generator: Generator) -> Tensor:
    Y = problem.truth(X)
    if (failed := Y.isnan().any(-1)).any():
        raise RuntimeError(f"The run crashed at {X[failed][0].tolist()}.")
    return Y


_CRASH = Problem(
    partial(_crash, crashed=-1e4), cube(2), StabilitySpec(0.05, 0.04), 60, -0.058, optimum=-0.0327
)
_CRASH_NAN = replace(_CRASH, function=partial(_crash, crashed=math.nan))
_HILLS = partial(replace, smooth.PROBLEMS["three_hills"], goal=0.45)
_DRIFTING = {"observer": _with_drift, "options": {"exact_inputs": False}}

PROBLEMS = {
    "rosenbrock": Problem(
        _rosenbrock, box((-2, 2), (-1, 3)), StabilitySpec(3, 0.12), 80, -1.86, optimum=-0.238
    ),
    "goldstein_price": Problem(
        _goldstein_price, cube(2, -2, 2), StabilitySpec(8, 0.08), 80, -7.0, optimum=-3.0
    ),
    "runaway": Problem(_runaway, cube(2), StabilitySpec(4, 0.05), 60, 69.86, optimum=71.862),
    "crash": _CRASH,
    "crash_nan": _CRASH_NAN,
    "crash_raises": replace(_CRASH_NAN, observer=raising),
    "tent": Problem(_tent, cube(2), StabilitySpec(0.2, 0.05), 60, 1.1, optimum=1.2),
    "spiked": Problem(_spiked, cube(2), StabilitySpec(0.1, 0.06), 60, 0.918, optimum=0.971),
    "borehole": Problem(
        _borehole,
        box(
            (0.05, 0.15),  # rw, the radius of the borehole
            (100, 50_000),  # r, the radius of influence
            (63_070, 115_600),  # Tu, the transmissivity of the upper aquifer
            (990, 1110),  # Hu, its head
            (63.1, 116),  # Tl, the transmissivity of the lower aquifer
            (700, 820),  # Hl, its head
            (1120, 1680),  # L, the length of the borehole
            (9855, 12_045),  # Kw, its hydraulic conductivity
        ),
        StabilitySpec(9, (0.003, 50, 1500, 3.6, 1.6, 3.6, 17, 66)),
        budget=120,
        goal=160.8,  # A little stricter than the rule, which gives 160.03.
        optimum=207.3,
    ),
    "sparse_20d": Problem(_sparse, cube(20), StabilitySpec(0.12, 0.08), 150, 1.14, optimum=1.2),
    "hills_blunders": _HILLS(budget=80, observer=_with_blunders),
    "hills_uneven": _HILLS(budget=100, observer=_with_uneven_noise),
    # The noise is as large as the function's own deviation. A run may well end unconfident.
    "hills_loud": _HILLS(budget=60, noise=0.17),
    "six_drifting": replace(smooth.PROBLEMS["six_bumps"], budget=80, goal=0.95, **_DRIFTING),
    "hills_drifting": _HILLS(budget=100, **_DRIFTING),
    "terrain": Problem(_terrain, cube(2), StabilitySpec(12.5, 0.03), 120, 920.0, optimum=926.4),
}
