"""Run the benchmark of real processes, resuming where it stopped, or write its tables.

Two processes can work at once, on different problems or seeds. To repeat a run, delete its line in
benchmarks/results/processes.
"""

import argparse
import logging
import statistics
import sys
from pathlib import Path

import torch
from torch import Tensor

from benchmarks import store
from benchmarks.pages import write_section
from benchmarks.processes import rough
from benchmarks.processes.doors import DOORS
from benchmarks.processes.mixed import CATALYSIS

RESULTS = Path(__file__).parents[1] / "results" / "processes"
PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"
SEEDS = store.SEEDS[:5]
# A rare false confidence needs more runs to show.
OWN_SEEDS = {"hills_drifting": range(store.FIRST_SEED, store.FIRST_SEED + 20)}
PROBLEMS = {"catalysis": CATALYSIS, **rough.PROBLEMS}
LABELS = {"optimizer": "`StableOptimizer`", "own_loop": "`fit_model` and `suggest`", "ax": "Ax"}
# The doors and problems of each table in the docs.
TABLES = {
    "rough": [
        *(("optimizer", name) for name in rough.PROBLEMS),
        ("ax", "runaway"),
        ("ax", "crash_nan"),
    ],
    "mixed": [(door, "catalysis") for door in DOORS],
}


def run_one(door: str, name: str, seed: int) -> store.Run:
    """Make one run, and judge its answer on the true function."""
    problem, generator = PROBLEMS[name], torch.Generator().manual_seed(seed)
    tried: list[Tensor] = []

    def f(X: Tensor) -> Tensor:
        tried.extend(X)
        return problem.observe(X, generator)

    x, probability, confident = DOORS[door](problem, f, seed)
    if len(X := torch.stack(tried)) != problem.budget:
        raise RuntimeError(f"{len(X)} evaluations were made, on a budget of {problem.budget}.")
    value, change = float(problem.truth(x)), problem.worst_change(x)
    holds = change <= problem.spec.max_change
    if holds and problem.upper_limit is not None:
        holds = float(problem.observe(x[None], generator)[0, 1]) <= problem.upper_limit
    failed = X[problem.truth(X).isnan()]
    gaps = torch.pdist(failed / problem.bounds.diff(dim=0), p=torch.inf)
    return {
        "x": [float(f"{coordinate:.6g}") for coordinate in x.tolist()],
        "value": float(f"{value:.6g}"),
        "change": float(f"{change / problem.spec.max_change:.4g}"),
        "probability": round(probability, 3),
        "confident": confident,
        "holds": holds,
        "success": confident and holds and value >= problem.goal,
        "failures": len(failed),
        "failures_repeated": int((gaps < 1e-6).sum()),
    }


def table(directory: Path, rows: list[tuple[str, str]]) -> str:
    lines = [
        "| Problem | Through | Budget | Successes | Confident and stable | Falsely confident "
        "| Failed evaluations | Seconds |",
        "|---|---|---|---|---|---|---|---|",
    ]
    for door, name in rows:
        made = store.read(directory / f"{door}.jsonl")
        runs = [made[name, seed] for seed in OWN_SEEDS.get(name, SEEDS) if (name, seed) in made]
        confident = [run["holds"] for run in runs if run["confident"]]
        counts = sum(run["success"] for run in runs), sum(confident), confident.count(False)
        cells = [f"{count}/{len(runs)}" for count in counts]
        for key in ("failures", "seconds"):
            cells.append(f"{statistics.median(run[key] for run in runs):.0f}" if runs else "")
        lines.append(
            f"| `{name}` | {LABELS[door]} | {PROBLEMS[name].budget} | {' | '.join(cells)} |"
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.processes", description=__doc__)
    parser.add_argument("--doors", nargs="+", choices=DOORS, default=list(DOORS))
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
    logging.disable(logging.WARNING)  # Ax reports every trial.
    planned = [
        (door, name, seed)
        for rows in TABLES.values()
        for door, name in rows
        if door in args.doors and name in args.problems
        for seed in args.seeds or OWN_SEEDS.get(name, SEEDS)
    ]
    if crashes := store.run_missing(args.results, sorted(planned, key=lambda run: run[2]), run_one):
        sys.exit(f"{crashes} runs crashed and were not recorded. See the tracebacks above.")


if __name__ == "__main__":
    main()
