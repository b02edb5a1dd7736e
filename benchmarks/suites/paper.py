"""The table of the paper's experiment."""

from pathlib import Path

import numpy as np

from benchmarks.methods import METHODS
from benchmarks.pages import markdown_table
from benchmarks.store import Results
from benchmarks.suites.cells import solved

# The sharp peak, and about one of its widths.
PEAK, NEAR = 0.25, 0.04
# An evaluation this close to an earlier one is a repeat.
SAME = 0.001


def table(results: Results) -> str:
    lines = []
    for (method, _), runs in results.items():
        if not runs:
            continue
        answer, x = (np.array([run[key] for run in runs])[..., 0] for key in ("x", "settings"))
        holds, value = (np.array([run[key] for run in runs]) for key in ("holds", "value"))
        is_solved, there = np.array([*map(solved, runs)]), abs(x - PEAK) < NEAR
        endings = (is_solved, abs(answer - PEAK) < NEAR, holds & ~is_solved)
        counts = [f"{ending.sum()}/{len(runs)}" for ending in endings]
        repeats = np.tril(abs(x[:, :, None] - x[:, None, :]) < SAME, k=-1).any(-1)
        shares = [f"{s:.0%}" for s in (there.mean(), (repeats & there).sum() / max(there.sum(), 1))]
        lines.append([METHODS[method].label, *counts, f"{(value * holds).mean():.3f}", *shares])
    endings = ("the stable optimum", "the unstable peak", "another stable point")
    titles = ["Mean stable value", "Evaluations on the unstable peak", "Repeats among those"]
    return markdown_table(["Method", *(f"Ends on {each}" for each in endings), *titles], lines)


def figures(results: Results, folder: Path) -> None:
    from benchmarks.suites import paper_figures  # Only this needs Matplotlib.

    runs = {method: own for (method, _), own in results.items()}
    paper_figures.regions().savefig(folder / "paper_regions.png", dpi=90)
    paper_figures.convergence(runs).savefig(folder / "paper_convergence.png", dpi=90)
    paper_figures.gains(runs).savefig(folder / "paper_gains.png", dpi=90)
