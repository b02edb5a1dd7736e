"""Warnings that point at the user's own line, however deep they arise."""

from __future__ import annotations

import inspect
import warnings


def warn(message: str) -> None:
    """Warn at the first caller outside this package and torch's decorators."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in (__package__, "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
