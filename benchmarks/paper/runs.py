"""Make the runs, and keep them on disk: one JSON line for each, in one file for each method."""

import json
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from benchmarks.paper.methods import METHODS, papers_score
from benchmarks.reliability.loop import fit
from benchmarks.reliability.problems import PROBLEMS
from benchmarks.reliability.task import Task
from benchmarks.store import SEEDS

RESULTS = Path(__file__).parents[1] / "results" / "paper"
PROBLEM, REPEATS = PROBLEMS["six_bumps"], len(SEEDS)

Record = dict[str, Any]


def run(method: str, seed: int, budget: int = PROBLEM.budget) -> Record:
    """Make one run, and judge it on the true function.

    ``x``, ``value`` and ``gain`` have an entry for each evaluation. ``pick`` and ``earned`` have
    one for each checkpoint: the recommendation, and its true value, or 0 if it is unstable.
    """
    f, evaluated = PROBLEM.function(), []

    def recorded(X: Tensor) -> Tensor:
        evaluated.append(X)
        return f(X)

    task = Task(recorded, f.bounds, f.spec, budget, seed)
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(seed)
        picks = torch.stack([pick.x for pick in METHODS[method].run(task).picks])
        X = torch.cat(evaluated)
        # As in the paper, stable gains are scored afterwards, by the model of all the observations.
        gain = f(X) * papers_score(fit(X, f(X), f.bounds), f.spec)(X)
    columns = {
        "x": X[:, 0],
        "value": f(X),
        "gain": gain,
        "pick": picks[:, 0],
        "earned": f(picks) * (f.worst_change(picks) <= f.spec.max_change),
    }
    rounded = {name: [round(v, 4) for v in column.tolist()] for name, column in columns.items()}
    return {"seed": seed, "checkpoints": task.checkpoints, **rounded}


def read(directory: Path, method: str) -> list[Record]:
    """The finished runs of a method, in which a seed that was run twice counts once."""
    path = directory / f"{method}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return list({record["seed"]: record for record in map(json.loads, lines)}.values())


def run_missing(
    directory: Path, method: str, repeats: int = REPEATS, budget: int = PROBLEM.budget
) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    for seed in sorted(set(SEEDS[:repeats]) - {r["seed"] for r in read(directory, method)}):
        record = run(method, seed, budget)
        with (directory / f"{method}.jsonl").open("a") as file:
            file.write(json.dumps(record, separators=(",", ":"), allow_nan=False) + "\n")
        print(f"{method}, seed {seed}: recommends {record['pick'][-1]}", flush=True)
