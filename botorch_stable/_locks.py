"""Locks that a forked worker does not inherit in their locked state."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager


def process_lock() -> Callable[[], AbstractContextManager[object]]:
    """Return a function that gives the present process's own re-entrant lock.

    A forked child gets a new one, as the thread that held its parent's does not exist there.
    """
    lock = threading.RLock()

    def renew() -> None:
        nonlocal lock
        lock = threading.RLock()

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=renew)
    return lambda: lock
