"""One run of a problem through each way into the library, as its users would write it."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from torch import Tensor

from benchmarks.processes.rough import Problem
from botorch_stable import StableOptimizer, fit_model, recommend, suggest

Observe = Callable[[Tensor], Tensor]


class Answer(NamedTuple):
    x: Tensor
    probability: float
    confident: bool


def _constraints(problem: Problem) -> dict[int, tuple[None, float]] | None:
    return None if problem.upper_limit is None else {1: (None, problem.upper_limit)}


def _optimizer(problem: Problem, seed: int) -> StableOptimizer:
    return StableOptimizer(
        problem.bounds,
        problem.spec,
        seed=seed,
        constraints=_constraints(problem),
        exact_inputs=problem.exact_inputs,
        **problem.inputs,
    )


def optimizer(problem: Problem, f: Observe, seed: int) -> Answer:
    best = _optimizer(problem, seed).run(f, problem.budget, progress=False, on_failure="continue")
    return Answer(best.x, best.probability, best.confident)


def own_loop(problem: Problem, f: Observe, seed: int) -> Answer:
    """``fit_model``, ``suggest`` and ``recommend``, from the optimizer's design."""
    spec, bounds, width = problem.spec, problem.bounds, 1 + (problem.upper_limit is not None)
    goal = {
        "posterior_transform": ScalarizedPosteriorTransform(torch.eye(width).double()[0]),
        "constraints": _constraints(problem),
    }

    def measure(x: Tensor) -> Tensor:
        with contextlib.suppress(RuntimeError):
            return f(x).view(1, width)
        return x.new_full((1, width), math.nan)

    X = _optimizer(problem, seed).ask(2 * bounds.shape[-1] + 6)
    Y = torch.cat([*map(measure, X.split(1))])
    while True:
        model = fit_model(X, Y, spec, bounds=bounds, **problem.inputs)
        if len(X) == problem.budget:
            best = recommend(model, spec, **goal)
            return Answer(best.x, best.probability, best.confident)
        x = suggest(
            model, spec, bounds, seed=seed + len(X), budget=problem.budget, **goal, **problem.inputs
        )
        X, Y = torch.cat([X, x]), torch.cat([Y, measure(x)])


def ax(problem: Problem, f: Observe, seed: int) -> Answer:
    # Only this door needs Ax.
    from ax import Client

    from botorch_stable.ax import get_best_stable_parameterization, stable_generation_strategy

    spec, names = problem.spec, [f"x{i}" for i in range(problem.bounds.shape[-1])]
    client = Client(random_seed=seed)
    client.configure_experiment([_parameter(problem, *pair) for pair in enumerate(names)])
    limits = None if problem.upper_limit is None else [f"z <= {problem.upper_limit}"]
    client.configure_optimization("y", limits)
    sizes = torch.tensor(spec.radius, dtype=torch.float64).expand(len(names)).tolist()
    flags = torch.tensor(spec.relative).expand(len(names))
    radius = {
        name: f"{100 * size}%" if relative else size
        for name, size, relative in zip(names, sizes, flags, strict=True)
    }
    client.set_generation_strategy(
        stable_generation_strategy(spec.max_change, radius, seed=seed, budget=problem.budget)
    )

    def point(parameters: Any) -> Tensor:
        return torch.tensor([float(parameters[name]) for name in names], dtype=torch.float64)

    for _ in range(problem.budget):
        ((index, parameters),) = client.get_next_trials(1).items()
        try:
            outcomes = f(point(parameters)[None]).flatten().tolist()
        except RuntimeError:
            client.mark_trial_failed(index)
        else:
            client.complete_trial(index, dict(zip("yz", outcomes, strict=False)))
    best = get_best_stable_parameterization(client)
    return Answer(point(best.parameters), best.probability, best.confident)


def _parameter(problem: Problem, index: int, name: str) -> Any:
    from ax import ChoiceParameterConfig, RangeParameterConfig

    inputs, (low, high) = problem.inputs, problem.bounds[:, index].tolist()
    if index in inputs.get("cat_dims", ()):
        values = [str(value) for value in inputs["cat_dims"][index]]
        return ChoiceParameterConfig(name, values, "str", is_ordered=False)
    if index in inputs.get("discrete_dims", ()):
        return RangeParameterConfig(name, (int(low), int(high)), "int")
    scaling = "log" if index in inputs.get("log_dims", ()) else "linear"
    return RangeParameterConfig(name, (low, high), "float", scaling=scaling)


DOORS: dict[str, Callable[[Problem, Observe, int], Answer]] = {
    "optimizer": optimizer,
    "own_loop": own_loop,
    "ax": ax,
}
