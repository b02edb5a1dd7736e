"""The tables of the smooth problems, with a column for each method."""

import math
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks.methods import METHODS
from benchmarks.pages import markdown_table
from benchmarks.problems.smooth import PHYSICAL, PROBLEMS, SYNTHETIC
from benchmarks.store import Results, Run
from benchmarks.suites import cells
from benchmarks.suites.cells import Cell, count, median

# These have a table of their own.
VARIANTS = ("default_27", "default_batch")


def checkpoints(run: Run) -> dict[int, Run]:
    """Return the answers of a run by the number of evaluations that each had, the last included."""
    earlier = {int(count): run | other for count, other in run.get("others", {}).items()}
    return earlier | {run["evaluations"]: run}


def evaluations_needed(run: Run) -> float:
    """Return the first checkpoint from which every answer is right, or else infinity."""
    needed = math.inf
    for evaluations, answer in reversed(checkpoints(run).items()):
        if not cells.solved(answer):
            break
        needed = evaluations
    return needed


def _false_confidence(runs: Sequence[Run]) -> object:
    return "n/a" if runs[0]["confident"] is None else count(cells.falsely_confident)(runs)


def _evaluations(runs: Sequence[Run]) -> object:
    needed = statistics.median_low(map(evaluations_needed, runs))
    return "never" if math.isinf(needed) else needed


def _regret(runs: Sequence[Run]) -> str:
    stable = [run for run in runs if run["holds"]]
    return f"{median(cells.shortfall, '.2f')(stable) or 'none'} ({len(stable)}/{len(runs)} stable)"


_successes, _unstable = count(cells.solved), count(lambda run: not run["holds"])
_seconds = median(lambda r: r["seconds"] / (r["evaluations"] - 2 * len(r["x"]) - 6), ".2f")


def tables(results: Results) -> str:
    sections = [
        markdown_table(
            ["Problem", "Budget", "Goal"],
            [[f"`{name}`", p.budget, f"{p.goal:g}"] for name, p in PROBLEMS.items()],
        ),
        "### Successes",
        "The recommendation is stable on the true function, and its true value reaches the goal.",
        _comparison(results, _successes, total=True),
        "![The share of runs that succeed, against evaluations](images/convergence.png)",
        "### Unstable recommendations",
        _comparison(results, _unstable, total=True),
        "### False confidence",
        "The recommendation is unstable, yet called stable. n/a: the method makes no such claim.",
        _comparison(results, _false_confidence, total=True),
        "### Evaluations needed",
        "The median over runs of the first checkpoint from which every recommendation succeeds. "
        "Never: fewer than half of the runs succeed.",
        _comparison(results, _evaluations),
        "### Seconds per step",
        "The median over runs of the CPU time for each evaluation after the initial design, "
        "model fits included.",
        _comparison(results, _seconds),
        "### Regret on the physical problems",
        "The median shortfall from the stable optimum, in percentage points of reflectance or "
        "yield, over the stable recommendations only.",
        _comparison(results, _regret, problems=PHYSICAL),
        "### StableOptimizer with a small budget, and in batches",
        _variants({row: runs for row, runs in results.items() if row[0] in VARIANTS}),
    ]
    return "\n\n".join(sections)


def _comparison(
    results: Results, cell: Cell, *, problems: Iterable[str] = PROBLEMS, total: bool = False
) -> str:
    methods = [*dict.fromkeys(method for method, _ in results if method not in VARIANTS)]
    groups = [(f"`{problem}`", [problem]) for problem in problems]
    if total:
        groups.insert(len(SYNTHETIC), ("**These six together**", list(SYNTHETIC)))
    rows = []
    for label, group in groups:
        columns = [[run for name in group for run in results.get((m, name), ())] for m in methods]
        rows.append([label, *(cell(runs) if runs else "not run" for runs in columns)])
    return markdown_table(["Problem", *(METHODS[method].label for method in methods)], rows)


_variants = cells.by_row(
    {
        "Budget": median("evaluations", ".0f"),
        "Successes": _successes,
        "Unstable": _unstable,
        "False confidence": _false_confidence,
        "Evaluations needed": _evaluations,
        "Seconds per evaluation": _seconds,
    },
    "Variant",
)


def figures(results: Results, folder: Path) -> None:
    from benchmarks.suites.convergence import convergence  # Only this needs Matplotlib.

    shares = {}
    for row, runs in results.items():
        answers = [*map(checkpoints, runs)]
        if answers and row[0] not in VARIANTS:
            shares[row] = {
                n: statistics.fmean(cells.solved(a[n]) for a in answers) for n in answers[0]
            }
    convergence(shares).savefig(folder / "convergence.png", dpi=120)
