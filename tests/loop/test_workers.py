"""Evaluations in other processes."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from joblib.externals import loky

from botorch_stable import StabilitySpec, StableOptimizer
from botorch_stable._upstream import pool_size, start_method
from botorch_stable.loop.evaluation import evaluate
from botorch_stable.loop.workers import interrupts_ignored
from tests import fresh

SCRIPT = """
import gc, multiprocessing, pathlib, time, warnings
gc.disable()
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
    with ProcessPoolExecutor(3, multiprocessing.get_context("fork")) as executor:
        try:
            optimizer.run(f, 2, q=2, executor=executor, progress=False)
        except KeyboardInterrupt:
            print("interrupted", end=" ")
    print(len(optimizer.X), optimizer.Y.equal(2 * optimizer.X))
"""


def start(folder):
    (folder / "script.py").write_text(SCRIPT)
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
    run = start(tmp_path)
    while len([*tmp_path.glob("*.started")]) < 2 and run.poll() is None:
        time.sleep(0.05)
    os.killpg(run.pid, signal.SIGINT)
    time.sleep(0.3)
    (tmp_path / "go").touch()
    assert run.communicate(timeout=120)[0] == "interrupted 2 True\n"


def doubled(X):
    return X[:, 0] * 2, X[:, 0] * 0 + 0.01


@pytest.mark.filterwarnings("ignore:No point is stable")
def test_a_tensor_outlives_its_worker():
    optimizer = StableOptimizer([[0], [1]], StabilitySpec(1, 0.1), seed=0)
    with ProcessPoolExecutor(1, fresh.context(), max_tasks_per_child=1) as pool:
        optimizer.run(doubled, 1, q=2, executor=pool, progress=False)
    assert len(optimizer.X) == 1 and optimizer.Y.equal(2 * optimizer.X)


def test_dask_measures_a_repeat_again():
    results = []
    with fresh.dask_executor() as executor:
        evaluate(
            lambda X: time.perf_counter_ns(),
            lambda running: {} if running or results else dict(enumerate(torch.ones(3, 1, 1))),
            lambda x, result: results.append(result),
            lambda x, error: results.append(error),
            executor,
        )
    assert len(set(results)) == 3 and all(isinstance(result, int) for result in results)


# A worker's id, and how it treats Ctrl-C. As source code, it spares the worker importing torch.
REPORT = """(
    __import__("time").sleep(0.1) or __import__("os").getpid(),
    (signal := __import__("signal")).getsignal(signal.SIGINT) == signal.SIG_IGN
    or signal.SIGINT in signal.pthread_sigmask(signal.SIG_BLOCK, []),
)"""


def pool_of(method, workers):
    if method == "loky":
        return loky.ProcessPoolExecutor(workers)
    return ProcessPoolExecutor(workers, multiprocessing.get_context(method))


def ignores_ctrl_c(pool, workers):
    found = {}
    while len(found) < workers:
        found.update(pool.map(eval, [REPORT] * workers, [{}] * workers))
    return [*found.values()]


@pytest.fixture
def ctrl_c_works():
    """Workers inherit an ignored signal, as from a shell that runs the tests in the background."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@needs_posix
@pytest.mark.usefixtures("ctrl_c_works")
def test_the_workers_that_loky_starts_ignore_ctrl_c():
    with pool_of("loky", 2) as pool:
        with interrupts_ignored(pool, 1):
            pool.submit(abs, 1)
        assert ignores_ctrl_c(pool, 2) == [True, True]


def check_idle_workers(method):
    with pool_of(method, 2) as pool:
        with interrupts_ignored(pool, 1):  # This is when a fork server starts.
            pool.submit(abs, 1)
        with pool_of(method, 2) as other:
            assert ignores_ctrl_c(other, 2) == [False, False]
            assert (pool_size(other), start_method(other)) == (2, method)
            # On a busy machine, one worker can wake in time to take the other's task too.
            for _ in range(5):
                with interrupts_ignored(other, 0):
                    pass
                if all(ignoring := ignores_ctrl_c(other, 2)):
                    break
            assert ignoring == [True, True]
    assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, [])


@needs_posix
@pytest.mark.usefixtures("ctrl_c_works")
@pytest.mark.parametrize("method", ["loky", "fork", "spawn"])
def test_idle_workers_from_before_ignore_ctrl_c_and_other_pools_do_not(method):
    check_idle_workers(method)


@needs_posix
def test_so_do_those_of_a_fork_server_that_starts_during_a_run():
    """It takes a new process, as this one's fork server may have started."""
    fresh.run(
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from tests.loop.test_workers import check_idle_workers; check_idle_workers('forkserver')"
    )


def test_threads_are_no_process_pool():
    with ThreadPoolExecutor(1) as pool:
        assert (pool_size(pool), start_method(pool)) == (None, None)
