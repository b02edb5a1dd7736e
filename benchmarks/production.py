"""Run the benchmark of drift as the reliability literature states it, or write its table.

It resumes where it stopped, and two processes can work at once, on different problems or seeds.
Column 0 of each problem is a cost to minimise. The referees share no code with the library.
"""

import math
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from scipy import stats
from torch import Tensor
from torch.special import ndtr

from benchmarks import store
from benchmarks.pages import markdown_table
from benchmarks.specifications.problems import youn_choi
from botorch_stable import StabilitySpec, StableOptimizer


class Problem(NamedTuple):
    """A run succeeds if it is confident, fails at most ``allowed``, and is within 1% in cost.

    Attributes:
        failing: Maps a point to its true probability of failure: of its worst limit, if each has
            a share of its own.
        keywords: For the optimizer, beside the spec.
    """

    function: Callable[[Tensor], Tensor]
    spec: Callable[[float], StabilitySpec]
    failing: Callable[[Tensor], float]
    allowed: float
    budget: int
    optimum: float
    keywords: dict[str, Any]


def _beyond(beta: float) -> float:
    return float(stats.norm.sf(beta))


def _normals(dim: int) -> Tensor:
    return draw_sobol_normal_samples(dim, 2**20, dtype=torch.float64, seed=12345)


def _log_moments(mean: float, variation: float) -> tuple[float, float]:
    """Return the mean and the deviation of the logarithm of a lognormal."""
    sigma = math.sqrt(math.log1p(variation**2))
    return math.log(mean) - sigma**2 / 2, sigma


def _lognormal_offset(mean: float, variation: float) -> Any:
    mu, sigma = _log_moments(mean, variation)
    return stats.lognorm(sigma, loc=-mean, scale=math.exp(mu))


def _environment(chosen: list[list[float]], means: list[float], deviations: list[float]) -> Any:
    """Append environmental inputs to some bounds. They can be set within five deviations."""
    bounds = torch.tensor([[*row, *means] for row in chosen], dtype=torch.float64)
    reach = 5 * bounds.new_tensor([0] * len(chosen[0]) + deviations)
    return {"bounds": bounds, "probe_bounds": bounds + torch.stack([-reach, reach])}


def _youn_choi_spec(coverage: float) -> StabilitySpec:
    limits = dict.fromkeys((1, 2, 3), (None, 0))
    shares = dict.fromkeys(limits, coverage)
    return StabilitySpec(None, 0.3, shape="normal", limits=limits, coverage=shares)


def _youn_choi_failing(x: Tensor) -> float:
    """Sample three times as wide as the drift, and weigh back, to resolve a rare failure."""
    Z = 3 * _normals(2)
    weights = 9 * (-Z.square().sum(-1) * (1 - 1 / 9) / 2).exp() / len(Z)
    return float((weights @ (youn_choi(x + 0.3 * Z)[:, 1:] > 0).double()).max())


_SERVICE_LOAD = 1.4622e6
_COLUMN = [(0.6, 0.1), (1e4, 0.05), (3000, 0.01)]


def _buckling(X: Tensor) -> Tensor:
    b, h, k, E, L = X.unbind(-1)
    return torch.stack([b * h, k * math.pi**2 * E * b * h**3 / (12 * L**2)], -1)


def _buckling_spec(coverage: float) -> StabilitySpec:
    offsets = [None, None, *(_lognormal_offset(*each) for each in _COLUMN)]
    limits = {1: (_SERVICE_LOAD, None)}
    return StabilitySpec.from_distributions(None, offsets, limits=limits, coverage=coverage)


def _buckling_failing(x: Tensor) -> float:
    """The critical load is lognormal, so this is exact."""
    mu, sigma = x.new_tensor([_log_moments(*each) for each in _COLUMN]).T
    median = _buckling(torch.cat([x[:2], mu.exp()]))[1]
    return float(ndtr((_SERVICE_LOAD / median).log() / (sigma * x.new_tensor([1, 1, 2])).norm()))


def _short_column(X: Tensor) -> Tensor:
    b, h, P, M, Y = X.unbind(-1)
    return torch.stack([b * h, 4 * M / (b * h**2 * Y) + P**2 / (b * h * Y) ** 2], -1)


def _short_column_spec(coverage: float) -> StabilitySpec:
    return StabilitySpec.from_distributions(
        None,
        [None, None, stats.norm(0, 100), stats.norm(0, 400), _lognormal_offset(5, 0.1)],
        correlation=[[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]],
        limits={1: (None, 1)},
        coverage=coverage,
    )


def _short_column_failing(x: Tensor) -> float:
    first, second, third = _normals(3).T
    mu, sigma = _log_moments(5, 0.1)
    P, M = 500 + 100 * first, 2000 + 400 * (first / 2 + 0.75**0.5 * second)
    X = torch.stack([*x[:2, None].expand(2, len(P)), P, M, (mu + sigma * third).exp()], -1)
    return float((_short_column(X)[:, 1] > 1).double().mean())


_MACHINES = {0: 0.6, 1: 0.3, 2: 0.1}


def _coater(X: Tensor) -> Tensor:
    flow, speed, machine = X.unbind(-1)
    gain = X.new_tensor([1, 1.02, 0.96])[machine.round().long()]
    thickness = 4 * gain * flow.sqrt() - 0.05 * (speed - 50)
    return torch.stack([flow + 0.02 * (speed - 60) ** 2, thickness], -1)


def _coater_spec(coverage: float) -> StabilitySpec:
    return StabilitySpec(
        None,
        [2, 3, 0],
        shape="normal",
        limits={1: (40, None)},
        coverage=coverage,
        scatter={1: 0.5},
        levels={2: _MACHINES},
    )


def _coater_failing(x: Tensor) -> float:
    X, failing = x + _normals(3) * x.new_tensor([2, 3, 0]), 0.0
    for machine, share in _MACHINES.items():
        X[:, 2] = machine
        failing += share * float(ndtr((40 - _coater(X)[:, 1]) / 0.5).mean())
    return failing


_YOUN_CHOI = partial(
    Problem,
    youn_choi,
    _youn_choi_spec,
    _youn_choi_failing,
    keywords={"bounds": [[0.0, 0.0], [10.0, 10.0]]},
)
PROBLEMS = {
    "youn_choi_each": _YOUN_CHOI(_beyond(3), 50, 6.729),
    "youn_choi_rare": _YOUN_CHOI(_beyond(4.5), 50, 7.542),
    "buckling": Problem(
        *(_buckling, _buckling_spec, _buckling_failing, _beyond(3), 80, 61398),
        _environment([[150, 150], [350, 350]], [0.6, 1e4, 3000], [0.06, 500, 30])
        | {"inequality_constraints": [([0, 1], [1.0, -1.0], 0.0)]},
    ),
    "short_column": Problem(
        *(_short_column, _short_column_spec, _short_column_failing, _beyond(2.5), 80, 216.2),
        _environment([[5, 15], [15, 25]], [500, 2000, 5], [100, 400, 0.5]),
    ),
    "coater": Problem(
        *(_coater, _coater_spec, _coater_failing, 0.01, 60, 114.79),
        {
            "bounds": [[60.0, 30.0, 0.0], [160.0, 80.0, 0.0]],
            "probe_bounds": [[60.0, 30.0, 0.0], [160.0, 80.0, 2.0]],
            "cat_dims": {2: [*_MACHINES]},
        },
    ),
}
TABLES = {"production": [("optimizer", name, store.SEEDS[:5]) for name in PROBLEMS]}


def run_one(method: str, name: str, seed: int) -> store.Run:
    """Make one run, and judge its answer on the true function."""
    problem = PROBLEMS[name]
    optimizer = StableOptimizer(
        spec=problem.spec(1 - problem.allowed), maximize=False, seed=seed, **problem.keywords
    )
    best: Any = optimizer.run(problem.function, problem.budget, progress=False)
    cost, failing = float(problem.function(best.x)[0]), problem.failing(best.x)
    return {
        "x": [float(f"{coordinate:.6g}") for coordinate in best.x.tolist()],
        "cost": float(f"{cost:.6g}"),
        "failing": float(f"{failing:.4g}"),
        "probability": round(best.probability, 3),
        "confident": best.confident,
        "holds": failing <= problem.allowed,
        "success": best.confident and failing <= problem.allowed and cost <= 1.01 * problem.optimum,
    }


def table(directory: Path, rows: store.Rows) -> str:
    lines = []
    for _, name, runs in store.finished(directory, rows):
        column = {key: [run[key] for run in runs] for key in runs[0]}
        cost, seconds = (statistics.median(column[key]) for key in ("cost", "seconds"))
        failing, problem = column["failing"], PROBLEMS[name]
        costs = [f"{cost:.5g}", f"{problem.optimum:.5g}"]
        shares = [f"{min(failing):.2e} to {max(failing):.2e}", f"{problem.allowed:.2e}"]
        lines.append([f"`{name}`", *store.tally(runs), *costs, *shares, f"{seconds:.0f}"])
    titles = ["Cost", "Optimum", "True failure probability", "Target", "Seconds"]
    return markdown_table(["Problem", *store.TALLY, *titles], lines)


if __name__ == "__main__":
    store.main("production", __doc__, TABLES, run_one, table)
