"""Run a user's function so that no finished evaluation is lost."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    as_completed,
)
from typing import Any

from torch import Tensor

from botorch_stable.loop.workers import interrupts_held, submit

OnResult = Callable[[Tensor, Any], None]
OnError = Callable[[Tensor, Exception], None]


def evaluate(
    f: Callable[[Tensor], Any],
    X: Tensor,
    record: OnResult,
    fail: OnError,
    executor: Executor | None,
) -> None:
    """Evaluate ``f`` on each row of ``X`` separately, handing over each result as it arrives.

    Args:
        f: The user's function.
        X: ``n x d`` points.
        record: Takes a ``1 x d`` point and what ``f`` returned.
        fail: Takes a ``1 x d`` point and what ``f`` raised.
        executor: Runs the rows in parallel.

    Raises:
        Exception: The first that ``record`` or ``fail`` raised, once all the other rows are done.
            Its notes name every such point.
    """
    failures: list[tuple[Tensor, Exception]] = []

    def hand_over(x: Tensor, result: Callable[[], Any]) -> None:
        try:
            value = result()
        except BrokenExecutor:  # That says nothing about the point.
            raise
        except Exception as error:
            fail(x, error)
        else:
            record(x, value)

    def settle(x: Tensor, result: Callable[[], Any]) -> None:
        try:
            hand_over(x, result)
        except Exception as error:
            failures.append((x, error))

    if executor is None:
        for x in X.split(1):
            settle(x, lambda x=x: f(x.clone()))  # type: ignore[misc]
    else:
        running: dict[Future[Any], Tensor] = {}
        try:
            with interrupts_held(executor):
                for x in X.split(1):
                    running[submit(executor, f, x)] = x
            for future in as_completed(list(running)):
                settle(running.pop(future), future.result)
        except BaseException:
            # What has started is expensive, so wait for it. A second interrupt ends the wait.
            # Other executors, such as Dask's, would cancel a running evaluation too.
            careful = isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)
            started = [future for future in running if not (careful and future.cancel())]
            if waiting := sum(not future.done() for future in started):
                warnings.warn(
                    f"Waiting for {waiting} evaluations, to keep their results. "
                    "Interrupt to abandon them.",
                    stacklevel=3,
                )
            for future in as_completed(started):
                if not future.cancelled() and future.exception() is None:
                    settle(running[future], future.result)
            raise
    if failures:
        first = failures[0][1]
        for x, failure in failures:
            first.add_note(f"f failed on the 1 x d tensor {x.tolist()} with {failure!r}.")
        first.add_note("Every finished evaluation is kept. Call run again to continue.")
        raise first
