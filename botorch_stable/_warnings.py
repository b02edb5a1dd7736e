"""Warnings that point at the user's own line, and filters that are safe among threads."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from botorch_stable._locks import process_lock

# The filters belong to the whole process. Two threads that each save and restore them can leave one
# behind, and a filter in one thread would swallow the other's warnings.
_filters_lock = process_lock()
_MUTED: ContextVar[tuple[str, ...]] = ContextVar("muted", default=())
_GIVEN: set[Hashable] = set()


def warn(message: str) -> None:
    """Warn at the first caller outside this package and torch's decorators."""
    if message.startswith(_MUTED.get()):
        return
    with _filters_lock():
        warnings.warn(message, stacklevel=_caller()[1])


def warn_once(message: str, about: Hashable) -> None:
    """Warn, unless the same line of the user's has had this message ``about`` the same thing.

    Python forgets what it has shown whenever a filter changes, as one does in every BoTorch fit.
    """
    frame, _ = _caller()
    key = message, about, frame and (frame.f_code.co_filename, frame.f_lineno)
    if key not in _GIVEN:
        warn(message)
        _GIVEN.add(key)


def _caller() -> tuple[FrameType | None, int]:
    """Return the user's frame, and its ``stacklevel`` from the function that asks."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in (__package__, "torch"):
        frame, level = frame.f_back, level + 1
    return frame, level


@contextmanager
def muted(start: str) -> Iterator[None]:
    """Drop the messages of ``warn`` that begin with ``start``, in this thread only."""
    token = _MUTED.set((*_MUTED.get(), start))
    try:
        yield
    finally:
        _MUTED.reset(token)


@contextmanager
def ignoring(*categories: type[Warning]) -> Iterator[None]:
    """Ignore another library's warnings, while ``warn`` waits in every other thread.

    Enter ``_tensors.exclusive`` first, so that the two locks are always taken in one order.
    """
    with _filters_lock(), warnings.catch_warnings():
        for category in categories:
            warnings.simplefilter("ignore", category)
        yield
