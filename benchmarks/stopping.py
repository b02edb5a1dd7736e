"""Run the benchmark of the stopping rule, resuming where it stopped, or write its tables.

Each problem gets three times its usual budget, and the gap between its optimum and its goal as
``stop_within``. Two processes can work at once, on different problems or seeds.
"""

import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks import store
from benchmarks.pages import markdown_table
from benchmarks.processes import rough
from benchmarks.reliability import problems as smooth
from benchmarks.specifications import problems as specified
from botorch_stable import StableOptimizer

SEEDS = store.SEEDS
# The best values that hold, by brute force on the true functions. The smooth problems know theirs.
OPTIMA = {
    "youn_choi": 6.3178,
    "bertsimas_limits": 3.0713,
    "youn_choi_ball": 7.2683,
    "impurity_cliff": 28.138,
    "impurity_decades": 0.78054,
    "youn_choi_normal": 6.475,
    "cantilever": 9.168,
    "rosenbrock": -0.238,
    "goldstein_price": -3.0,
    "runaway": 71.862,
    **dict.fromkeys(["crash", "crash_nan", "crash_raises"], -0.0327),
    "tent": 1.2,
    "spiked": 0.971,
    "borehole": 207.3,
    "sparse_20d": 1.2,
    **dict.fromkeys(["hills_blunders", "hills_uneven", "hills_drifting"], 0.5),
    "six_drifting": 1.05,
    "terrain": 926.4,
}


class Task(NamedTuple):
    """A problem of any benchmark. ``judge`` maps a point to its true value and whether it holds."""

    optimizer: Callable[..., StableOptimizer]
    observe: Callable[[Tensor, torch.Generator], Tensor]
    judge: Callable[[Tensor], tuple[float, bool]]
    budget: int
    optimum: float
    goal: float


def _smooth(name: str) -> Task:
    problem = smooth.PROBLEMS[name]
    f = problem.function()

    def observe(X: Tensor, generator: torch.Generator) -> Tensor:
        noise = torch.randn(len(X), generator=generator, dtype=X.dtype)
        return f(X, noise=False) + (f.noise_std or 0) * noise

    def judge(x: Tensor) -> tuple[float, bool]:
        return float(f(x[None], noise=False)), float(f.worst_change(x[None])) <= f.spec.max_change

    optimizer = partial(StableOptimizer, f.bounds, f.spec)
    return Task(optimizer, observe, judge, problem.budget, f.stable_value, problem.goal)


def _specified(name: str) -> Task:
    p = specified.PROBLEMS[name]
    return Task(
        partial(StableOptimizer, p.bounds, p.spec, maximize=False, probe_bounds=p.probe_bounds),
        lambda X, _: p.function(X),
        lambda x: (float(p.function(x)[0]), p.holds(x)),
        *(p.budget, OPTIMA[name], p.goal),
    )


def _rough(name: str) -> Task:
    p = rough.PROBLEMS[name]
    return Task(
        partial(StableOptimizer, p.bounds, p.spec, exact_inputs=p.exact_inputs),
        p.observe,
        lambda x: (float(p.truth(x)), p.worst_change(x) <= p.spec.max_change),
        *(p.budget, OPTIMA[name], p.goal),
    )


TASKS = {
    **{name: _smooth(name) for name in smooth.PROBLEMS},
    **{name: _specified(name) for name in specified.PROBLEMS},
    **{name: _rough(name) for name in rough.PROBLEMS},
}
TABLES = {
    "stopping": [("optimizer", name, SEEDS) for name in TASKS if name not in rough.PROBLEMS],
    "stopping-rough": [("optimizer", name, SEEDS[:5]) for name in rough.PROBLEMS],
}


def run_one(method: str, name: str, seed: int) -> store.Run:
    """Make one run, and judge its answer on the true function."""
    task = TASKS[name]
    optimizer = task.optimizer(seed=seed, stop_within=abs(task.optimum - task.goal))
    generator = torch.Generator().manual_seed(seed)
    best: Any = optimizer.run(
        lambda X: task.observe(X, generator), 3 * task.budget, progress=False, on_failure="continue"
    )
    value, holds = task.judge(best.x)
    reaches = (value - task.goal) * (task.optimum - task.goal) >= 0
    return {
        "x": [float(f"{coordinate:.6g}") for coordinate in best.x.tolist()],
        "value": float(f"{value:.6g}"),
        "evaluations": len(optimizer.X) + len(optimizer.X_failed),
        "done": optimizer.done,
        "confident": best.confident,
        "holds": holds,
        "success": best.confident and holds and reaches,
    }


def table(directory: Path, rows: store.Rows) -> str:
    def cells(runs: list[store.Run]) -> list[str]:
        stopped = [run for run in runs if run["done"]]
        shares = [run["evaluations"] / TASKS[run["problem"]].budget for run in stopped]
        return [
            f"{len(stopped)}/{len(runs)}",
            f"{sum(run['success'] for run in stopped)}/{len(stopped)}",
            f"{statistics.median(shares):.2f}" if shares else "",
            store.tally(runs)[-1],
        ]

    made = {name: runs for _, name, runs in store.finished(directory, rows)}
    lines = [[f"`{name}`", *cells(runs)] for name, runs in made.items()]
    if made:
        lines.append(["All", *cells([run for runs in made.values() for run in runs])])
    titles = ["Problem", "Stopped", "Successes among those", "Median length", store.TALLY[-1]]
    return markdown_table(titles, lines)


if __name__ == "__main__":
    store.main("stopping", __doc__, TABLES, run_one, table)
