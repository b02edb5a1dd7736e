"""A run through Ax, with the stable strategy or with Ax's own. Only this file needs Ax."""

import logging
from collections.abc import Iterator
from typing import Any

import torch
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.utils.common.logger import set_ax_logger_levels
from torch import Tensor

from benchmarks.methods.task import Answer, Outcome, Task
from benchmarks.problems.problem import Problem
from botorch_stable.ax import get_best_stable_parameterization, stable_generation_strategy


def run(task: Task, *, is_stable: bool, knows_budget: bool) -> Outcome:
    """Return the stable answer, and Ax's own as the other."""
    set_ax_logger_levels(logging.ERROR)
    problem, client = task.problem, Client(random_seed=task.seed)
    spec, names = problem.spec, [f"x{i}" for i in range(problem.dim)]
    client.configure_experiment([_parameter(problem, *pair) for pair in enumerate(names)])
    limits = [f"z <= {upper}" for _, upper in problem.options.get("constraints", {}).values()]
    client.configure_optimization("y" if problem.maximize else "-y", limits or None)
    sizes = torch.tensor(spec.radius, dtype=torch.float64).expand(len(names)).tolist()
    flags = torch.tensor(spec.relative).expand(len(names))
    radius = {
        name: f"{100 * size}%" if relative else size
        for name, size, relative in zip(names, sizes, flags, strict=True)
    }
    tolerance = {"max_change": spec.max_change, "radius": radius}
    if is_stable:
        budget = task.budget if knows_budget else None
        strategy = stable_generation_strategy(**tolerance, seed=task.seed, budget=budget)
        client.set_generation_strategy(strategy)
    else:
        client.configure_generation_strategy(initialization_random_seed=task.seed)

    def point(parameters: Any) -> Tensor:
        return torch.tensor([float(parameters[name]) for name in names], dtype=torch.float64)

    def axs_own() -> Iterator[tuple[str, Answer]]:
        yield "ax", Answer(point(client.get_best_parameterization()[0]))

    for _ in range(task.budget):
        ((index, parameters),) = client.get_next_trials(1).items()
        try:
            outcomes = task.f(point(parameters)[None]).flatten().tolist()
        except RuntimeError:
            client.mark_trial_failed(index)
        else:
            client.complete_trial(index, dict(zip("yz", outcomes, strict=False)))
    best = get_best_stable_parameterization(client, **{} if is_stable else tolerance)
    answer = Answer(point(best.parameters), best.confident, best.probability)
    return Outcome(answer, () if is_stable else axs_own())


def _parameter(problem: Problem, index: int, name: str) -> Any:
    inputs, (low, high) = problem.options, problem.bounds[:, index].tolist()
    if index in inputs.get("cat_dims", ()):
        values = [str(value) for value in inputs["cat_dims"][index]]
        return ChoiceParameterConfig(name, values, "str", is_ordered=False)
    if index in inputs.get("discrete_dims", ()):
        return RangeParameterConfig(name, (int(low), int(high)), "int")
    scaling = "log" if index in inputs.get("log_dims", ()) else "linear"
    return RangeParameterConfig(name, (low, high), "float", scaling=scaling)
