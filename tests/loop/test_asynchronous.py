"""With asynchronous=True, a slow evaluation holds up no other."""

import itertools
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from botorch_stable import StabilitySpec, StableOptimizer
from tests import fresh


def optimizer():
    return StableOptimizer([[0.0], [1.0]], StabilitySpec(0.1, radius=0.1), seed=0)


def bowl(X):
    return -((X[:, 0] - 0.6) ** 2)


def test_the_others_go_on_while_one_is_slow():
    calls, released, under_way, seen = itertools.count(), threading.Event(), set(), []

    def f(X):
        under_way.add(call := next(calls))
        seen.append(len(under_way))
        if call == 0:
            assert released.wait(120), "The run waited for its first batch."
        elif call == 12:
            released.set()
        under_way.remove(call)
        return bowl(X)

    run = optimizer()
    with ThreadPoolExecutor(8) as executor:
        best = run.run(f, 16, q=3, executor=executor, progress=False, asynchronous=True)
    assert (len(run.X), len(run.X_pending), next(calls)) == (16, 0, 16) and max(seen) <= 3
    assert best.confident and best.x.item() == pytest.approx(0.6, abs=0.05)


def test_an_error_starts_no_more_and_keeps_those_under_way():
    calls, failed = itertools.count(), threading.Event()

    def f(X):
        if next(calls) == 2:
            failed.set()
            raise RuntimeError("The rig broke.")
        assert failed.wait(120)
        return bowl(X)

    run = optimizer()
    with ThreadPoolExecutor(3) as executor, pytest.raises(RuntimeError, match="rig broke"):
        run.run(f, 99, q=3, executor=executor, progress=False, asynchronous=True)
    assert (len(run.X_failed), len(run.X_pending)) == (1, 0)
    assert 2 <= len(run.X) == next(calls) - 1 < 98


def dies_once(marker, x):
    """Kill the first worker that gets here."""
    if not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return bowl(x)


@pytest.mark.filterwarnings("ignore:No point is stable")
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="It needs POSIX signals.")
def test_killing_a_worker_loses_no_result_and_marks_no_failure(tmp_path):
    f, run = partial(dies_once, tmp_path / "killed"), optimizer()
    with fresh.dask_executor() as executor:
        run.run(f, 8, q=2, executor=executor, progress=False, asynchronous=True)
    assert (tmp_path / "killed").exists() and (len(run.X), len(run.X_failed)) == (8, 0)
    assert run.Y[:, 0].equal(bowl(run.X))


def test_it_needs_an_executor():
    with pytest.raises(ValueError, match="needs an executor"):
        optimizer().run(bowl, 10, q=2, asynchronous=True)
