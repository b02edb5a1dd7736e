"""Every method that runs a loop, by name."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks.methods import paper, stock, stock_corners, stock_fronts, stock_limits
from benchmarks.methods.library import optimizer, own_loop
from benchmarks.methods.slsqp import slsqp
from benchmarks.methods.task import Outcome, Task
from botorch_stable import UCBSG, LogEISG


class Method(NamedTuple):
    """``budget`` maps a problem's budget to this method's."""

    label: str
    run: Callable[[Task], Outcome]
    budget: Callable[[int], int] = int


def _ax(task: Task, is_stable: bool = True, knows_budget: bool = False) -> Outcome:
    from benchmarks.methods import through_ax

    return through_ax.run(task, is_stable=is_stable, knows_budget=knows_budget)


_checkpointed = partial(optimizer, checkpoints=True)
METHODS = {
    "optimizer": Method("`StableOptimizer`", optimizer),
    "default": Method("StableOptimizer", _checkpointed),
    "default_27": Method("Small budget", _checkpointed, lambda _: 27),
    "default_batch": Method("Batches of 4", partial(_checkpointed, q=4), lambda n: int(1.5 * n)),
    "stopping": Method("`stop_within`", partial(optimizer, stops=True), lambda n: 3 * n),
    "own_loop": Method("`fit_model` and `suggest`", own_loop),
    "ax": Method("Ax", partial(_ax, knows_budget=True)),
    "ax_stable": Method("Stable", _ax),
    "ax_default": Method("Ax's default", partial(_ax, is_stable=False)),
    "paper_eisg": Method("Paper's EISG", partial(paper.stable_gain, LogEISG)),
    "paper_ucbsg": Method("Paper's UCBSG", partial(paper.stable_gain, UCBSG)),
    "eisg": Method("EISG", partial(paper.stable_gain, LogEISG, as_in_paper=True)),
    "ucbsg": Method("UCBSG", partial(paper.stable_gain, UCBSG, as_in_paper=True)),
    "unscented": Method("Unscented", partial(paper.baseline, paper.Unscented)),
    "nguyen": Method("Nguyen et al.", partial(paper.baseline, paper.StableUCB)),
    "log_ei": Method("LogEI", stock.log_ei),
    "worst_case": Method("WorstCase", stock.worst_case),
    "constrained": Method("Constrained qLogEI", stock.constrained),
    "at_the_point": Method("Constraints at the point", stock_limits.at_the_point),
    "worst_offset": Method("`InputPerturbation`", stock_limits.worst_case),
    "value_at_risk": Method("`VaR`", stock_limits.value_at_risk),
    "worst_corner": Method("`InputPerturbation`", stock_corners.worst_case),
    "nehvi": Method("`qLogNEHVI`, filtered afterwards", stock_fronts.nehvi),
    "mars": Method("MARS, filtered afterwards", stock_fronts.mars),
    "slsqp": Method("SLSQP", slsqp),
}
