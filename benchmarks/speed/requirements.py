"""What limits, a coverage and more objectives cost, each beside the simpler case."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from benchmarks.specifications.problems import PROBLEMS
from benchmarks.speed.comparisons import SIZES, cached
from benchmarks.speed.setting import RADIUS, forward_backward, medians
from botorch_stable import StableOptimizer, VariationScore
from botorch_stable.test_functions import ThreeHills


def table() -> Iterator[str]:
    yield "| Measure | d, n | This, ms | The other, ms | Ratio |"
    yield "|---|---|---|---|---|"
    for name, size, this, other in (*_score_calls(), _whole_run()):
        yield f"| {name} | {size} | {1e3 * this:,.1f} | {1e3 * other:,.1f} | {this / other:.2f} |"


def _score_calls() -> Iterator[tuple[str, str, float, float]]:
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


def _whole_run() -> tuple[str, str, float, float]:
    problem, hills = PROBLEMS["youn_choi"], ThreeHills()

    def limits() -> None:
        optimizer = StableOptimizer(
            problem.bounds, problem.spec, maximize=False, seed=torch.initial_seed()
        )
        optimizer.run(problem.function, problem.budget, progress=False)

    def change() -> None:
        optimizer = StableOptimizer(hills.bounds, hills.spec, seed=torch.initial_seed())
        optimizer.run(hills, problem.budget, progress=False)

    this, other = medians(limits, change, repeats=5)
    return "A run of `youn_choi`, with four outputs, beside `three_hills`", "2, 40", this, other
