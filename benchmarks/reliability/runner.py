"""Run whatever is missing, and judge each recommendation on the true function."""

import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.reliability import records
from benchmarks.reliability.methods import METHODS, Method
from benchmarks.reliability.problems import PROBLEMS
from benchmarks.reliability.task import Task


def run_one(method: Method, problem: str, seed: int) -> records.Record:
    function, budget = PROBLEMS[problem].function(), method.budget(PROBLEMS[problem].budget)
    # Drawn in advance, so that every method meets the same noise at its k-th evaluation.
    generator = torch.Generator().manual_seed(seed)
    noise = (function.noise_std or 0) * torch.randn(1000, generator=generator, dtype=torch.double)
    spent = 0

    def f(X: Tensor) -> Tensor:
        nonlocal spent
        spent += len(X)
        return function(X, noise=False) + noise[spent - len(X) : spent]

    task = Task(f, function.bounds, function.spec, budget, seed)
    run = method.load()
    # Jitter and unconfident early checkpoints warn thousands of times in a full benchmark.
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(seed)
        picks, seconds = run(task)
    if spent != budget:
        raise RuntimeError(f"{method.label} made {spent} evaluations on a budget of {budget}.")
    X = torch.stack([pick.x for pick in picks]).detach()
    return records.Record(
        problem=problem,
        seed=seed,
        seconds_per_step=round(seconds / (budget - len(task.design)), 4),
        x=_rounded(X[-1]),
        evaluations=task.checkpoints,
        value=_rounded(function(X, noise=False)),
        change=_rounded(function.worst_change(X)),
        confident=[pick.confident for pick in picks],
    )


def run_missing(
    directory: Path, methods: Sequence[str], problems: Sequence[str], seeds: int | None = None
) -> int:
    """Make the runs not yet on disk, seed by seed, and return how many of them crashed.

    ``seeds`` caps each method's own count. A crash is printed and left for the next call.
    """
    planned = [
        (METHODS[name].first_seed + run, problem, name)
        for problem in problems
        for name in methods
        for run in range(METHODS[name].seeds.get(problem, 0))[:seeds]
    ]
    crashes = 0
    for seed, problem, name in sorted(planned, key=lambda run: run[0]):
        if (problem, seed) in records.read(directory, name):
            continue
        print(f"{name} on {problem}, seed {seed}: ", end="", flush=True)
        try:
            record = run_one(METHODS[name], problem, seed)
        except Exception:
            print(f"crashed\n{traceback.format_exc()}", flush=True)
            crashes += 1
            continue
        records.append(directory, name, record)
        print(
            f"value {record.value[-1]:.4g}, change {record.change[-1]:.3g}, "
            f"confident {record.confident[-1]}, {record.seconds_per_step:.2f} s a step",
            flush=True,
        )
    return crashes


def _rounded(values: Tensor) -> list[float]:
    return [float(f"{value:.7g}") for value in values.tolist()]
