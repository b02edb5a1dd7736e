"""What a confirmation costs beside its runs, and what those cost a campaign afterwards."""

import copy
from collections.abc import Iterator
from functools import partial

import torch

from benchmarks.problems import PROBLEMS
from benchmarks.speed.comparisons import Row
from benchmarks.speed.setting import medians
from botorch_stable import StabilitySpec, StableCampaign, confirm

RUNS = 100_000


def counting() -> Iterator[Row]:
    problem, x = PROBLEMS["youn_choi_each"], torch.tensor([3.5, 3.4], dtype=torch.float64)
    counted = partial(confirm, problem.truth, problem.spec, x, RUNS, progress=False)
    times = medians(
        counted, lambda: problem.truth(x + 0.3 * torch.randn(RUNS, 2, dtype=x.dtype)), repeats=51
    )
    yield "`confirm` on `youn_choi_each`, beside drawing and evaluating", f"2, {RUNS}", *times


def _coater(wear: float, run: dict[str, float]) -> dict[str, float]:
    coat = 4 * run["flow"] ** 0.5 - 0.05 * (run["speed"] - 50) - wear
    return {"cost": run["flow"] + 0.02 * (run["speed"] - 60) ** 2, "coat": coat}


def recommending() -> Iterator[Row]:
    """Each time is of a copy that has no fits yet."""
    radius, limits = {"flow": 2, "speed": 3}, {"coat": (40, None)}
    spec = StabilitySpec(radius=radius, shape="normal", limits=limits, coverage=0.99)
    before = StableCampaign({"flow": (60, 160), "speed": (10, 90)}, spec, minimize="cost", seed=0)
    before.run(partial(_coater, 0), 30, progress=False)
    for wear in (0, 0.3):
        after = copy.deepcopy(before)
        outcome = after.confirm(partial(_coater, wear), 3000, progress=False).outcome
        copies = ([copy.deepcopy(each) for _ in range(5)] for each in (after, before))
        times = medians(*(lambda own=own: own.pop().recommend() for own in copies), repeats=5)
        yield f"`recommend` after 3,000 runs, {outcome}, beside before them", "2, 30", *times
