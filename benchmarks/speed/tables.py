"""What it costs to audit a large table: ``fit_model``, and then ``recommend``."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from benchmarks.pages import markdown_table
from benchmarks.speed.comparisons import Row
from benchmarks.speed.scale import in_a_process, peak_gigabytes, seconds
from benchmarks.speed.setting import RADIUS, data, fit, medians
from botorch_stable import StabilitySpec, fit_model, recommend

ROWS = (1000, 2000, 5000, 20_000)
HPLC = Path(__file__).parents[3] / "shared" / "data" / "hplc.csv"


def injections() -> Iterator[Row]:
    """The autosampler's table, if it is there."""
    if not HPLC.exists():
        return
    table = torch.from_numpy(np.loadtxt(HPLC, delimiter=",", skiprows=1))
    X, Y = table[:, :-1], table[:, -1:]
    spec = StabilitySpec(195, 0.04 * (X.amax(0) - X.amin(0)))
    ours, theirs = medians(
        lambda: recommend(fit_model(X, Y, spec), spec), lambda: fit(X, Y), repeats=1
    )
    yield (
        "`fit_model` and `recommend` on real injections, beside one stock fit",
        "6, 1386",
        ours,
        theirs,
    )


def measure(n: int) -> list[str]:
    torch.set_num_threads(1)
    spec, found = StabilitySpec(0.2, RADIUS), []
    X, Y = data(6, n)
    fitting = seconds(lambda: found.append(fit_model(X, Y, spec)))
    choosing = seconds(lambda: found.append(recommend(found[0], spec)))
    times = f"{fitting:.1f}", f"{choosing:.1f}"
    return [f"{n:,}", *times, f"{found[1].probability:.3f}", f"{peak_gigabytes():.2f}"]


def table() -> str:
    titles = ["Rows", "`fit_model`, s", "`recommend`, s", "Its probability", "Peak GB"]
    return markdown_table(titles, [in_a_process(measure, n) for n in ROWS])
