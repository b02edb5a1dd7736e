"""Figures, for the ``plot`` extra. Each function takes and returns matplotlib axes."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        'botorch_stable.plot needs matplotlib. From a clone, run: pip install ".[plot]"'
    ) from error

from botorch_stable.plot.charts import plot_price, plot_progress, plot_shares
from botorch_stable.plot.fronts import plot_front
from botorch_stable.plot.maps import plot_stability
from botorch_stable.plot.outputs import plot_ranges, plot_spread
from botorch_stable.plot.requirements import plot_requirements

__all__ = [
    "plot_front",
    "plot_price",
    "plot_progress",
    "plot_ranges",
    "plot_requirements",
    "plot_shares",
    "plot_spread",
    "plot_stability",
]
