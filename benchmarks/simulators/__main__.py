"""Run the benchmarks on others' simulators, resuming where they stopped, or report them.

Two processes can work at once, on different methods or seeds. To repeat a run, delete its line in
benchmarks/results/simulators.
"""

import statistics
from pathlib import Path

from benchmarks import store
from benchmarks.pages import markdown_table
from benchmarks.processes.doors import Answer
from benchmarks.simulators import stock
from benchmarks.simulators.problems import PROBLEMS, Problem
from botorch_stable import StableOptimizer

STOCK_SEEDS = range(1000, 1002)


def optimizer(problem: Problem, seed: int) -> Answer:
    best = StableOptimizer(problem.bounds, problem.spec, maximize=False, seed=seed).run(
        problem.instrument(seed), problem.budget, q=problem.q, progress=False
    )
    return Answer(best.x, best.probability, best.confident)


METHODS = {
    "optimizer": ("`StableOptimizer`", optimizer),
    "worst_case": ("`InputPerturbation`", stock.worst_case),
}
ROWS = [
    (method, name, seeds)
    for name in PROBLEMS
    for method, seeds in (
        ("optimizer", store.SEEDS[: 5 if name == "penicillin" else 10]),
        ("worst_case", STOCK_SEEDS[: 1 if name == "penicillin" else 2]),
    )
]


def run_one(method: str, name: str, seed: int) -> store.Run:
    """Make one run, and judge its answer on the simulator."""
    problem = PROBLEMS[name]
    x, probability, confident = METHODS[method][1](problem, seed)
    cost, holds = float(problem.function(x[None])[0, 0]), problem.holds(x)
    return {
        "x": [float(f"{coordinate:.6g}") for coordinate in x.tolist()],
        "cost": float(f"{cost:.6g}"),
        "probability": round(probability, 3),
        "confident": confident,
        "holds": holds,
        "success": confident and holds and cost <= problem.goal,
    }


def table(directory: Path, rows: store.Rows) -> str:
    lines = []
    for method, name, runs in store.finished(directory, rows):
        problem = PROBLEMS[name]
        regrets = [problem.regret(run["cost"]) for run in runs]
        shares = statistics.median(regrets), max(regrets), problem.regret(problem.goal)
        seconds = statistics.median(run["seconds"] for run in runs)
        cells = [*store.tally(runs), *(f"{share:.1%}" for share in shares), f"{seconds:.0f}"]
        lines.append([f"`{name}`", METHODS[method][0], *cells])
    titles = ["Median regret", "Worst regret", "Goal", "Seconds"]
    return markdown_table(["Problem", "Method", *store.TALLY, *titles], lines)


if __name__ == "__main__":
    store.main("simulators", __doc__, {"simulators": ROWS}, run_one, table)
