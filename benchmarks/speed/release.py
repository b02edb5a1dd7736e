"""Time this code beside an earlier commit, to see what a change costs. It only prints.

Each side runs this file in a process of its own, with its own copy of the package. The problems
are today's on both sides, and need the interface of commit 1bfeb51 or later.
"""

import os
import statistics
import subprocess
import sys
import tarfile
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from benchmarks.problems import PROBLEMS
from benchmarks.runner import run_one
from benchmarks.speed.setting import forward_backward, medians, setting
from benchmarks.store import ROOT
from botorch_stable import LogEISG


def _call(d: int, n: int, seed: int) -> float:
    s = setting(d, n)
    torch.manual_seed(seed)
    X = torch.rand(16, 1, d, dtype=torch.float64)
    return medians(forward_backward(LogEISG(s.model, s.spec), X), repeats=300)[0]


def _run(name: str, seed: int) -> float:
    warm_up = PROBLEMS["sine_ramp"]
    warm_up.optimizer(seed=0).run(warm_up.truth, 9, progress=False)
    return run_one("optimizer", name, seed)["seconds"]


# Each maps a seed to CPU seconds: of a call, or of a whole run of any problem.
_CALLS = {f"LogEISG_{d}d": partial(_call, d, n) for d, n in ((2, 50), (6, 100), (20, 200))}
MEASURES: dict[str, Callable[[int], float]] = _CALLS | {n: partial(_run, n) for n in PROBLEMS}
USUAL = [*_CALLS, "six_bumps", "three_hills", "bertsimas", "decoy_5d", "welded_beam"]


def _timed(package: Path | str, name: str, seed: int) -> float:
    code = f"import benchmarks.speed.release as r; print(r.alone({name!r}, {seed}))"
    paths = {"PYTHONPATH": os.pathsep.join([str(package), str(ROOT)])}
    return float(subprocess.check_output([sys.executable, "-Pc", code], env=os.environ | paths))


def alone(name: str, seed: int) -> float:
    """Take one measure in this process."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    return MEASURES[name](seed)


def compare(args: Namespace) -> None:
    archive = subprocess.check_output(["git", "archive", args.commit, "botorch_stable"], cwd=ROOT)
    with TemporaryDirectory() as old, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(old, filter="data")
        for name in args.measures:
            times = [[_timed(side, name, seed) for side in (ROOT, old)] for seed in args.seeds]
            now, then = map(statistics.median, zip(*times, strict=True))
            print(f"{name}: {now:.3g} s, against {then:.3g} s: {now / then:.2f}", flush=True)
