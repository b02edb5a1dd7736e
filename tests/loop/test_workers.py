"""Evaluations in other processes."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from botorch_stable.loop.evaluation import evaluate

SCRIPT = """
import multiprocessing, pathlib, sys, time, warnings
from concurrent.futures import ProcessPoolExecutor
from botorch_stable import StabilitySpec, StableOptimizer

def f(X):
    pathlib.Path(f"{float(X)}.started").touch()
    while not pathlib.Path("go").exists():
        time.sleep(0.02)
    return X[:, 0] * 2, X[:, 0] * 0 + 0.01

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    optimizer = StableOptimizer([[0], [1]], StabilitySpec(1, 0.1), seed=0)
    with OPTIONS as executor:
        try:
            optimizer.run(f, COUNT, q=2, executor=executor, progress=False)
        except KeyboardInterrupt:
            print("interrupted", end=" ")
    print(len(optimizer.X), optimizer.Y.equal(2 * optimizer.X))
"""


def start(folder, options, count):
    (folder / "script.py").write_text(
        SCRIPT.replace("OPTIONS", options).replace("COUNT", str(count))
    )
    return subprocess.Popen(
        [sys.executable, "script.py"],
        cwd=folder,
        env={**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])},
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )


needs_posix = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="It needs process groups."
)


@needs_posix
def test_ctrl_c_in_a_terminal_loses_nothing_though_a_worker_is_idle(tmp_path):
    run = start(tmp_path, "ProcessPoolExecutor(3, multiprocessing.get_context('fork'))", 2)
    while len([*tmp_path.glob("*.started")]) < 2 and run.poll() is None:
        time.sleep(0.05)
    os.killpg(run.pid, signal.SIGINT)
    time.sleep(0.3)
    (tmp_path / "go").touch()
    assert run.communicate(timeout=120)[0] == "interrupted 2 True\n"


@needs_posix
def test_a_tensor_outlives_its_worker(tmp_path):
    (tmp_path / "go").touch()
    run = start(tmp_path, "ProcessPoolExecutor(1, max_tasks_per_child=1)", 1)
    assert run.communicate(timeout=300)[0] == "1 True\n"


def test_dask_measures_a_repeat_again():
    distributed, results = pytest.importorskip("distributed"), []
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        evaluate(
            lambda X: time.perf_counter_ns(),
            torch.ones(3, 1),
            lambda x, result: results.append(result),
            lambda x, error: results.append(error),
            client.get_executor(),
        )
    assert len(set(results)) == 3 and all(isinstance(result, int) for result in results)
