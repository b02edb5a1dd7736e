"""The whole loop, for users who do not want to write one."""

from __future__ import annotations

import copy
import operator
import secrets
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_stable._warnings import warn
from botorch_stable.acquisition.aims import Aim, aims_of
from botorch_stable.acquisition.analytic import LogEISG
from botorch_stable.acquisition.constraints import Constraints
from botorch_stable.acquisition.goal import Goal, goal_of
from botorch_stable.acquisition.objective import selecting
from botorch_stable.data.columns import InputColumns
from botorch_stable.data.conversion import BOUNDS_LAYOUT, Levels, as_bounds, check_count
from botorch_stable.data.record import Budget, Record
from botorch_stable.fitting.inputs import Inputs
from botorch_stable.fitting.model import check_size
from botorch_stable.loop import formats
from botorch_stable.loop.failures import FailurePolicy, OnFailure
from botorch_stable.loop.models import Models
from botorch_stable.loop.outputs import check_outputs, checked_aims, counted_outputs
from botorch_stable.loop.rounding import on_the_grid, settle
from botorch_stable.loop.running import Door, run_until_done, with_ending
from botorch_stable.loop.start import continue_design
from botorch_stable.optim.checks import is_closing
from botorch_stable.optim.engine import best_front, best_point, next_points
from botorch_stable.optim.front_selection import Front
from botorch_stable.optim.purposes import Planned, after, planned, points_of
from botorch_stable.optim.search import check_acquisition
from botorch_stable.optim.selection import Recommendation
from botorch_stable.optim.stopping import Stopping, checked_stop_within
from botorch_stable.space.design import design_size
from botorch_stable.space.parsing import Linear, as_probe_bounds, check_environment, parse_space
from botorch_stable.space.search_space import SearchSpace
from botorch_stable.stability.requirement import CONFIDENCE
from botorch_stable.tolerance.names import with_numbered_inputs, with_numbered_outputs
from botorch_stable.tolerance.resolved import region_of
from botorch_stable.tolerance.spec import StabilitySpec, check_spec


class StableOptimizer:
    """Stable Bayesian optimisation, by ``run`` or by ``ask`` and ``tell``.

    It starts with a Sobol design, and then refits its model and searches as ``suggest`` does.
    Tensors, arrays, lists and DataFrames are all accepted, and float64 tensors come back. Where
    both sides have labels, they are matched by those.

    Args:
        bounds: ``2 x d``: a row of lower bounds, then a row of upper bounds.
        spec: The drift, and what the outputs must meet under it.
        maximize: Whether to maximise the objective, or each of them.
        seed: Makes the run repeatable. Torch's global random state is neither used nor changed.
        n_initial: The size of the Sobol design, which told points count towards. By default,
            ``2 d + 6``.
        acquisition: As in ``suggest``.
        model_factory: A function from ``X`` (``n x d``) and ``Y`` (``n x m``) to a *fitted* model,
            in place of ``fit_model``. It gets the rows that have every output that counts and,
            if noise variances were told, those as a third argument.
        objective: Which column of the outcomes to optimise, or a list of up to 4, for a front.
        constraints: Limits on the outputs at the point itself, as in ``suggest``.
        log_dims: Inputs to model and search by their logarithm. Radii stay in your own units.
        discrete_dims: ``{input: values}`` for ordered inputs, such as integers.
        cat_dims: ``{input: values}`` for unordered categories, whose radius must be 0.
        inequality_constraints: A list of ``(indices, coefficients, bound)``, each of which requires
            ``x[indices] . coefficients >= bound`` of every point.
        equality_constraints: The same, for equalities.
        exact_inputs: ``False`` if the inputs drift during the experiments too, within the spec's
            radius, by amounts that no one records. The verdict is still about the true function.
        probe_bounds: ``2 x d``, where evaluations may go, if that is wider than ``bounds``. An
            input whose ``bounds`` are equal is then environmental: varied here, but never chosen.
        ref_point: For a front, the worst value of each objective that is still of use.
        stop_within: A gain too small to be worth more evaluations: in the objective's units, or a
            percentage of the answer's value, such as ``"1%"``. See ``done``.

    Attributes:
        bounds: As a float64 tensor.
        spec: As given.
        maximize: As given.
        objective: As given.
        constraints: As given.
        ref_point: As given.
        stop_within: As given. It can be changed between calls.

    Example:
        >>> optimizer = StableOptimizer([[0.0], [1.0]], StabilitySpec(0.1, radius=0.1), seed=0)
        >>> best = optimizer.run(lambda X: -((X[:, 0] - 0.6) ** 2), budget=12, progress=False)
        >>> round(float(best.x), 1), best.confident
        (0.6, True)
    """

    def __init__(
        self,
        bounds: Any,
        spec: StabilitySpec,
        *,
        maximize: bool | Sequence[bool] = True,
        seed: int | None = None,
        n_initial: int | None = None,
        acquisition: Callable[..., AcquisitionFunction] = LogEISG,
        model_factory: Callable[..., Model] | None = None,
        objective: int | Sequence[int] = 0,
        constraints: Constraints | None = None,
        log_dims: Sequence[int] | None = None,
        discrete_dims: Levels | None = None,
        cat_dims: Levels | None = None,
        inequality_constraints: Linear | None = None,
        equality_constraints: Linear | None = None,
        exact_inputs: bool = True,
        probe_bounds: Any = None,
        ref_point: Sequence[float] | Tensor | None = None,
        stop_within: float | str | None = None,
    ) -> None:
        self.bounds = as_bounds(bounds)
        check_spec(spec)
        if model_factory is None:
            check_size(inputs=self.bounds.shape[-1])
        columns = InputColumns(self.bounds.shape[-1], self.bounds.device)
        columns = columns.labelled_by(bounds, spec.radius)
        spec = with_numbered_outputs(with_numbered_inputs(spec, columns), None)
        if probe_bounds is not None:
            probe_bounds = as_probe_bounds(probe_bounds, self.bounds, columns.labels)
        reach = self.bounds if probe_bounds is None else probe_bounds
        if (reach[0] == reach[1]).any():
            raise ValueError(
                "A lower bound equals its upper bound. Leave that constant input out or, if the "
                f"laboratory can vary it, give it wider probe_bounds. {BOUNDS_LAYOUT}"
            )
        check_acquisition(acquisition)
        self.objective, self.maximize, self.ref_point = checked_aims(
            spec, acquisition, objective, maximize, ref_point
        )
        check_outputs(spec, self.objective, constraints)
        self.stop_within = checked_stop_within(stop_within, is_front=self._is_front)
        if model_factory is not None and not exact_inputs:
            raise ValueError(
                "exact_inputs=False is a setting of the default model, which model_factory "
                "replaces. Call fit_model(..., exact_inputs=False) in the factory instead."
            )
        self.spec, self.constraints, self._exact_inputs = spec, constraints, bool(exact_inputs)
        self._inputs: dict[str, Any] = copy.deepcopy(
            {
                "log_dims": log_dims,
                "discrete_dims": discrete_dims,
                "cat_dims": cat_dims,
                "inequality_constraints": inequality_constraints,
                "equality_constraints": equality_constraints,
                "probe_bounds": probe_bounds,
            }
        )
        self._record, self._rounded = Record.empty(columns), self.bounds[:0]
        self._noise: dict[int, float] = {}
        region = self._model_inputs(self._space().probing).region
        radii = region.stated_radii(self.bounds.abs().amin(0))
        if wide := (radii > reach[1] - reach[0]).nonzero().flatten().tolist():
            warn(
                f"The radius of inputs {columns.names(wide)} is wider than their bounds, so "
                "stability can only be extrapolated. Give each input a radius in its own units, or "
                "widen the bounds."
            )
        check_environment(self._space(), region, columns)
        self._n_initial = design_size(columns.dim) if n_initial is None else n_initial
        check_count(self._n_initial, "n_initial")
        self._seed = secrets.randbits(31) if seed is None else operator.index(seed)
        self._acquisition, self._model_factory = acquisition, model_factory
        self._design_used = 0
        self._fits: dict[tuple[int, ...], Model] = {}
        self._reviews: dict[Hashable, Any] = {}

    @property
    def X(self) -> Tensor:
        """The ``n x d`` points that gave a result."""
        return self._record.results.X

    @property
    def Y(self) -> Tensor:
        """Their ``n x m`` outcomes, with NaN where only some outputs came back."""
        return self._record.results.Y

    @property
    def X_pending(self) -> Tensor:
        """The points asked for, and neither told nor abandoned."""
        return self._record.pending.clone()

    @property
    def X_failed(self) -> Tensor:
        """The points whose evaluation raised, or gave no number at all."""
        return self._record.X_failed

    @property
    def model(self) -> Model:
        """The model, fitted to everything told so far."""
        return self._models().full()

    @property
    def done(self) -> bool:
        """Whether the answer is good enough to stop, which it never is without ``stop_within``.

        The answer must be confident and have passed its closing checks, and the chance of a point
        that holds and is better by more than ``stop_within`` must have stayed small. That depends
        on the results alone, so later ones can undo it. ``run`` stops on it, but ``ask`` does not.
        """
        stopping = self._stopping()
        return stopping is not None and stopping.closing().is_done

    def __getstate__(self) -> dict[str, Any]:
        return formats.saved(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(formats.restored(state))

    def ask(self, q: int = 1, *, budget: int | None = None) -> Tensor:
        """Return ``q x d`` points to evaluate. They stay pending until told or abandoned.

        Args:
            q: How many.
            budget: The total number of evaluations, counting the failed and the pending. If given,
                the last few check the likely recommendation, as in ``run``.
        """
        check_count(q, "q")
        if budget is not None:
            check_count(budget, "budget")
        return points_of(self._ask(q, None if budget is None else self._record.budget(budget)))

    def tell(self, X: Any, Y: Any, Yvar: Any = None, *, on_failure: OnFailure = "raise") -> None:
        """Record ``n`` evaluations, whether or not they were asked for.

        A sheet can be told again as it grows: rows that are known count once, and a number fills
        the blank of an earlier run at the same settings.

        Args:
            X: ``n x d`` points, or one ``d`` point.
            Y: Their ``n x m`` outcomes, or ``n`` of one output. NaN, infinity or any other blank
                marks no result.
            Yvar: Known noise variances: one for all, one for each output, or one for each outcome.
                Give them always or never.
            on_failure: Whether to ``"raise"`` a ``ValueError`` or to ``"continue"`` with a
                warning, once failures and results are all recorded.
        """
        policy = FailurePolicy(on_failure)
        runs = self._add(X, Y, Yvar, is_told=True)
        policy.check(runs.X, runs.Y)

    def abandon(self, X: Any = None) -> None:
        """Stop waiting for the given pending points, or by default for all of them."""
        record = self._record
        points = record.pending if X is None else record.columns.loose_rows(X, "X")
        settled = settle(record.pending, points, self._space().probing)
        self._record = record.with_pending(settled.pending)
        if unknown := settled.unknown.tolist():
            raise ValueError(f"{unknown} were not pending. X_pending has the points that are.")

    def recommend(
        self, *, confidence: float | None = CONFIDENCE, observed_only: bool = True
    ) -> Recommendation:
        """Return the best stable point, as the function ``recommend`` does.

        Args:
            confidence: The probability to reach.
            observed_only: Choose among the evaluated settings, not anywhere inside the bounds.
                Environmental inputs are at their nominal values either way.
        """
        if self._is_front:
            raise ValueError(
                "With a list of objectives, the answer is a front: call recommend_front."
            )
        return best_point(self._goal(), *self._candidates(observed_only), confidence, self._space())

    def recommend_front(
        self, *, confidence: float = CONFIDENCE, observed_only: bool = True
    ) -> Front:
        """Return the stable Pareto set, as the function ``recommend_front`` does.

        The arguments are those of ``recommend``.
        """
        if not self._is_front:
            raise ValueError("With one objective, the answer is one point: call recommend.")
        return best_front(self._goal(), *self._candidates(observed_only), confidence)

    def run(
        self,
        f: Callable[[Tensor], Any],
        budget: int,
        *,
        q: int = 1,
        executor: Executor | None = None,
        progress: bool = True,
        on_failure: OnFailure = "raise",
        asynchronous: bool = False,
    ) -> Recommendation | Front:
        """Evaluate ``f`` until it is ``done`` or the budget is spent, and return the answer.

        With a list of objectives, that is the front. The last few evaluations check it at its worst
        offsets. Whatever goes wrong, every finished evaluation is kept, and another call continues.

        Args:
            f: Maps ``n x d`` points to ``n`` or ``n x m`` outcomes, or to a tuple of those and
                their noise variances. It is given one point at a time.
            budget: The most observations to have in all, earlier ones included.
            q: How many points to choose between refits.
            executor: Evaluates the points of a batch in parallel.
            progress: Whether to show a progress bar. With ``stop_within``, it shows the answer too.
            on_failure: What to do when ``f`` raises or returns NaN, besides recording it:
                ``"raise"``, or ``"continue"`` after one warning. Failures then count in the budget.
            asynchronous: Keep ``q`` evaluations under way on the ``executor``, and ask for another
                as each ends. The points then depend on the order in which they end.
        """
        check_count(budget, "budget")
        if self._model_factory is None:
            check_size(rows=budget)

        def keep(x: Tensor, result: Any) -> Record:
            Y, Yvar = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
            return self._add(x, Y, Yvar, is_told=False)

        door = Door(
            lambda: self._record,
            lambda count, now: points_of(self._ask(count, now)),
            keep,
            lambda x: keep(x, torch.nan),
            self._stopping,
        )
        waiting = self._record.pending
        try:
            run_until_done(
                door,
                f,
                budget,
                q=q,
                executor=executor,
                progress=progress,
                on_failure=on_failure,
                asynchronous=asynchronous,
            )
        finally:
            self._record = self._record.with_pending(waiting)
        if self._is_front:
            return self.recommend_front()
        return with_ending(self.recommend(), self._stopping(), budget)

    @property
    def _is_front(self) -> bool:
        return isinstance(self.objective, list)

    def _candidates(self, observed_only: bool) -> tuple[Tensor, SearchSpace | None]:
        space = self._space()
        X = space.answers(self.X)
        return X, None if observed_only and len(X) else space

    def _space(self) -> SearchSpace:
        return parse_space(self.bounds, **self._inputs)

    def _model_inputs(self, space: SearchSpace) -> Inputs:
        region, labels = region_of(self.spec, self._record.columns), self._record.columns.labels
        return Inputs(space.bounds, space.log_dims, space.categories, region, labels=labels)

    def _check_outputs(self, record: Record) -> None:
        if len((results := record.results).X):
            check_outputs(self.spec, self.objective, self.constraints, results.Y, results.Yvar)

    def _add(self, X: Any, Y: Any, Yvar: Any, *, is_told: bool) -> Record:
        """Record evaluations, and return the runs concerned, with the outputs that count."""
        before, space = self._record, self._space().probing
        try:
            table = before.read(X, Y, Yvar)
            self._model_inputs(space).check(table.X)
            if is_told:  # A result of f is kept, and the next step refuses to go on.
                self._check_outputs(table)
        except ValueError as error:  # One result may exist nowhere else, where a table does.
            is_table = is_told and not isinstance(Y, Real)
            values = "" if is_table else f" of {Y.tolist() if hasattr(Y, 'tolist') else Y}"
            raise ValueError(f"{error} Nothing was recorded{values}.") from None
        record, touched = before.told(table)
        settled = settle(before.pending, record.X[len(before.X) :], space)
        self._record = record.with_pending(settled.pending)
        if (touched < len(before.X)).any():  # A late arrival changes rows that were fitted.
            self._fits.clear()
        if is_told:
            self._rounded = torch.cat([self._rounded, settled.rounded])
        return self._counted().select(touched)

    def _counted_outputs(self) -> list[int]:
        count = self._record.Y.shape[-1]
        return counted_outputs(self.spec, self.objective, self.constraints, count)

    def _counted(self) -> Record:
        return self._record.of_outputs(self._counted_outputs())

    def _models(self) -> Models:
        return Models(
            self._record,
            self._space().probing,
            self.spec,
            self.objective if isinstance(self.objective, list) else [self.objective],
            self._counted_outputs(),
            self._exact_inputs,
            self._model_factory,
            self._seed,
            self._noise,
            self._fits,
        )

    def _stopping(self) -> Stopping | None:
        within = checked_stop_within(self.stop_within, is_front=self._is_front)
        if within is None:
            return None

        def goal_after(runs: int) -> Goal | None:
            models = self._models().after(runs)
            return self._goal(models, quick=True) if models.usable_rows >= 2 else None

        space, reviews = self._space(), self._reviews
        if grid := on_the_grid(space, self._rounded):  # No check off it would ever be made.
            space = replace(space, wider=grid.probing)
        return Stopping(
            within, self._record, space, self._n_initial, self._goal, goal_after, reviews
        )

    def _goal(self, models: Models | None = None, *, quick: bool = False) -> Any:
        self._check_outputs(self._record)
        models = models or self._models()
        record, model = models.record, models.quick() if quick else models.full()
        failed = record.X_failed
        if self._model_factory is not None:  # It has not seen the rows that lack an output.
            failed = record.of_outputs(models.counted).X_incomplete
        aims = (
            aims_of(model, self.objective, self.maximize, self.ref_point)
            if isinstance(self.objective, list)
            else Aim(self.maximize, selecting(self.objective, record.Y.shape[-1]))
        )
        return goal_of(model, self.spec, aims, self.constraints, failed)

    def _ask(self, q: int, budget: Budget | None) -> list[Planned]:
        record, space = self._record, self._space()
        self._check_outputs(record)
        measured = self._models().usable_rows
        missing = max(self._n_initial - measured - len(record.pending), 0)
        count = min(missing, q) if measured >= min(self._n_initial, 2) else q
        X, self._design_used = continue_design(
            space.exploring, self._seed, self._design_used, record.X_known, count
        )
        plan = planned(X, "design")
        if len(X) < q:
            stopping = self._stopping()
            search = partial(
                next_points,
                self._goal(
                    quick=q == 1 and (self._models().are_exact or not is_closing(budget, q))
                ),
                q=q - len(X),
                acquisition=self._acquisition,
                X_pending=torch.cat([record.pending, X]),
                seed=self._seed + len(record.X),
                budget=budget if measured >= self._n_initial else None,
                closing=None if stopping is None else stopping.closing(),
            )
            more = search(space)
            if grid := on_the_grid(space, self._rounded):
                # Rounded like the earlier points, these might only repeat some of them.
                rounded = grid.probing.rounded(points_of(more))
                more = more if grid.probing.is_new(rounded, record.X_known).all() else search(grid)
            plan += more
        self._record = record.with_pending(after(record.pending, plan))
        return plan


class Progress(NamedTuple):
    """All that an optimizer has learnt, for a door that keeps the runs itself.

    Attributes:
        record: The runs.
        rounded: The settings of those that were rounded after they were asked for.
        design_used: How many points of the Sobol design are gone.
    """

    record: Record
    rounded: Tensor
    design_used: int


def set_progress(optimizer: StableOptimizer, progress: Progress) -> None:
    """Replace an optimizer's runs. Its fits are kept, if runs were only added."""
    old, new = optimizer._record, progress.record.select(slice(len(optimizer._record.X)))
    if not (old.X.equal(new.X) and old.Y.nan_to_num(torch.inf).equal(new.Y.nan_to_num(torch.inf))):
        optimizer._fits = {}
    optimizer._record, optimizer._rounded, optimizer._design_used = progress


def with_known_noise(optimizer: StableOptimizer, noise: dict[int, float]) -> StableOptimizer:
    """Tell a new optimizer the deviation of one measurement of some outputs, and return it."""
    optimizer._noise = noise
    return optimizer


def with_same_fits(optimizer: StableOptimizer) -> StableOptimizer:
    """Copy an optimizer. ``copy.copy`` goes through its saved state, and would have to refit."""
    twin = copy.copy(optimizer)
    twin._fits, twin._reviews = dict(optimizer._fits), dict(optimizer._reviews)
    return twin


def plan_of(optimizer: StableOptimizer, q: int, budget: Budget | None) -> tuple[list[Planned], int]:
    """Do what ``ask`` does, and return the purposes too, and then ``design_used``."""
    return optimizer._ask(q, budget), optimizer._design_used


def space_of(optimizer: StableOptimizer) -> SearchSpace:
    """Return where an optimizer's answers may lie, and where its evaluations may go."""
    return optimizer._space()


def stopping_of(optimizer: StableOptimizer) -> Stopping | None:
    """Return an optimizer's stopping rule on its present record, if it has one."""
    return optimizer._stopping()
