"""The cells of a table. Each is a function of some runs, and every count comes from those."""

import statistics
from collections.abc import Callable, Mapping, Sequence

from benchmarks.methods import METHODS
from benchmarks.pages import markdown_table
from benchmarks.problems import PROBLEMS
from benchmarks.problems.problem import Problem
from benchmarks.store import Results, Run

Cell = Callable[[Sequence[Run]], object]
Measure = Callable[[Run], float]


def problem_of(run: Run) -> Problem:
    return PROBLEMS[run["problem"]]


def shortfall(run: Run) -> float:
    return problem_of(run).shortfall(run["value"])


def regret(run: Run) -> float:
    return shortfall(run) / abs(problem_of(run).optimum)


def solved(run: Run) -> bool:
    """Tell whether an answer truly holds and reaches the goal, confident or not."""
    problem = problem_of(run)
    return run["holds"] and shortfall(run) <= problem.shortfall(problem.goal)


def succeeded(run: Run) -> bool:
    return bool(run["confident"]) and solved(run)


def falsely_confident(run: Run) -> bool:
    return bool(run["confident"]) and not run["holds"]


def count(flag: Measure) -> Cell:
    return lambda runs: f"{sum(map(flag, runs))}/{len(runs)}"


def median(measure: str | Measure, form: str) -> Cell:
    """Take the median of a measure, or of what is stored under a key."""
    of = measure if callable(measure) else lambda run: run[measure]
    return lambda runs: format(statistics.median(map(of, runs)), form) if runs else ""


def span(measure: Measure, form: str) -> Cell:
    return lambda runs: f"{min(map(measure, runs)):{form}} to {max(map(measure, runs)):{form}}"


def stated(attribute: str, form: str = "") -> Cell:
    return lambda runs: format(getattr(problem_of(runs[0]), attribute), form)


def by_row(
    columns: Mapping[str, Cell], method_title: str | None = "Method"
) -> Callable[[Results], str]:
    """Make a table with a line for each problem and method that has any run."""

    def table(results: Results) -> str:
        names = ["Problem", *filter(None, [method_title])]
        lines = [
            [
                *[f"`{name}`", METHODS[method].label][: len(names)],
                *(c(runs) for c in columns.values()),
            ]
            for (method, name), runs in results.items()
            if runs
        ]
        return markdown_table([*names, *columns], lines)

    return table
