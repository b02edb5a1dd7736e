"""Only the errors of ``f`` itself count against a point."""

import multiprocessing
import os
import pickle
import threading
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import dask
import pytest
from distributed import Client, Future, KilledWorker, LocalCluster

from botorch_stable import StabilitySpec, StableOptimizer

pytestmark = pytest.mark.filterwarnings("ignore:No point is stable")

STARTED, OVER = threading.Event(), threading.Event()


class TwoPartError(Exception):
    """It can be pickled, but not loaded again."""

    def __init__(self, code, place):
        super().__init__(f"code {code} in the {place}")


def is_odd_one(X):
    return X[0, 0] < 0.25  # One of four Sobol points is in each quarter.


def returns_a_lock(X):
    return threading.Lock() if is_odd_one(X) else X[:, 0]


def returns_what_cannot_be_loaded(X):
    return TwoPartError(7, "pump") if is_odd_one(X) else X[:, 0]


def raises_with_a_lock(X):
    if is_odd_one(X):
        raise OSError("code 7", threading.Lock())
    return X[:, 0]


def raises_what_cannot_be_loaded(X):
    if is_odd_one(X):
        raise TwoPartError(7, "pump")
    return X[:, 0]


def raises_like_an_executor(X):
    if is_odd_one(X):
        raise pickle.PicklingError("code 7")
    return X[:, 0]


def hangs(X):
    if is_odd_one(X):
        STARTED.set()
        OVER.wait(60)
    return X[:, 0]


def dies(X):
    os._exit(1)


def run(f, executor, error, match=None, on_failure="continue"):
    """Run one batch of four, and return the counts of results and failures, and the error."""
    optimizer = StableOptimizer([[0], [1]], StabilitySpec(1, 0.1), seed=0)
    with pytest.raises(error, match=match) as caught:
        optimizer.run(f, 4, q=4, executor=executor, on_failure=on_failure, progress=False)
    assert len(optimizer.X_pending) == 0 and optimizer.Y.equal(optimizer.X)
    return (len(optimizer.X), len(optimizer.X_failed)), caught.value


def forked(workers):
    if "fork" not in multiprocessing.get_all_start_methods():
        pytest.skip("Any other worker takes seconds to start.")
    return ProcessPoolExecutor(workers, multiprocessing.get_context("fork"))


def local_cluster():
    """Workers in this process, which talk by TCP, so that everything is pickled."""
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=1, threads_per_worker=4, processes=False, **options)


@pytest.fixture(scope="module", params=["processes", "dask"])
def executor(request):
    if request.param == "processes":
        with forked(2) as pool:
            yield pool
    else:
        with local_cluster() as cluster, Client(cluster, set_as_default=False) as client:
            yield client.get_executor()


def test_a_function_that_cannot_be_sent_has_not_failed(executor):
    lock = threading.Lock()
    counts, _ = run(lambda X: lock and X[:, 0], executor, Exception, "(?i)pickle|serializ")
    assert counts == (0, 0)


@pytest.mark.parametrize("f", [returns_a_lock, returns_what_cannot_be_loaded])
def test_a_result_that_cannot_come_back_is_quoted_and_is_no_failure(executor, f):
    counts, error = run(f, executor, pickle.PicklingError, "f returned .*(lock|code 7)")
    assert counts == (3, 0) and "Nothing is recorded of" in error.__notes__[0]


@pytest.mark.parametrize(
    ("f", "kind"),
    [
        (raises_with_a_lock, RuntimeError),
        (raises_what_cannot_be_loaded, RuntimeError),
        (raises_like_an_executor, pickle.PicklingError),
    ],
)
def test_any_error_of_f_is_a_failure_and_keeps_its_traceback(executor, f, kind):
    counts, error = run(f, executor, kind, "code 7", on_failure="raise")
    assert counts == (3, 1) and f"in {f.__name__}" in str(error.__cause__)


def test_a_worker_that_dies_is_no_failure():
    with forked(1) as pool:
        assert run(dies, pool, BrokenExecutor)[0] == (0, 0)


def test_cancelled_evaluations_are_no_failures_and_are_not_waited_for():
    class Closing(ThreadPoolExecutor):
        """It cancels what is waiting once it has been given four tasks."""

        tasks = 0

        def submit(self, *args):
            future, self.tasks = super().submit(*args), self.tasks + 1
            if self.tasks == 4:
                started.wait(30)
                self.shutdown(wait=False, cancel_futures=True)
                cancelled.set()
            return future

    def f(X):
        started.set()
        cancelled.wait(30)
        return X[:, 0]

    started, cancelled = threading.Event(), threading.Event()
    assert run(f, Closing(1), CancelledError)[0] == (1, 0)


@pytest.mark.parametrize("mishap", ["cancelled", "lost"])
def test_dask_cancels_a_task_or_loses_its_worker(mishap):
    def interfere():
        STARTED.wait(30)
        while len(optimizer.X) < 3:
            if OVER.wait(0.02):
                return
        if mishap == "cancelled":
            client.cancel([Future(key, client) for key in [*client.futures]])
        else:
            address = cluster.workers[0].address
            client.sync(cluster.scheduler.remove_worker, address, stimulus_id="lost")

    optimizer = StableOptimizer([[0], [1]], StabilitySpec(1, 0.1), seed=0)
    STARTED.clear()
    OVER.clear()
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster() as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor(1) as helper,
    ):
        helper.submit(interfere)
        options = {"executor": client.get_executor(), "on_failure": "continue", "progress": False}
        try:
            with pytest.raises(CancelledError if mishap == "cancelled" else KilledWorker):
                optimizer.run(hangs, 4, q=4, **options)
        finally:
            OVER.set()
    assert (len(optimizer.X), len(optimizer.X_failed)) == (3, 0)
