"""Run one method on one problem, and judge its answer on the true function."""

import time
from typing import Any

import torch
from torch import Tensor

from benchmarks.methods import METHODS
from benchmarks.methods.task import Answer, Task
from benchmarks.problems import PROBLEMS
from benchmarks.problems.fronts import best_volume, stable_volume
from benchmarks.problems.problem import Problem
from benchmarks.store import Run


def run_one(method: str, name: str, seed: int, *, keeps_settings: bool = False) -> Run:
    """Return the record of a run, with every point that it evaluated if it ``keeps_settings``."""
    problem, generator = PROBLEMS[name], torch.Generator().manual_seed(seed)
    budget, tried, results = METHODS[method].budget(problem.budget), [], []
    problem.truth(problem.bounds[1])  # A simulator that is missing must not pass for failed runs.

    def f(X: Tensor) -> Tensor:
        # One at a time, so that every method meets the same noise at its k-th evaluation.
        for x in X.detach():
            tried.append(x)
            results.append(problem.observe(x[None], generator))
        return torch.cat(results[-len(X) :])

    started = time.process_time()
    answer, others, notes = METHODS[method].run(Task(problem, f, budget, seed))
    seconds = time.process_time() - started
    if len(tried) > budget:
        raise RuntimeError(f"{len(tried)} evaluations were made, on a budget of {budget}.")
    run = {
        "seconds": round(seconds, 2),
        "evaluations": len(tried),
        "failures": len(tried) - sum(bool(y.isfinite().all()) for y in results),
        **judged(problem, answer),
        **(notes or {}),
    }
    if others := {str(label): judged(problem, other) for label, other in others}:
        run["others"] = others
    if keeps_settings:
        run["settings"] = _rounded(torch.stack(tried).tolist())
    return run


def judged(problem: Problem, answer: Answer) -> Run:
    """Return an answer with its true value, and whether it truly holds.

    The value of a front is the hypervolume of its points that hold, as a share of the best.
    """
    x = answer.x.detach()
    if x.ndim == 2:
        if not len(x):
            return {"points": 0, "unstable": 0, "value": 0.0}
        share = stable_volume(problem, x) / best_volume(problem)
        return {"points": len(x), "unstable": int((~problem.holds(x)).sum()), "value": share}
    found = {"x": _rounded(x.tolist()), "value": _rounded(float(problem.value(x)))}
    if problem.failing is not None:
        found["failing"] = _rounded(problem.failing(x))
    if answer.probability is not None:
        found["probability"] = round(float(answer.probability), 3)
    confident = None if answer.confident is None else bool(answer.confident)
    return {**found, "confident": confident, "holds": bool(problem.holds(x[None]))}


def _rounded(value: Any) -> Any:
    return [*map(_rounded, value)] if isinstance(value, list) else float(f"{value:.8g}")
