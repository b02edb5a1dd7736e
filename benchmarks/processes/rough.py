"""Problems with cliffs, kinks, wide ranges and unruly noise, and the referee that judges them.

All are maximised. Each goal is the best value that is stable at 0.8 of ``max_change``, less half
of ``max_change``. The referee shares no code with the library's own search.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Generator, Tensor
from torch.nn.functional import normalize

from botorch_stable import StabilitySpec
from botorch_stable.test_functions import SixBumps, ThreeHills

Function = Callable[[Tensor], Tensor]

# Points on the boundary, and as many inside. In two inputs, a straight cliff is caught once it
# cuts 2e-8 of the radius into the ball.
_SCAN = 2**14
_STARTS = 8  # For the largest rise, and as many for the largest fall.
_ROUNDS, _SHRINK, _RANDOM_MOVES = 50, 0.8, 16
_DIFFERENCE = 1e-5  # In radii.


def _noiseless(problem: "Problem", X: Tensor, generator: Generator) -> Tensor:
    return problem.truth(X)


@dataclass(frozen=True, eq=False)
class Problem:
    """A run succeeds if its recommendation is confident, truly stable, and reaches the goal.

    The budget counts every evaluation, the initial design included. ``exact_inputs`` is false if
    evaluations land somewhere other than where they were asked for. ``inputs`` holds keywords such
    as ``log_dims``. With an ``upper_limit``, a second output is observed, and must stay under it.
    """

    function: Function
    bounds: Tensor
    spec: StabilitySpec
    budget: int
    goal: float
    exact_inputs: bool = True
    observer: Callable[["Problem", Tensor, Generator], Tensor] = _noiseless
    inputs: Mapping[str, Any] = field(default_factory=dict)
    upper_limit: float | None = None

    def truth(self, X: Tensor) -> Tensor:
        """The noiseless values at ``... x d`` points, in bounds or not; NaN where runs fail."""
        return self.function(X.double())

    def observe(self, X: Tensor, generator: Generator) -> Tensor:
        """The ``n`` outcomes that an optimiser sees at ``n x d`` points."""
        return self.observer(self, X.double(), generator)

    @torch.no_grad()
    def worst_change(self, x: Tensor) -> float:
        """The largest ``|f(x + delta) - f(x)|`` over the ball, or infinity if any of it fails.

        The ball is not clipped at the bounds. A fixed scan of its boundary and interior is refined
        by local searches, so the result is repeatable, and a lower bound.
        """
        d = self.bounds.shape[-1]
        if x.shape != (d,):
            raise ValueError(f"x must be one point of shape ({d},), but is {tuple(x.shape)}.")
        x = x.double()
        radius, nominal = x.new_tensor(self.spec.radius), self.truth(x)
        radius = radius * torch.where(torch.tensor(self.spec.relative), x.abs(), 1.0)

        def change(offsets: Tensor) -> Tensor:
            return self.truth(x + radius * offsets) - nominal

        offsets = scan(d)
        changes = change(offsets)
        if changes.isnan().any():
            return math.inf
        # Each start is the extreme of its own share of the scan.
        shares, changes = offsets.view(_STARTS, -1, d), changes.view(_STARTS, -1)
        extremes = torch.stack([changes.argmax(-1), changes.argmin(-1)])
        starts = shares[torch.arange(_STARTS), extremes]
        sign = x.new_tensor([1.0, -1.0]).view(2, 1, 1)
        return _climb(lambda offsets: sign * change(offsets), starts)


def _uniform(shape: Sequence[int], generator: Generator) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64)


def _normal(shape: Sequence[int], generator: Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)


@cache
def scan(d: int) -> Tensor:
    """Points on the unit sphere, then points spread evenly through the ball."""
    generator = Generator().manual_seed(0)
    if d == 2:
        angle = torch.arange(_SCAN, dtype=torch.float64) * (2 * math.pi / _SCAN)
        boundary = torch.stack([angle.cos(), angle.sin()], dim=-1)
    else:
        boundary = normalize(_normal((_SCAN, d), generator), dim=-1)
    return torch.cat([boundary, boundary * _uniform((_SCAN, 1), generator) ** (1 / d)])


def _climb(score: Function, starts: Tensor) -> float:
    """The highest score found in the unit ball from ``... x d`` starts; infinity if any is NaN.

    Each round tries steps of many lengths up the slope, which is what works in many inputs, and
    random steps of a shrinking length, which is what works at a kink or along a cliff.
    """
    d = starts.shape[-1]
    generator = Generator().manual_seed(0)
    nudges = _DIFFERENCE * torch.eye(d, dtype=torch.float64)
    lengths = torch.logspace(-4, 1, 24, dtype=torch.float64).unsqueeze(-1)
    best = previous = starts.unsqueeze(-2)
    for k in range(_ROUNDS):
        # Nudges may leave the ball, so a failure there does not count.
        slope = (score(best + nudges) - score(best - nudges)).nan_to_num().unsqueeze(-2)
        moves = [
            torch.zeros_like(best),
            lengths * normalize(slope, dim=-1),
            lengths * normalize(slope - best * (slope * best).sum(-1, keepdim=True), dim=-1),
            # The sum of the last two steps points along a ridge that single steps zigzag across.
            lengths * normalize(best - previous, dim=-1),
            _SHRINK**k * _normal((*starts.shape[:-1], _RANDOM_MOVES, d), generator) / d,
        ]
        trials = best + torch.cat(moves, dim=-2)
        trials = trials / trials.norm(dim=-1, keepdim=True).clamp(min=1)
        scores = score(trials)
        if scores.isnan().any():
            return math.inf
        if k % 3 == 0:
            previous = best
        best = trials.take_along_dim(scores.argmax(-1)[..., None, None], dim=-2)
    return max(score(best).max().item(), 0.0)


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
    noise, blunder = _normal((2, *f.shape), generator)
    return f + 0.005 * noise + 0.5 * blunder * (_uniform(f.shape, generator) < 0.06)


def _with_uneven_noise(problem: Problem, X: Tensor, generator: Generator) -> Tensor:
    f = problem.truth(X)
    return f + (0.002 + 0.05 * f) * _normal(f.shape, generator)


def _with_drift(problem: Problem, X: Tensor, generator: Generator) -> Tensor:
    """Evaluate at an offset uniform within the ball."""
    if (d := X.shape[-1]) == 1:
        offsets = 2 * _uniform(X.shape, generator) - 1
    else:
        directions = normalize(_normal(X.shape, generator), dim=-1)
        offsets = directions * _uniform((*X.shape[:-1], 1), generator) ** (1 / d)
    return problem.truth(X + problem.spec.radius * offsets)


def _raising(problem: Problem, X: Tensor, generator: Generator) -> Tensor:
    f = problem.truth(X)
    if f.isnan().any():
        raise RuntimeError(f"The run crashed at {X[f.isnan()][0].tolist()}.")
    return f


def _box(*ranges: tuple[float, float]) -> Tensor:
    return torch.tensor(ranges, dtype=torch.float64).T.contiguous()


def _cube(d: int) -> Tensor:
    return _box(*[(0, 1)] * d)


# BoTorch's public calls refuse points outside the bounds, where the ball and the drift may reach.
_three_hills = ThreeHills()._evaluate_true
_six_bumps = SixBumps()._evaluate_true

_CRASH = Problem(
    partial(_crash, crashed=-1e4), _cube(2), StabilitySpec(0.05, 0.04), budget=60, goal=-0.058
)
_CRASH_NAN = replace(_CRASH, function=partial(_crash, crashed=math.nan))

PROBLEMS: dict[str, Problem] = {
    "rosenbrock": Problem(
        _rosenbrock, _box((-2, 2), (-1, 3)), StabilitySpec(3, 0.12), budget=80, goal=-1.86
    ),
    "goldstein_price": Problem(
        _goldstein_price, _box((-2, 2), (-2, 2)), StabilitySpec(8, 0.08), budget=80, goal=-7.0
    ),
    "runaway": Problem(_runaway, _cube(2), StabilitySpec(4, 0.05), budget=60, goal=69.86),
    "crash": _CRASH,
    "crash_nan": _CRASH_NAN,
    "crash_raises": replace(_CRASH_NAN, observer=_raising),
    "tent": Problem(_tent, _cube(2), StabilitySpec(0.2, 0.05), budget=60, goal=1.1),
    "spiked": Problem(_spiked, _cube(2), StabilitySpec(0.1, 0.06), budget=60, goal=0.918),
    "borehole": Problem(
        _borehole,
        _box(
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
    ),
    "sparse_20d": Problem(_sparse, _cube(20), StabilitySpec(0.12, 0.08), budget=150, goal=1.14),
    "hills_blunders": Problem(
        _three_hills,
        _cube(2),
        StabilitySpec(0.1, 0.1),
        budget=80,
        goal=0.45,
        observer=_with_blunders,
    ),
    "hills_uneven": Problem(
        _three_hills,
        _cube(2),
        StabilitySpec(0.1, 0.1),
        budget=100,
        goal=0.45,
        observer=_with_uneven_noise,
    ),
    "six_drifting": Problem(
        _six_bumps,
        _cube(1),
        StabilitySpec(0.2, 0.0125),
        budget=80,
        goal=0.95,
        exact_inputs=False,
        observer=_with_drift,
    ),
    "hills_drifting": Problem(
        _three_hills,
        _cube(2),
        StabilitySpec(0.1, 0.1),
        budget=100,
        goal=0.45,
        exact_inputs=False,
        observer=_with_drift,
    ),
    "terrain": Problem(_terrain, _cube(2), StabilitySpec(12.5, 0.03), budget=120, goal=920.0),
}
