"""Stable optimisation in Ax. Importing this also lets Ax load experiments that used it."""

try:
    import ax as _ax  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "ax":
        raise
    raise ModuleNotFoundError(
        "botorch_stable.ax needs Ax, from the extra botorch_stable[ax]. "
        'In a clone, run: pip install ".[ax]"',
        name="ax",
    ) from error

from botorch_stable.ax.results import (
    assess_trials,
    get_best_stable_parameterization,
    get_stable_pareto_frontier,
)
from botorch_stable.ax.storage import register as _register
from botorch_stable.ax.strategy import stable_generation_strategy

__all__ = [
    "assess_trials",
    "get_best_stable_parameterization",
    "get_stable_pareto_frontier",
    "stable_generation_strategy",
]

_register()
