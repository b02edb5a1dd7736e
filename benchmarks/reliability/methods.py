"""The methods compared, and the problems, budgets and seeds that each is run on."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from benchmarks.reliability.problems import PROBLEMS
from benchmarks.reliability.task import Outcome, Task
from benchmarks.store import FIRST_SEED


@dataclass(frozen=True)
class Method:
    """``entry`` is ``module.function`` in this package, and ``seeds`` a count for each problem.

    ``budget`` maps a problem's budget to this method's. A variant has its own table.
    """

    label: str
    entry: str
    seeds: dict[str, int] = field(default_factory=lambda: dict.fromkeys(PROBLEMS, 10))
    options: dict[str, object] = field(default_factory=dict)
    budget: Callable[[int], int] = int
    variant: bool = False
    first_seed: int = 0

    def load(self) -> Callable[[Task], Outcome]:
        """Import on demand, so that the stock methods never depend on the library's own."""
        module, function = self.entry.split(".")
        run = getattr(importlib.import_module(f"{__package__}.{module}"), function)
        return partial(run, **self.options)


METHODS: dict[str, Method] = {
    "default": Method("StableOptimizer", "default.optimizer", first_seed=FIRST_SEED),
    "paper_eisg": Method(
        "Paper's EISG", "paper.as_published", options={"ucb": False}, first_seed=FIRST_SEED
    ),
    "paper_ucbsg": Method(
        "Paper's UCBSG", "paper.as_published", options={"ucb": True}, first_seed=FIRST_SEED
    ),
    "log_ei": Method("LogEI", "stock.log_ei"),
    "worst_case": Method("WorstCase", "stock.worst_case"),
    "constrained": Method("Constrained qLogEI", "stock.constrained"),
    "default_27": Method(
        "Small budget",
        "default.optimizer",
        seeds={"six_bumps": 20},
        budget=lambda _: 27,
        variant=True,
        first_seed=FIRST_SEED,
    ),
    "default_batch": Method(
        "Batches of 4",
        "default.optimizer",
        seeds={"six_bumps": 10, "three_hills": 10},
        options={"q": 4},
        budget=lambda budget: int(1.5 * budget),
        variant=True,
        first_seed=FIRST_SEED,
    ),
}
