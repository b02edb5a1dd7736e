"""The convergence plot: the share of runs that succeed, at each checkpoint."""

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from benchmarks.methods import METHODS
from benchmarks.problems.smooth import PROBLEMS

# Okabe and Ito's colours. Hollow markers of different shapes stay visible where curves coincide.
STYLES = {
    "default": {"color": "#0072B2", "marker": "o", "linewidth": 2.5, "markersize": 5, "zorder": 3},
    "paper_eisg": {"color": "#E69F00", "marker": "^", "linestyle": "--", "fillstyle": "none"},
    "paper_ucbsg": {"color": "#D55E00", "marker": "v", "linestyle": "--", "fillstyle": "none"},
    "log_ei": {"color": "#000000", "marker": "x", "linestyle": ":"},
    "worst_case": {"color": "#CC79A7", "marker": "s", "linestyle": ":", "fillstyle": "none"},
    "constrained": {"color": "#009E73", "marker": "D", "linestyle": "-.", "fillstyle": "none"},
}


def convergence(shares: dict[tuple[str, str], dict[int, float]]) -> Figure:
    """Plot the shares of each method and problem, which are by the number of evaluations."""
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    panels = figure.subplots(2, (len(PROBLEMS) + 1) // 2, sharey=True)
    lines = {}
    for axes, problem in zip(panels.flat, PROBLEMS, strict=False):
        for name, style in STYLES.items():
            if own := shares.get((name, problem)):
                (lines[name],) = axes.plot(
                    own.keys(), own.values(), label=METHODS[name].label, **style
                )
        axes.set(title=problem, xlim=(0, 1.05 * PROBLEMS[problem].budget), ylim=(-0.05, 1.05))
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 3, 5, 10]))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", alpha=0.3)
    figure.supxlabel("Evaluations")
    figure.supylabel("Runs that succeed")
    if handles := [lines[name] for name in STYLES if name in lines]:
        figure.legend(handles=handles, loc="outside upper center", ncols=len(STYLES), frameon=False)
    return figure
