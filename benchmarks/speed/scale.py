"""Time and peak memory at ten times the usual size, each case in a process of its own."""

import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch
from botorch.models import SingleTaskGP

from benchmarks.pages import markdown_table
from benchmarks.speed.setting import RADIUS, data, forward_backward
from botorch_stable import LogEISG, StabilitySpec, assess

# Inputs, observations and candidates. The smaller ones show how the time grows.
CASES = [(10, 500, 1000), (10, 1000, 1000), (10, 2000, 1000), (50, 500, 1000), (10, 500, 10_000)]


def seconds(job: Callable[[], object]) -> float:
    started = time.process_time()
    job()
    return time.process_time() - started


def peak_gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def in_a_process(job: Callable[..., list[str]], *arguments: int) -> list[str]:
    # A fork server starts small, whereas a child of this process would inherit its peak.
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(job, *arguments).result()


def measure(d: int, n: int, candidates: int) -> list[str]:
    torch.set_num_threads(1)
    X, Y = data(d, n)
    model = SingleTaskGP(X, Y)
    model.covar_module.lengthscale = 0.25 * d**0.5
    spec, points = StabilitySpec(0.3, RADIUS), torch.rand(candidates, 1, d, dtype=X.dtype)
    setup = seconds(lambda: LogEISG(model, spec)(points[:1]))
    acquisition = LogEISG(model, spec)
    acquisition(points[:1])
    times = [
        setup,
        seconds(lambda: acquisition(points)),
        seconds(forward_backward(acquisition, points)),
        seconds(lambda: assess(model, spec, X[:1])),
    ]
    gigabytes = peak_gigabytes()
    return [str(d), f"{n:,}", f"{candidates:,}", *(f"{t:.2f}" for t in times), f"{gigabytes:.2f}"]


def table() -> str:
    times = ["Set-up, s", "Forward, s", "With backward, s", "`assess`, s a point"]
    lines = [in_a_process(measure, *case) for case in CASES]
    return markdown_table(["d", "n", "Candidates", *times, "Peak GB"], lines)
