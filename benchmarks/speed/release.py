"""Time this code beside an earlier commit, to see what a change costs. It only prints.

Each side runs this file in a process of its own, with its own copy of the package.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tarfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from benchmarks.simulators.problems import PROBLEMS
from benchmarks.speed.setting import forward_backward, medians, setting
from botorch_stable import LogEISG, StableOptimizer, test_functions

ROOT = Path(__file__).parents[2]
BUDGETS = {"SixBumps": 50, "ThreeHills": 60, "Bertsimas": 90, "Decoy5D": 120}


def _call(d: int, n: int, seed: int) -> float:
    s = setting(d, n)
    torch.manual_seed(seed)
    X = torch.rand(16, 1, d, dtype=torch.float64)
    return medians(forward_backward(LogEISG(s.model, s.spec), X), repeats=300)[0]


def _smooth_run(name: str, seed: int) -> float:
    f = getattr(test_functions, name)()
    StableOptimizer(f.bounds, f.spec, seed=seed).run(f, 2 * f.dim + 7, progress=False)  # Warms up.
    started = time.process_time()
    StableOptimizer(f.bounds, f.spec, seed=seed).run(f, BUDGETS[name], progress=False)
    return time.process_time() - started


def _simulator_run(name: str, seed: int) -> float:
    problem, started = PROBLEMS[name], time.process_time()
    optimizer = StableOptimizer(problem.bounds, problem.spec, maximize=False, seed=seed)
    optimizer.run(problem.instrument(seed), problem.budget, q=problem.q, progress=False)
    return time.process_time() - started


# Each maps a seed to CPU seconds.
MEASURES: dict[str, Callable[[int], float]] = {
    **{f"LogEISG_{d}d": partial(_call, d, n) for d, n in ((2, 50), (6, 100), (20, 200))},
    **{name: partial(_smooth_run, name) for name in BUDGETS},
    **{name: partial(_simulator_run, name) for name in ("welded_beam", "airfoil", "penicillin")},
}


def _timed(package: Path | str, name: str, seed: int) -> float:
    code = f"import benchmarks.speed.release as r; print(r.alone({name!r}, {seed}))"
    paths = {"PYTHONPATH": os.pathsep.join([str(package), str(ROOT)])}
    return float(subprocess.check_output([sys.executable, "-Pc", code], env=os.environ | paths))


def alone(name: str, seed: int) -> float:
    """Take one measure in this process."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    return MEASURES[name](seed)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed.release", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--measures", nargs="+", choices=MEASURES, default=[*MEASURES])
    parser.add_argument("--seeds", nargs="+", type=int, default=range(3))
    args = parser.parse_args()
    archive = subprocess.check_output(["git", "archive", args.commit, "botorch_stable"], cwd=ROOT)
    with TemporaryDirectory() as old, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(old, filter="data")
        for name in args.measures:
            times = [[_timed(side, name, seed) for side in (ROOT, old)] for seed in args.seeds]
            now, then = map(statistics.median, zip(*times, strict=True))
            print(f"{name}: {now:.3g} s, against {then:.3g} s: {now / then:.2f}", flush=True)


if __name__ == "__main__":
    main()
