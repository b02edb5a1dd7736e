"""What a coverage, limits and a rough process cost, each beside the simpler case."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from botorch.test_functions import SpeedReducer

from benchmarks.problems import PROBLEMS
from benchmarks.problems.simulators import design_problem
from benchmarks.speed.comparisons import SIZES, Row, cached
from benchmarks.speed.setting import RADIUS, forward_backward, medians
from botorch_stable import StabilitySpec, StableOptimizer, VariationScore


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


def _run(name: str, budget: int) -> None:
    observe = partial(PROBLEMS[name].observe, generator=torch.Generator().manual_seed(0))
    PROBLEMS[name].optimizer(seed=torch.initial_seed()).run(observe, budget, progress=False)


def whole_runs() -> Iterator[Row]:
    for name in ("youn_choi", "runaway", "hills_blunders"):
        budget = PROBLEMS[name].budget
        this, other = medians(*(partial(_run, n, budget) for n in (name, "three_hills")), repeats=3)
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
