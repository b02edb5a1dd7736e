"""Run the benchmarks of limits and of random drift, resuming where they stopped, or report them.

Two processes can work at once, on different methods or seeds. To repeat a run, delete its line in
benchmarks/results/specifications.
"""

import statistics
from pathlib import Path

from benchmarks import store
from benchmarks.pages import markdown_table
from benchmarks.processes.doors import Answer
from benchmarks.specifications import stock
from benchmarks.specifications.problems import LIMITS, PROBLEMS, RANDOM_DRIFT, Problem
from botorch_stable import StableOptimizer

SEEDS, STOCK_SEEDS = store.SEEDS, range(300, 310)


def optimizer(problem: Problem, seed: int) -> Answer:
    best = StableOptimizer(
        problem.bounds, problem.spec, maximize=False, seed=seed, probe_bounds=problem.probe_bounds
    ).run(problem.function, problem.budget, progress=False)
    return Answer(best.x, best.probability, best.confident)


METHODS = {
    "optimizer": ("`StableOptimizer`", optimizer),
    "at_the_point": ("Constraints at the point", stock.at_the_point),
    "worst_case": ("`InputPerturbation`", stock.worst_case),
    "value_at_risk": ("`VaR`", stock.value_at_risk),
}
_COMPARED, _OTHERS = [*LIMITS][:2], [*LIMITS][2:]
TABLES = {
    "limits": [
        *(
            (method, name, SEEDS if method == "optimizer" else STOCK_SEEDS)
            for name in _COMPARED
            for method in ("optimizer", "worst_case", "at_the_point")
        ),
        *(("optimizer", name, SEEDS) for name in _OTHERS),
    ],
    "coverage": [
        ("optimizer", "youn_choi_normal", SEEDS),
        ("value_at_risk", "youn_choi_normal", STOCK_SEEDS),
        ("optimizer", "cantilever", SEEDS),
        ("value_at_risk", "cantilever", STOCK_SEEDS[:5]),
    ],
}


def run_one(method: str, name: str, seed: int) -> store.Run:
    """Make one run, and judge its answer on the true function."""
    problem = PROBLEMS[name]
    x, probability, confident = METHODS[method][1](problem, seed)
    cost, holds = float(problem.function(x)[0]), problem.holds(x)
    return {
        "x": [float(f"{coordinate:.6g}") for coordinate in x.tolist()],
        "cost": float(f"{cost:.6g}"),
        "coverage": round(problem.passing(x), 5) if problem.coverage < 1 else None,
        "probability": round(probability, 3),
        "confident": confident,
        "holds": holds,
        "success": confident and holds and cost <= problem.goal,
    }


def table(directory: Path, rows: store.Rows) -> str:
    is_random, lines = rows[0][1] in RANDOM_DRIFT, []
    for method, name, runs in store.finished(directory, rows):
        column = {key: [run[key] for run in runs] for key in runs[0]}
        cells = [f"`{name}`", METHODS[method][0], *store.tally(runs)]
        cells += [f"{statistics.median(column['cost']):.3f}", f"{PROBLEMS[name].goal:.4g}"]
        if is_random:
            cells.append(f"{min(column['coverage']):.4f} to {max(column['coverage']):.4f}")
        lines.append([*cells, f"{statistics.median(column['seconds']):.0f}"])
    titles = ["Cost", "Goal", *["True coverage"] * is_random, "Seconds"]
    return markdown_table(["Problem", "Method", *store.TALLY, *titles], lines)


if __name__ == "__main__":
    store.main("specifications", __doc__, TABLES, run_one, table)
