"""Whole runs on smooth problems, beside the release whose model had no defences against rough ones.

Each side runs this file in a process of its own, with its own copy of the package.
"""

import os
import subprocess
import sys
import tarfile
import time
import warnings
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from botorch_stable import StableOptimizer, test_functions

ROOT, RELEASE = Path(__file__).parents[2], "fda161d"
BUDGETS = {"SixBumps": 50, "ThreeHills": 60, "Bertsimas": 90, "Decoy5D": 120}
SEEDS = range(3)


def seconds_a_step(name: str, seed: int) -> float:
    f, budget = getattr(test_functions, name)(), BUDGETS[name]
    start = 2 * f.dim + 6  # The release has no design_size to import.
    StableOptimizer(f.bounds, f.spec, seed=seed).run(f, start + 1, progress=False)  # Warms up.
    started = time.process_time()
    StableOptimizer(f.bounds, f.spec, seed=seed).run(f, budget, progress=False)
    return (time.process_time() - started) / (budget - start)


def _timed(package: Path | str, name: str, seed: int) -> float:
    command = [sys.executable, "-P", __file__, name, str(seed)]
    return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(package)}))


def steps() -> Iterator[tuple[str, str, float, float]]:
    archive = subprocess.check_output(["git", "archive", RELEASE, "botorch_stable"], cwd=ROOT)
    with TemporaryDirectory() as old, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(old, filter="data")
        for name, budget in BUDGETS.items():
            times = [[_timed(package, name, seed) for package in (ROOT, old)] for seed in SEEDS]
            size = f"{getattr(test_functions, name).dim}, {budget}"
            label = f"A step on `{name}`, beside commit {RELEASE}"
            yield label, size, *torch.tensor(times).median(0).values.tolist()


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print(seconds_a_step(sys.argv[1], int(sys.argv[2])))
