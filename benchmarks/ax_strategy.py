"""Run the stable strategy beside Ax's default one, resuming where it stopped, or write the table.

Two processes can work at once, on different methods or problems. To repeat a method, delete its
file in benchmarks/results/ax.
"""

import argparse
import logging
import statistics
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from ax import Client, RangeParameterConfig
from ax.utils.common.logger import set_ax_logger_levels
from torch import Tensor

from benchmarks import store
from benchmarks.pages import write_section
from benchmarks.reliability.problems import PROBLEMS
from botorch_stable.ax import get_best_stable_parameterization, stable_generation_strategy

RESULTS = Path(__file__).parent / "results" / "ax"
PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
SEEDS = 10
METHODS = ("stable", "default")
# The method that searched, the function that chose the answer, and the row's label.
ROWS = (
    ("stable", "stable_pick", "Stable", "`get_best_stable_parameterization`"),
    ("default", "ax_pick", "Ax's default", "`get_best_parameterization`"),
    ("default", "stable_pick", "Ax's default", "`get_best_stable_parameterization`"),
)


@dataclass(frozen=True)
class Restated:
    """A problem on the unit cube, as the metric ``offset + sign * f`` over ``low`` to ``high``."""

    names: tuple[str, ...]
    low: float
    high: float
    offset: float
    sign: int

    def unit(self, parameters: Mapping[str, Any]) -> Tensor:
        x = torch.tensor([[parameters[name] for name in self.names]], dtype=torch.float64)
        return (x - self.low) / (self.high - self.low)


RESTATED = {
    "six_bumps": Restated(("temperature",), 300.0, 700.0, offset=900.0, sign=-1),
    "three_hills": Restated(("x1", "x2"), 0.0, 1.0, offset=0.0, sign=1),
}


def run_one(method: str, name: str, seed: int, budget: int | None = None) -> dict[str, Any]:
    """Make one run, and judge its answers on the true function."""
    problem, restated = PROBLEMS[name], RESTATED[name]
    f, budget = problem.function(), budget or problem.budget
    radius = dict.fromkeys(restated.names, f.spec.radius * (restated.high - restated.low))
    client, bounds = Client(random_seed=seed), (restated.low, restated.high)
    client.configure_experiment([RangeParameterConfig(n, bounds, "float") for n in restated.names])
    client.configure_optimization("y" if restated.sign > 0 else "-y")
    if method == "stable":
        strategy = stable_generation_strategy(f.spec.max_change, radius, seed=seed)
        client.set_generation_strategy(strategy)
    else:
        client.configure_generation_strategy(initialization_random_seed=seed)

    def judge(parameters: Mapping[str, Any], confident: bool | None) -> dict[str, Any]:
        x = restated.unit(parameters)
        value, change = float(f(x)), float(f.worst_change(x))
        stable = change <= f.spec.max_change
        return {
            "parameters": dict(parameters),
            "value": value,
            "change": change,
            "stable": stable,
            "solved": stable and value >= problem.goal,
            "confident": confident,
        }

    started = time.process_time()
    for _ in range(budget):
        ((index, parameters),) = client.get_next_trials(max_trials=1).items()
        y = restated.offset + restated.sign * float(f(restated.unit(parameters)))
        client.complete_trial(index, {"y": y})
    seconds = (time.process_time() - started) / budget
    best = get_best_stable_parameterization(client, max_change=f.spec.max_change, radius=radius)
    return {
        "trials": budget,
        "seconds_per_trial": round(seconds, 3),
        "stable_pick": judge(best.parameters, best.confident),
        "ax_pick": judge(client.get_best_parameterization()[0], None),
    }


def table(directory: Path) -> str:
    """Summarise the finished runs, and say how many are missing."""
    lines = [
        "| Problem | Strategy | Answer from | Solved | Unstable | Falsely confident | s a trial |",
        "|---|---|---|---|---|---|---|",
    ]
    missing = 0
    for name in RESTATED:
        runs = {
            m: [r for (n, _), r in store.read(directory / f"{m}.jsonl").items() if n == name]
            for m in METHODS
        }
        missing += sum(SEEDS - len(made) for made in runs.values())
        for method, answer, *labels in ROWS:
            cells = _cells(runs[method], answer) if runs[method] else ["not run", "", "", ""]
            lines.append(f"| {' | '.join([name, *labels, *cells])} |")
    if missing:
        planned = SEEDS * len(METHODS) * len(RESTATED)
        lines += ["", f"{missing} of the {planned} runs are missing from this table."]
    return "\n".join(lines)


def _cells(runs: list[dict[str, Any]], answer: str) -> list[str]:
    picks = [run[answer] for run in runs]
    unstable = [pick for pick in picks if not pick["stable"]]
    return [
        f"{sum(pick['solved'] for pick in picks)}/{len(picks)}",
        str(len(unstable)),
        "" if answer == "ax_pick" else str(sum(pick["confident"] for pick in unstable)),
        f"{statistics.median(run['seconds_per_trial'] for run in runs):.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ax_strategy", description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--problems", nargs="+", choices=RESTATED, default=list(RESTATED))
    parser.add_argument(
        "--seeds", type=int, choices=range(1, SEEDS + 1), default=SEEDS, help="only the first few"
    )
    parser.add_argument("--report", action="store_true", help="run nothing; only write the table")
    args = parser.parse_args()
    torch.set_num_threads(1)
    set_ax_logger_levels(logging.ERROR)
    seeds = store.SEEDS[: args.seeds]
    planned = [(m, n, s) for s in seeds for n in args.problems for m in args.methods]
    crashes = 0 if args.report else store.run_missing(RESULTS, planned, run_one)
    write_section(PAGE, "ax", table(RESULTS))
    if crashes:
        sys.exit(f"{crashes} runs crashed and were not recorded. See the tracebacks above.")


if __name__ == "__main__":
    main()
