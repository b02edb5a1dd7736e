"""The loop behind ``run``: ask, evaluate and record, until it is done or the budget is spent."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from torch import Tensor
from tqdm.auto import tqdm

from botorch_stable.data.conversion import check_count
from botorch_stable.data.record import Budget, Record
from botorch_stable.loop.evaluation import evaluate
from botorch_stable.loop.failures import FailurePolicy, OnFailure
from botorch_stable.optim.selection import Recommendation
from botorch_stable.optim.stopping import Stopping

Answer = TypeVar("Answer", bound=Recommendation)


class Door(NamedTuple):
    """How the loop reaches whatever keeps the runs.

    Attributes:
        record: Returns them as they stand.
        ask: Returns ``q x d`` points, given ``q`` and the budget. They are then pending.
        keep: Records what ``f`` returned at a ``1 x d`` point. It returns the runs concerned, with
            the outputs that count.
        keep_failure: Records that ``f`` raised there.
        stopping: Returns the stopping rule, if there is one.
    """

    record: Callable[[], Record]
    ask: Callable[[int, Budget], Tensor]
    keep: Callable[[Tensor, Any], Record]
    keep_failure: Callable[[Tensor], object]
    stopping: Callable[[], Stopping | None]


def run_until_done(
    door: Door,
    f: Callable[[Tensor], Any],
    budget: int,
    *,
    q: int,
    executor: Executor | None,
    progress: bool,
    on_failure: OnFailure,
    asynchronous: bool,
) -> None:
    """Evaluate ``f``, with the keywords of ``StableOptimizer.run``. It may leave points pending."""
    check_count(budget, "budget")
    check_count(q, "q")
    if asynchronous and executor is None:
        raise ValueError("asynchronous=True needs an executor, to evaluate q points at once.")
    policy = FailurePolicy(on_failure)

    def spent() -> int:
        # Pending points are someone else's, and a failure that stops the run is not counted.
        return len((door.record() if policy.continues else door.record().results).X)

    def more(running: int) -> Tensor | None:
        if running and not asynchronous:
            return None
        bar.update(min(spent(), budget) - bar.n)
        left, stopping = budget - spent() - running, door.stopping()
        if progress and stopping:
            bar.set_postfix_str(stopping.status())
        if left <= 0 or (stopping and stopping.closing().is_done):
            return None
        return door.ask(min(q - running, left), Budget(budget, left))

    def record(x: Tensor, result: Any) -> None:
        if result is None:
            raise TypeError("f returned None, but must return the outcome, or NaN for none.")
        runs = door.keep(x, result)
        bar.update(min(spent(), budget) - bar.n)
        policy.check(runs.X, runs.Y)

    def fail(x: Tensor, error: Exception) -> None:
        door.keep_failure(x)
        policy.handle(x, error)

    with tqdm(total=budget, initial=min(spent(), budget), disable=not progress) as bar:
        evaluate(f, more, record, fail, executor)


def with_ending(best: Answer, stopping: Stopping | None, budget: int) -> Answer:
    """Say in an answer why its run ended, if that had a stopping rule."""
    if stopping is None:
        return best
    ended = stopping.why_done() or f"The budget of {budget} is spent. {stopping.why_not_done()}"
    return replace(best, ended=ended)
