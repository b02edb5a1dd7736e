"""The scorecard's tables, each with the truth about its rows.

A kind of table is a function of a seed. Successive seeds cycle through the sizes and the designs,
so that each occurs equally often. All else is drawn from torch's global generator.
"""

import math
from collections.abc import Callable, Collection
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine
from torch.special import ndtr

from benchmarks import random_rough, store
from benchmarks.problems import PROBLEMS, smooth
from benchmarks.problems.problem import Function, Problem, box, cube, normal, uniform
from benchmarks.random_rough import between
from benchmarks.referee import BRISK, FINE, normals, unit_offsets
from botorch_stable import StabilitySpec

RADIUS = 0.02
# Under noise, a row holds if it is this close to its limit, in deviations of the function.
SLACK = 0.02


class Table(NamedTuple):
    """``n x d`` settings, their ``n x m`` results, and ``n`` flags for those that truly hold.

    With an ``exact_cost``, the user knows each row's true objective, as one does a price.
    """

    problem: Problem
    X: Tensor
    Y: Tensor
    holds: Tensor
    exact_cost: bool = False


def _cosines(d: int) -> Function:
    return random_rough.smooth(d, between(0.2, 0.5) * d**0.5, features=8)


def _quadratic(d: int) -> Function:
    curvature, centre = normal((d, d)), uniform([d])
    return lambda X: ((X - centre) @ curvature * (X - centre)).sum(-1)


def _ridges(profile: Function, d: int) -> Function:
    """Add up three copies of a profile, each across a random plane."""
    centres, directions, weights = uniform((3, d)), normal((3, d)) / d**0.5, normal([3])
    return lambda X: profile(((X[..., None, :] - centres) * directions).sum(-1)) @ weights


def _hill_on_a_slope(d: int) -> Function:
    centre, slope, width = uniform([d]), normal([d]) / d**0.5, between(0.1, 0.25) * d**0.5
    return lambda X: X @ slope + 2 * (-(X - centre).square().sum(-1) / (2 * width**2)).exp()


_SHAPES = (
    _cosines,
    _quadratic,
    partial(_ridges, torch.relu),
    partial(_ridges, lambda t: (8 * t).tanh()),
    _hill_on_a_slope,
)


def _sobol(n: int, d: int) -> Tensor:
    return SobolEngine(d, scramble=True).draw(n, dtype=torch.float64)


def random_function(d: int) -> Function:
    """Draw one of several shapes, with a mean of 0 and a deviation of 1 over the unit cube."""
    f = _SHAPES[torch.randint(len(_SHAPES), ())](d)
    deviation, mean = torch.std_mean(f(_sobol(1024, d)))
    return lambda X: (f(X) - mean) / deviation


def _factorial(d: int) -> Tensor:
    X = torch.cartesian_prod(*[torch.linspace(0, 1, 3, dtype=torch.float64)] * d)
    return X[torch.randperm(len(X))[:40]]


_DESIGNS = (
    lambda d: _sobol(6 * d + 4, d),
    lambda d: _sobol(12 * d, d),
    _factorial,
    lambda d: uniform((10 * d, d)),
)


def _least_above(f: Function, bounds: Tensor, spec: StabilitySpec, **options: object) -> Problem:
    """Minimise an output that has a lower limit, which favours rows that only seem to meet it."""
    return Problem(f, bounds, spec, 0, math.nan, math.nan, maximize=False, options=options)


def noisy(noise: float, seed: int) -> Table:
    """A laboratory's table without repeats, whose limit up to 40% of the rows truly meet.

    The cost rises with the true output, so the answer is the confident row that is truly lowest.
    """
    d = 2 + seed % 3
    f, X = random_function(d), _DESIGNS[seed % len(_DESIGNS)](d)
    worst = f(X[:, None] + RADIUS * unit_offsets(d, 128, True)).amin(-1)
    lower = float(worst.quantile(between(0.6, 1)))
    spec = StabilitySpec(None, RADIUS, shape="box", limits={0: (lower, None)})
    Y = f(X)[:, None] + noise * normal((len(X), 1))
    return Table(_least_above(f, cube(d), spec), X, Y, worst >= lower - SLACK, exact_cost=True)


def pieces(noise: float, seed: int) -> Table:
    """The same, with 2 to 5 pieces of each sample. Their own noise is 1/4 to 1 of the sample's."""
    table, count = noisy(noise, seed), int(torch.randint(2, 6, ()))
    X, Y, holds = (each.repeat_interleave(count, 0) for each in (table.X, table.Y, table.holds))
    return table._replace(X=X, Y=Y + noise / between(1, 4) * normal(Y.shape), holds=holds)


def narrow_peaks(name: str, seed: int) -> Table:
    """A space-filling table of a test function: a third of its budget, two thirds, or all."""
    problem = PROBLEMS[name]
    X = torch.lerp(*problem.bounds, _sobol(problem.budget * (1 + seed % 3) // 3, problem.dim))
    return Table(problem, X, problem.observe(X, torch.default_generator), problem.holds(X, BRISK))


def rough(kinds: Collection[str], seed: int) -> Table:
    """A table of a rough function, under ``max_change`` or a limit in turn."""
    problem, X, y = random_rough.rough_table(kinds, seed)
    problem = random_rough.with_a_limit(problem, y) if seed % 2 else problem
    holds = problem.holds(X, BRISK)
    if holds.any() and {"jags", "jump"} & {*kinds}:  # A breach that was found needs no second look.
        holds[holds.clone()] = problem.holds(X[holds], FINE)
    return Table(problem, X, y[:, None], holds)


def yields(kind: str, seed: int) -> Table:
    """95% or 99% of parts must be above a limit, under a normal drift and a scatter.

    A measurement is of one part, so its noise is that scatter. Of three machines, which must all
    hold, each has a bias, and one scatters 2 to 5 times as much as the others.
    """
    d, coverage, size = 1 + seed % 3, (0.95, 0.99)[seed % 2], between(0.05, 0.3)
    f, place, X = random_function(d), random_function(d), _sobol(12 + 12 * d, d)
    biases, sizes, radius, bounds, options = torch.zeros(1), [size], [RADIUS] * d, cube(d), {}
    if kind == "machines":
        biases, sizes = 0.2 * normal([3]), [size, size, size * between(2, 5)]
        radius, bounds = [*radius, 0], box(*[(0, 1)] * d, (0, 2))
        options = {"cat_dims": {d: [0, 1, 2]}}

    def parts(X: Tensor, machine: int) -> tuple[Tensor, Tensor]:
        """Return the mean and the deviation of the parts that are made at some settings."""
        factor = (0.7 * place(X)).exp() if kind == "uneven scatter" else torch.ones_like(X[..., 0])
        return f(X) + biases[machine], sizes[machine] * factor

    machines, drifted = range(len(sizes)), X[:, None] + RADIUS * normals(d, 2048)
    lower = float((f(X) - 2 * max(sizes)).quantile(between(0.2, 0.8)))
    failing = [ndtr((lower - m) / s).mean(-1) for m, s in (parts(drifted, k) for k in machines)]
    machine = torch.arange(len(X)) % len(sizes)
    Y = torch.stack([torch.normal(*parts(X, k)) for k in machines], -1).gather(-1, machine[:, None])
    spec = StabilitySpec(
        None,
        radius,
        shape="normal",
        limits={0: (lower, None)},
        coverage=coverage,
        scatter={0: size if kind == "stated scatter" else "noise"},
        levels=options.get("cat_dims"),
    )
    X = torch.cat([X, machine[:, None]], -1) if options else X
    holds = torch.stack(failing).amax(0) <= 1 - coverage

    def mean(X: Tensor) -> Tensor:
        return f(X[:, :d]) + biases[X[:, d:].sum(-1).long()]

    return Table(_least_above(mean, bounds, spec, **options), X, Y, holds)


@cache
def _frozen_runs() -> list[store.Run]:
    return [*store.read(store.RESULTS / "frozen" / "optimizer.jsonl").values()]


def frozen(share: float, seed: int) -> Table:
    """The first rows of a stored run, measured again with the noise that it met."""
    run = _frozen_runs()[seed % len(_frozen_runs())]
    problem, generator = PROBLEMS[run["problem"]], torch.Generator().manual_seed(run["seed"])
    X = torch.tensor(run["settings"][: int(share * run["evaluations"])], dtype=torch.float64)
    Y = torch.cat([problem.observe(x[None], generator) for x in X])
    return Table(problem, X, Y, problem.holds(X, BRISK))


class Family(NamedTuple):
    """Some kinds of table, and how many of each are scored."""

    kinds: dict[str, Callable[[int], Table]]
    count: int


_ROUGH = ("jump", "spikes", "blunders", "failures", "jags", "warp", "trend", "uneven noise")
_YIELDS = ("stated scatter", "even scatter", "uneven scatter", "machines")
FAMILIES = {
    "noisy": Family({f"noise {s}": partial(noisy, s) for s in (0, 0.1, 0.5, 1, 2)}, 48),
    "pieces": Family({f"noise {s}": partial(pieces, s) for s in (0.1, 0.5, 1, 2)}, 12),
    "peaks": Family({name: partial(narrow_peaks, name) for name in smooth.PROBLEMS}, 12),
    "rough": Family(
        {kind: partial(rough, {kind}) for kind in _ROUGH}
        | {"rounded jags": partial(rough, {"jags", "rounding"})},
        12,
    ),
    "yields": Family({kind: partial(yields, kind) for kind in _YIELDS}, 12),
    "frozen": Family({"half": partial(frozen, 0.5), "whole": partial(frozen, 1)}, 20),
}
