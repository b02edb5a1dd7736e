"""The campaign: the same loop as ``StableOptimizer``'s, for experiments in a spreadsheet."""

from __future__ import annotations

import copy
import operator
import os
import secrets
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from botorch.models.model import Model

from botorch_stable._warnings import warn
from botorch_stable.campaign import saving
from botorch_stable.campaign.problem import Problem
from botorch_stable.campaign.results import (
    NamedFront,
    NamedRecommendation,
    named_front,
    named_point,
    verdict_table,
)
from botorch_stable.campaign.running import ByName, OwnRuns
from botorch_stable.campaign.runs import Run, Runs, record_of, sheet_of
from botorch_stable.campaign.sheet import read_settings, read_sheet
from botorch_stable.campaign.telling import may_be_pending, told
from botorch_stable.data.conversion import check_count
from botorch_stable.data.record import Budget
from botorch_stable.fitting.model import check_size
from botorch_stable.loop.failures import OnFailure
from botorch_stable.loop.optimizer import (
    Progress,
    StableOptimizer,
    plan_of,
    set_progress,
    space_of,
    stopping_of,
    with_same_fits,
)
from botorch_stable.loop.rounding import settle
from botorch_stable.loop.running import Door, run_until_done, with_ending
from botorch_stable.optim.stopping import checked_stop_within
from botorch_stable.stability.assessment import assess
from botorch_stable.stability.requirement import CONFIDENCE
from botorch_stable.tolerance.spec import StabilitySpec

if TYPE_CHECKING:
    from botorch_stable.campaign.report import Report

Names = str | Sequence[str] | None

# A warning about a sheet quotes this many of its doubtful cells.
_QUOTED = 3


class StableCampaign:
    """Stable Bayesian optimisation in your own names: a table goes out, and the same comes back.

    Args:
        inputs: By name: a tuple for a range, a list or ``range`` of numbers for ordered values,
            and a list of strings for a category.
        spec: The drift and the requirements, by name.
        maximize: The output to maximise, or a list of them.
        minimize: The same. More than one objective in all gives a front.
        environment: The value in production of each input that only the laboratory can set. An
            input with ``levels`` is one, and by default is at its commonest or first level.
        log: The inputs to model and search by their logarithm.
        constraints: A list of such as ``({"resin": 1, "hardener": 1}, "<=", 1)``, with ``"<="``,
            ``">="`` or ``"=="``.
        budget: The most runs to have in all. The last few then check the answer.
        stop_within: As in ``StableOptimizer``.
        seed: Makes the campaign repeatable.
        n_initial: As in ``StableOptimizer``.
        exact_inputs: As in ``StableOptimizer``.
        probe_bounds: ``{input: (low, high)}``, where runs may go beyond an input's range.
        ref_point: For a front, the worst value of each objective that is still of use, by name.
        noise: ``{output: deviation}`` of one measurement, where that is known. 0 says that an
            output is exact. Runs that scatter more cause a warning, and widen the verdict.

    Attributes:
        budget: As given. It can be changed between calls.
        stop_within: Likewise.

    Example:
        >>> spec = StabilitySpec(max_change=0.5, radius={"heat": 2})
        >>> campaign = StableCampaign({"heat": (20, 80)}, spec, maximize="gloss", seed=0)
        >>> sheet = campaign.ask(8)
        >>> sheet["gloss"] = 90 - (sheet["heat"] - 60) ** 2 / 100
        >>> campaign.tell(sheet)
        >>> round(campaign.recommend(observed_only=False).settings["heat"])
        60
    """

    _problem: Problem
    _runs: Runs

    def __init__(
        self,
        inputs: Mapping[str, Any],
        spec: StabilitySpec,
        *,
        maximize: Names = None,
        minimize: Names = None,
        environment: Mapping[str, Any] | None = None,
        log: Names = None,
        constraints: Sequence[tuple[Mapping[str, float], str, float]] | None = None,
        budget: int | None = None,
        stop_within: float | str | None = None,
        seed: int | None = None,
        n_initial: int | None = None,
        exact_inputs: bool = True,
        probe_bounds: Mapping[str, tuple[float, float]] | None = None,
        ref_point: Mapping[str, float] | None = None,
        noise: Mapping[str, float] | None = None,
    ) -> None:
        options = {
            "seed": secrets.randbits(31) if seed is None else operator.index(seed),
            "n_initial": _checked_count(n_initial, "n_initial"),
            "exact_inputs": bool(exact_inputs),
        }
        given = maximize, minimize, environment, log, constraints, probe_bounds, ref_point, noise
        self._start(
            saving.State(Problem(inputs, spec, *given, options), {}, budget, stop_within, 0)
        )

    @property
    def spec(self) -> StabilitySpec:
        """The spec, by name."""
        return self._problem.spec

    @property
    def model(self) -> Model:
        """The model of every result so far. Its outputs are in the table's order."""
        return self._current().model

    @property
    def bounds(self) -> pd.DataFrame:
        """Where an answer may lie, as ``analysis`` and ``plot`` take it."""
        return self._problem.bounds()

    @property
    def done(self) -> bool:
        """Whether the answer is good enough to stop, as in ``StableOptimizer``."""
        return self._current().done

    @property
    def table(self) -> pd.DataFrame:
        """Every run, with the columns of ``ask``, its ``status``, and any others that were told.

        A run is pending, partial, complete, failed or abandoned.
        """
        runs, table = self._runs.values(), sheet_of(self._runs, self._problem)
        table["status"] = [run.status(self._problem.outputs) for run in runs]
        return table.join(pd.DataFrame([run.notes for run in runs]))

    def ask(self, q: int = 1) -> pd.DataFrame:
        """Return ``q`` runs to make. They stay pending until they have a result, or fail.

        Returns:
            ``run``, the inputs, a blank column for each output, ``failed``, and ``purpose``, which
            is design, search, probe, repeat or check.
        """
        check_count(q, "q")
        record, budget = record_of(self._runs, self._problem), self._state().budget
        return sheet_of(
            self._ask(q, None if budget is None else record.budget(budget)), self._problem
        )

    def tell(self, table: Any) -> None:
        """Record a DataFrame, a dict or a list of dicts. If any cell is at fault, nothing is.

        A known ``run`` takes the row's settings and results, and a blank cell leaves what is known.
        A row without a ``run`` is new, unless it is a known run told without its number. Other
        columns are kept, and ignored.
        """
        try:
            runs, doubts = told(self._runs, read_sheet(table, self._problem), self._problem)
            check_size(rows=len(runs))
        except ValueError as error:
            raise ValueError(f"{error} Nothing was recorded.") from None
        doubts += may_be_pending(self._runs, runs, self._problem, space_of(self._optimizer).probing)
        self._runs = runs
        if doubts:
            more = f" There are {len(doubts) - _QUOTED} more such." * (len(doubts) > _QUOTED)
            warn(" ".join(doubts[:_QUOTED]) + more)

    def abandon(self, runs: int | Sequence[int] | None = None) -> None:
        """Leave out some runs, by default the pending ones, as if they had never been asked for.

        They stay in the table, and one counts again once it is told a new result.
        """
        pending = [number for number, run in self._runs.items() if run.is_pending]
        numbers = pending if runs is None else np.atleast_1d(runs).tolist()
        if others := [number for number in numbers if number not in self._runs]:
            raise ValueError(f"There are no runs {others}. Give integers from campaign.table.")
        self._runs = self._runs | {n: replace(self._runs[n], abandoned=True) for n in numbers}

    def recommend(
        self, *, confidence: float | None = CONFIDENCE, observed_only: bool = True
    ) -> NamedRecommendation:
        """Return the best settings that hold. The keywords are those of ``StableOptimizer``."""
        best = self._current().recommend(confidence=confidence, observed_only=observed_only)
        return named_point(best, self.model, self._problem)

    def recommend_front(
        self, *, confidence: float = CONFIDENCE, observed_only: bool = True
    ) -> NamedFront:
        """Return the stable Pareto set. The keywords are those of ``recommend``."""
        front = self._current().recommend_front(confidence=confidence, observed_only=observed_only)
        return named_front(front, self.model, self._problem)

    def assess(self, table: Any) -> pd.DataFrame:
        """Judge the settings in a table, in any form that ``tell`` takes.

        An environmental input that a row leaves out is at its nominal value.

        Returns:
            The settings under the table's own index, the predicted outputs, ``probability``, the
            ``binding`` requirement and the ``reason``. Where they apply, it also has ``coverage``,
            ``worst_level`` and ``caveat``. These are as in the function ``assess``.
        """
        labels, settings = read_settings(table, self._problem)
        X, model = self._problem.points(settings), self.model
        found = assess(model, self.spec, X, output_index=0)
        return verdict_table(X, found, model, self._problem).set_axis(labels)

    def run(
        self,
        f: Callable[[dict[str, Any]], Mapping[str, Any]],
        budget: int | None = None,
        *,
        q: int = 1,
        executor: Executor | None = None,
        progress: bool = True,
        on_failure: OnFailure = "raise",
        asynchronous: bool = False,
    ) -> NamedRecommendation | NamedFront:
        """Evaluate ``f``, from a dict of settings to a dict of results, and return the answer.

        The keywords are those of ``StableOptimizer.run``. By default, the budget is the campaign's.
        """
        if (budget := self._state().budget if budget is None else budget) is None:
            raise ValueError("run needs a budget. Give it one, here or to the campaign.")
        check_size(rows=_checked_count(budget, "budget") or 0)
        own = OwnRuns(self._problem, self._ask, self.tell, lambda: self._runs)
        door = Door(
            lambda: record_of(self._runs, self._problem),
            own.ask,
            own.keep,
            own.keep_failure,
            lambda: stopping_of(self._current()),
        )
        try:
            run_until_done(
                door,
                ByName(f, self._problem),
                budget,
                q=q,
                executor=executor,
                progress=progress,
                on_failure=on_failure,
                asynchronous=asynchronous,
            )
        except Exception as error:
            if own.raised:
                error.add_note(
                    f"The runs {own.raised} are recorded as failed. If the fault was in your code, "
                    f"and not in the process, call abandon({own.raised})."
                )
            raise
        finally:
            self._runs = {n: run for n, run in self._runs.items() if n not in own.waiting}
        if len(self._problem.objectives) > 1:
            return self.recommend_front()
        return with_ending(self.recommend(), stopping_of(self._current()), budget)

    def report(self, title: str | None = None, *, observed_only: bool = True) -> Report:
        """Return one page on the answer, for someone who has not seen the campaign.

        It shows itself in a notebook, and its ``save(path)`` writes one self-contained HTML file.
        It needs the ``plot`` extra. ``observed_only`` is that of ``recommend``.
        """
        from botorch_stable.campaign.report import report_of

        return report_of(copy.copy(self), self._problem, title, observed_only)

    def to_optimizer(self) -> StableOptimizer:
        """Return a ``StableOptimizer`` with the same runs, which then goes its own way."""
        return with_same_fits(self._current())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the campaign as readable JSON. If that fails, an earlier file is left whole.

        If the earlier file has results that this campaign lacks, a copy of it is kept beside it.
        """
        saving.save(self._state(), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, allow_edits: bool = False) -> StableCampaign:
        """Open a saved campaign of up to 100 MB. No code from the file is run.

        Args:
            path: The file.
            allow_edits: Whether to accept a file whose contents were changed since it was saved.
        """
        document, campaign = saving.read_document(path), cls.__new__(cls)
        damaged = f"{os.fspath(path)!r} is damaged"
        try:
            campaign._start(saving.state_from(document))
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            cause = f"It lacks {error}." if isinstance(error, KeyError) else error
            raise ValueError(f"{damaged}. {cause} Correct that, or restore a copy.") from None
        if not (allow_edits or saving.is_unedited(document)):
            raise ValueError(
                f"{damaged}, or was edited: its checksum does not match. Restore a copy or, if the "
                "changes are meant, load it with allow_edits=True."
            )
        return campaign

    def __copy__(self) -> StableCampaign:
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self), _optimizer=self.to_optimizer())
        return twin

    def __repr__(self) -> str:
        counts = self.table["status"].value_counts().items()
        runs = ", ".join(f"{count} {status}" for status, count in counts) or "no runs"
        return f"StableCampaign({[*self._problem.inputs]} -> {self._problem.outputs}: {runs})"

    def _start(self, state: saving.State) -> None:
        self._problem, self._runs, self.budget, self.stop_within, self._design_used = state
        self._optimizer = self._problem.optimizer()
        self._current()

    def _state(self) -> saving.State:
        """Check the two attributes that a user can change."""
        budget = _checked_count(self.budget, "budget")
        within = checked_stop_within(self.stop_within, is_front=len(self._problem.objectives) > 1)
        return saving.State(self._problem, self._runs, budget, within, self._design_used)

    def _current(self) -> StableOptimizer:
        """Return the optimizer, with the runs as they stand. It holds no other copy of them."""
        optimizer, problem = self._optimizer, self._problem
        optimizer.stop_within = self._state().stop_within
        record, space = record_of(self._runs, problem), space_of(optimizer).probing
        moved = (run for run in self._runs.values() if run.asked and run.is_finished)
        pairs = (problem.points([run.asked or {}, run.settings]) for run in moved)
        rounded = torch.cat([record.X[:0], *(settle(X[:1], X[1:], space).rounded for X in pairs)])
        set_progress(optimizer, Progress(record, rounded, self._design_used))
        return optimizer

    def _ask(self, q: int, budget: Budget | None) -> Runs:
        plan, self._design_used = plan_of(self._current(), q, budget)
        numbered = enumerate(plan, max(self._runs, default=0) + 1)
        new = {n: Run(self._problem.settings(x), purpose=purpose) for n, (x, purpose) in numbered}
        self._runs = self._runs | new
        return new


def _checked_count(count: Any, name: str) -> int | None:
    if count is not None:
        check_count(count, name)
    return None if count is None else int(count)
