"""Send an evaluation to another process, so that neither the journey nor Ctrl-C loses it."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


def submit(executor: Executor, f: Callable[[Tensor], Any], x: Tensor) -> Future[Any]:
    """Start ``f`` at a ``1 x d`` point.

    Only plain numbers travel. A tensor would go by shared memory, which dies with its worker.
    """
    # Dask merges calls whose arguments are equal, and a repeat must be measured again.
    return executor.submit(_work, f, x.tolist(), str(x.device), os.getpid(), uuid.uuid4().hex)


@contextmanager
def interrupts_held(executor: Executor) -> Iterator[None]:
    """Hold back Ctrl-C while a pool starts its workers, which then inherit that for good.

    A terminal interrupts the workers too, and one that dies, even an idle one, breaks the pool.
    """
    if not isinstance(executor, ProcessPoolExecutor) or not hasattr(signal, "pthread_sigmask"):
        yield
        return
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _work(f: Callable[[Tensor], Any], x: list[Any], device: str, owner: int, _: str) -> Any:
    is_worker = os.getpid() != owner and multiprocessing.parent_process() is not None
    if is_worker and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # It may have been started before the run.
    return _plain(f(torch.tensor(x, dtype=torch.float64, device=device)))


def _plain(result: Any) -> Any:
    if isinstance(result, Tensor):
        return result.tolist()
    if isinstance(result, tuple | list):
        parts = [*map(_plain, result)]
        return tuple(parts) if isinstance(result, tuple) else parts
    return result
