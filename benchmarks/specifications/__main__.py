"""Run the benchmarks of limits and of random drift, resuming where they stopped, or report them.

Two processes can work at once, on different methods or seeds. To repeat a run, delete its line in
benchmarks/results/specifications.
"""

import argparse
import statistics
import sys
from pathlib import Path

import torch

from benchmarks import store
from benchmarks.pages import write_section
from benchmarks.processes.doors import Answer
from benchmarks.specifications import stock
from benchmarks.specifications.problems import LIMITS, PROBLEMS, RANDOM_DRIFT, Problem
from botorch_stable import StableOptimizer

RESULTS = Path(__file__).parents[1] / "results" / "specifications"
PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"
SEEDS, STOCK_SEEDS = range(320, 340), range(300, 310)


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
# The method, problem and seeds of each row of each table in the docs.
TABLES = {
    "limits": [
        *(
            (method, name, SEEDS if method == "optimizer" else STOCK_SEEDS)
            for name in _COMPARED
            for method in ("optimizer", "worst_case", "at_the_point")
        ),
        *(("optimizer", name, SEEDS[:10]) for name in _OTHERS),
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


def table(directory: Path, rows: list[tuple[str, str, range]]) -> str:
    is_random = rows[0][1] in RANDOM_DRIFT
    titles = ["Problem", "Method", "Successes", "Really holds", "Falsely confident", "Cost", "Goal"]
    lines = [[*titles, *["True coverage"] * is_random, "Seconds"]]
    lines.append(["---"] * len(lines[0]))
    for method, name, seeds in rows:
        made = store.read(directory / f"{method}.jsonl")
        if not (runs := [made[name, seed] for seed in seeds if (name, seed) in made]):
            continue
        column = {key: [run[key] for run in runs] for key in runs[0]}
        false = sum(run["confident"] and not run["holds"] for run in runs)
        counts = sum(column["success"]), sum(column["holds"]), false
        cells = [f"`{name}`", METHODS[method][0], *(f"{count}/{len(runs)}" for count in counts)]
        cells += [f"{statistics.median(column['cost']):.3f}", f"{PROBLEMS[name].goal:.4g}"]
        if is_random:
            cells.append(f"{min(column['coverage']):.4f} to {max(column['coverage']):.4f}")
        lines.append([*cells, f"{statistics.median(column['seconds']):.0f}"])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.specifications", description=__doc__
    )
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", nargs="+", type=int, help="in place of those of the tables")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder to keep runs in")
    parser.add_argument("--report", action="store_true", help="run nothing; write the tables")
    args = parser.parse_args()
    if args.report:
        for section, rows in TABLES.items():
            write_section(PAGE, section, table(args.results, rows))
        return
    torch.set_num_threads(1)
    planned = [
        (method, name, seed)
        for rows in TABLES.values()
        for method, name, seeds in rows
        if method in args.methods and name in args.problems
        for seed in args.seeds or seeds
    ]
    if crashes := store.run_missing(args.results, sorted(planned, key=lambda run: run[2]), run_one):
        sys.exit(f"{crashes} runs crashed and were not recorded. See the tracebacks above.")


if __name__ == "__main__":
    main()
