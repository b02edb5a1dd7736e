"""How busy ``run`` keeps a cluster."""

import random
import tempfile
import time
from functools import partial
from pathlib import Path

from torch import Tensor

from benchmarks.pages import markdown_table
from benchmarks.store import FIRST_SEED
from botorch_stable import StableOptimizer
from botorch_stable.test_functions import ThreeHills

WORKERS, BUDGET, CHECKS, SEEDS = 8, 90, 10, (FIRST_SEED, FIRST_SEED + 1)


def slow(log: Path, X: Tensor) -> Tensor:
    """Sleep, and write down from when to when."""
    started = time.time()
    time.sleep(random.SystemRandom().uniform(5, 50))
    with log.open("a") as file:
        file.write(f"{started} {time.time()}\n")
    return ThreeHills()(X, noise=False)


def one_run(seed: int) -> list[str]:
    from distributed import Client  # Only this needs Dask.

    f = ThreeHills()
    optimizer = StableOptimizer(f.bounds, f.spec, seed=seed)
    with (
        tempfile.TemporaryDirectory() as folder,
        Client(n_workers=WORKERS, threads_per_worker=1, dashboard_address=None) as client,
    ):
        client.run(ThreeHills)  # Each worker imports torch before the clock starts.
        log = Path(folder) / "log"
        best = optimizer.run(
            partial(slow, log),
            BUDGET,
            q=WORKERS,
            executor=client.get_executor(),
            progress=False,
            asynchronous=True,
        )
        spans = sorted(tuple(map(float, line.split())) for line in log.read_text().splitlines())
    first, closing = spans[0][0], spans[BUDGET - CHECKS][0]
    busy = sum(min(end, closing) - start for start, end in spans[: BUDGET - CHECKS])
    x = best.x[None]
    holds = best.confident and float(f.worst_change(x)) <= f.spec.max_change
    return [
        str(seed),
        f"{busy / (closing - first) / WORKERS:.0%}",
        f"{max(end for _, end in spans) - first:.0f}",
        f"{float(f(x, noise=False)) / f.stable_value:.1%}" if holds else "Does not hold",
    ]


def table() -> str:
    titles = ["Seed", "Busy", "Seconds", "Value, as a share of the optimum"]
    return markdown_table(titles, map(one_run, SEEDS))
