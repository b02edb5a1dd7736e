"""What it costs to tell a sheet again, and to save a run as it goes."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.speed.comparisons import Row
from benchmarks.speed.setting import medians
from botorch_stable import StabilitySpec, StableCampaign, StableOptimizer
from botorch_stable.campaign import saving

SPEC = StabilitySpec(0.2, 0.03)


def _campaign() -> StableCampaign:
    return StableCampaign({"a": (0, 1), "b": (0, 1)}, SPEC, maximize="y", seed=0)


def _optimizer() -> StableOptimizer:
    return StableOptimizer([[0, 0], [1, 1]], SPEC, seed=0)


def _retelling(door: str, rows: int, values: int) -> Callable[[], None]:
    """Tell unnumbered rows whose inputs have so many values, and return a job to do it again."""
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.integers(values, size=(rows, 2)) / values, columns=["a", "b"])
    table["y"] = generator.normal(size=rows)
    if door == "campaign":
        tell = partial(_campaign().tell, table)
    else:
        tell = partial(_optimizer().tell, table[["a", "b"]], table["y"])
    tell()
    return tell


def telling_again() -> Iterator[Row]:
    for door in ("campaign", "optimizer"):
        for values, where in ((2, "four settings"), (10**9, "distinct settings")):
            times = medians(*(_retelling(door, n, values) for n in (20_000, 2_000)), repeats=7)
            yield f"Telling the {door} rows at {where} again, beside a tenth", "2, 20000", *times


def _timed(function: Callable[..., None], seconds: list[float]) -> Callable[..., None]:
    def timed(*arguments: object) -> None:
        started = time.perf_counter()
        function(*arguments)
        seconds.append(time.perf_counter() - started)

    return timed


def saving_as_it_goes() -> Iterator[Row]:
    """Time the saves within a run, by the wall clock: two runs differ by more than that."""
    generator = np.random.default_rng(0)

    def f(a: float, b: float) -> float:
        return np.sin(5 * a) * np.cos(3 * b) + 0.02 * generator.normal()

    doors = {
        "campaign": (_campaign, lambda settings: {"y": f(**settings)}, saving, "save"),
        "optimizer": (_optimizer, lambda X: f(*X[0].tolist()), StableOptimizer, "_save"),
    }
    for door, (start, function, owner, name) in doors.items():
        saves: list[float] = []
        timed = _timed(getattr(owner, name), saves)
        with TemporaryDirectory() as folder, patch.object(owner, name, timed):
            started = time.perf_counter()
            start().run(function, 100, progress=False, save_to=Path(folder, "run"))
            total = time.perf_counter() - started
        yield (
            f"A run of the {door} with `save_to`, beside one without",
            "2, 100",
            total,
            total - sum(saves),
        )
