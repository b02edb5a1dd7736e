"""The library with its defaults, as its users would run it."""

import contextlib
import math
from typing import Any

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from torch import Tensor

from benchmarks.methods.task import Answer, Outcome, Task
from botorch_stable import fit_model, recommend, suggest


def _answer(best: Any) -> Answer:
    if hasattr(best, "X"):
        return Answer(best.X)
    return Answer(best.x, best.confident, best.probability)


def optimizer(
    task: Task, *, q: int | None = None, stops: bool = False, checkpoints: bool = False
) -> Outcome:
    """Run ``StableOptimizer``. If it ``stops``, a gain is too small once the goal is that near.

    ``run`` spends its last evaluations on checks, so it is called once, with the whole budget. The
    answer at a checkpoint is that of a fresh optimizer, told the evaluations up to there.
    """
    problem = task.problem
    within = problem.shortfall(problem.goal) if stops else None
    full = problem.optimizer(seed=task.seed, stop_within=within)
    best = full.run(task.f, task.budget, q=q or problem.q, progress=False, on_failure="continue")

    def after(count: int) -> Answer:
        fresh = problem.optimizer(seed=task.seed)
        fresh.tell(full.X[:count], full.Y[:count])
        return _answer(fresh.recommend())

    earlier = ((count, after(count)) for count in task.checkpoints if checkpoints)
    return Outcome(_answer(best), earlier, {"done": full.done} if stops else None)


def own_loop(task: Task) -> Outcome:
    """Run ``fit_model``, ``suggest`` and ``recommend``, from the optimizer's design."""
    problem = task.problem
    spec, bounds, width = problem.spec, problem.bounds, len(problem.truth(problem.bounds[0]))
    weights = torch.eye(width).double()[0] * (1 if problem.maximize else -1)
    goal = {
        "posterior_transform": ScalarizedPosteriorTransform(weights),
        "constraints": problem.options.get("constraints"),
    }

    def measure(x: Tensor) -> Tensor:
        with contextlib.suppress(RuntimeError):
            return task.f(x)
        return x.new_full((1, width), math.nan)

    X = problem.optimizer(seed=task.seed).ask(len(task.design))
    Y, inputs = torch.cat([*map(measure, X.split(1))]), problem.model_options
    while True:
        model = fit_model(X, Y, spec, bounds=bounds, **inputs)
        if len(X) == task.budget:
            return Outcome(_answer(recommend(model, spec, **goal)))
        seed = task.seed + len(X)
        x = suggest(model, spec, bounds, seed=seed, budget=task.budget, **goal, **inputs)
        X, Y = torch.cat([X, x]), torch.cat([Y, measure(x)])
