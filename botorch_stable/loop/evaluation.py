"""Run a user's function so that no finished evaluation is lost."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from functools import partial
from typing import Any

from torch import Tensor

from botorch_stable._warnings import warn
from botorch_stable.loop.workers import (
    Outcome,
    as_completed,
    interrupts_ignored,
    outcome_of,
    spares_running_tasks,
    submit,
)

OnResult = Callable[[Tensor, Any], None]
OnError = Callable[[Tensor, Exception], None]


def evaluate(
    f: Callable[[Tensor], Any],
    more: Callable[[int], Tensor | None],
    record: OnResult,
    fail: OnError,
    executor: Executor | None,
) -> None:
    """Evaluate ``f`` on one point at a time, handing over each result as it arrives.

    Args:
        f: The user's function.
        more: Takes how many evaluations are under way, and returns ``n x d`` points to start, or
            ``None``. It is asked again as they end, until there is an error or nothing to wait for.
        record: Takes a ``1 x d`` point and what ``f`` returned.
        fail: Takes a ``1 x d`` point and what ``f`` itself raised. An error of the executor's, such
            as a lost worker, says nothing about the point, and goes to neither callback.
        executor: Runs the points in parallel.

    Raises:
        Exception: The first that the executor, ``record`` or ``fail`` raised, once all the other
            evaluations are done. Its notes name every such point.
    """
    errors: list[tuple[Exception, str]] = []

    def settle(x: Tensor, fetch: Callable[[], Outcome]) -> None:
        point = f"the 1 x d tensor {x.tolist()}"
        try:
            outcome = fetch()
        except Exception as error:
            errors.append((error, f"Nothing is recorded of {point}, as no result came: {error!r}."))
            return
        try:
            if outcome.error is None:
                record(x, outcome.value)
            else:
                fail(x, outcome.error)
        except Exception as error:
            errors.append((error, f"f failed on {point} with {error!r}."))

    if executor is None:
        while not errors and (X := more(0)) is not None:
            for x in X.split(1):
                settle(x, partial(Outcome.of, f, x.clone()))
    else:
        running: dict[Future[Any], Tensor] = {}
        try:
            while True:
                may_start = not (errors or any(future.done() for future in running))
                if may_start and (X := more(len(running))) is not None:
                    with interrupts_ignored(executor, len(running) + len(X)):
                        for x in X.split(1):
                            running[submit(executor, f, x)] = x
                if not running:
                    break
                future = next(as_completed(list(running)))
                settle(running.pop(future), partial(outcome_of, future))
        except BaseException:
            _keep_started(running, record, executor)
            raise
    if errors:
        first = errors[0][0]
        for _, note in errors:
            first.add_note(note)
        first.add_note("Unless stated above, each evaluation is kept. Call run again to continue.")
        raise first


def _keep_started(running: dict[Future[Any], Tensor], record: OnResult, executor: Executor) -> None:
    """Wait for the evaluations that have started, and record them. An interrupt ends the wait.

    An error of ``f`` is not recorded, as the interrupt may have caused it by ending a subprocess.
    """
    may_cancel = spares_running_tasks(executor)
    started = [future for future in running if not (may_cancel and future.cancel())]
    if waiting := sum(not future.done() for future in started):
        with suppress(Warning):  # A filter that makes it an error must not lose the results.
            warn(
                f"Waiting for {waiting} evaluations, to keep their results. "
                "Interrupt to abandon them."
            )
    for future in as_completed(started):
        if not future.cancelled() and future.exception() is None:
            with suppress(Exception):  # The caller raises what stopped the batch.
                if (outcome := outcome_of(future)).error is None:
                    record(running[future], outcome.value)
