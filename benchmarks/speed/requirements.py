"""What a coverage, limits and a rough process cost, each beside the simpler case."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from botorch.test_functions import SpeedReducer
from torch import Tensor

from benchmarks.processes import rough
from benchmarks.simulators.problems import design_problem
from benchmarks.specifications.problems import PROBLEMS
from benchmarks.speed.comparisons import SIZES, Row, cached
from benchmarks.speed.setting import RADIUS, forward_backward, medians
from botorch_stable import StabilitySpec, StableOptimizer, VariationScore
from botorch_stable.test_functions import ThreeHills


def score_calls() -> Iterator[Row]:
    for count, repeats in ((16, 50), (512, 5)):
        for d, n in SIZES:
            s, X = cached(d, n), torch.rand(count, d, dtype=torch.float64)
            random = replace(s.spec, radius=RADIUS / 3, shape="normal", coverage=0.99)
            scores = (VariationScore(s.model, spec).log_prob for spec in (random, s.spec))
            times = medians(*(forward_backward(f, X) for f in scores), repeats=repeats)
            yield (
                f"The score of {count} points with a coverage, beside a hard radius",
                f"{d}, {n}",
                *times,
            )


def _run(problem: Any, f: Callable[[Tensor], Tensor], budget: int, maximize: bool = True) -> None:
    optimizer = StableOptimizer(
        problem.bounds, problem.spec, maximize=maximize, seed=torch.initial_seed()
    )
    optimizer.run(f, budget, progress=False)


def whole_runs() -> Iterator[Row]:
    hills, limits = ThreeHills(), PROBLEMS["youn_choi"]
    jobs = [("youn_choi", limits.budget, partial(_run, limits, limits.function, maximize=False))]
    for name in ("runaway", "hills_blunders"):
        problem = rough.PROBLEMS[name]
        observe = partial(problem.observe, generator=torch.Generator().manual_seed(0))
        jobs.append((name, problem.budget, partial(_run, problem, observe)))
    for name, budget, job in jobs:
        this, other = medians(partial(job, budget), partial(_run, hills, hills, budget), repeats=3)
        yield f"A run of `{name}`, beside one of `three_hills`", f"2, {budget}", this, other


def _reducer(columns: list[int]) -> None:
    """Minimise the weight of a gearbox, under the limits in some of its eleven other columns."""
    f, limits = design_problem(SpeedReducer), dict.fromkeys(range(1, len(columns)), (None, 0))
    spec = StabilitySpec(radius=0.005, shape="normal", coverage=0.99, limits=limits)
    optimizer = StableOptimizer(
        SpeedReducer().bounds, spec, maximize=False, seed=torch.initial_seed()
    )
    optimizer.run(lambda X: f(X)[:, columns], 45, progress=False)


def many_outputs() -> Iterator[Row]:
    # Column 5 is one of the limits that bind.
    times = medians(partial(_reducer, [*range(12)]), partial(_reducer, [0, 5]), repeats=3)
    yield "A run of `SpeedReducer` with twelve outputs, beside one with two", "7, 45", *times


COMPARISONS = [score_calls, whole_runs, many_outputs]
