"""What the stopping rule adds to a step."""

import time
from collections.abc import Iterator

import torch

from benchmarks.problems import PROBLEMS
from benchmarks.speed.comparisons import Row

NAMES = ("six_bumps", "three_hills", "decoy_5d", "youn_choi", "youn_choi_normal")


def steps() -> Iterator[Row]:
    """Time two optimizers on the same results, from the end of the design until one is done."""
    for name in NAMES:
        problem, seconds, count = PROBLEMS[name], [0.0, 0.0], 0
        for seed in range(2):
            within = problem.shortfall(problem.goal)
            pair = [problem.optimizer(seed=seed, stop_within=value) for value in (within, None)]
            generator, d = torch.Generator().manual_seed(seed), problem.dim
            X, is_done = pair[0].ask(2 * d + 6), False
            while not is_done and len(pair[0].X) < problem.budget:
                Y, asked, count = problem.observe(X, generator), [], count + 1
                for index, optimizer in enumerate(pair):
                    optimizer.abandon()
                    optimizer.tell(X, Y)
                    started = time.process_time()
                    is_done |= optimizer.done
                    asked.append(optimizer.ask())
                    seconds[index] += time.process_time() - started
                X = asked[0]
        label = f"A step on `{name}` with `stop_within`, beside one without"
        yield label, f"{d}, {len(pair[0].X)}", *(total / count for total in seconds)
