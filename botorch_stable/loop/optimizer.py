"""The whole loop, for users who do not want to write one."""

from __future__ import annotations

import operator
import secrets
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor
from torch.quasirandom import SobolEngine
from tqdm.auto import tqdm

from botorch_stable._tensors import as_bounds, check_count, seeded
from botorch_stable.acquisition.analytic import LogEISG
from botorch_stable.acquisition.goal import Goal
from botorch_stable.acquisition.objective import check_direction
from botorch_stable.fitting.stationary import fit_default_model
from botorch_stable.loop import formats
from botorch_stable.loop.evaluation import evaluate
from botorch_stable.loop.history import History
from botorch_stable.optim.checks import checks_reserved, next_checks
from botorch_stable.optim.engine import best_point, next_points
from botorch_stable.optim.search import check_acquisition
from botorch_stable.optim.selection import CONFIDENCE, Recommendation
from botorch_stable.space.search_space import SearchSpace
from botorch_stable.stability.region import Region
from botorch_stable.stability.spec import StabilitySpec, check_spec


def initial_design_size(dim: int) -> int:
    """Return how many quasi-random evaluations come before the first model."""
    return 2 * dim + 6


class StableOptimizer:
    """Stable Bayesian optimisation of one output, by ``run`` or by ``ask`` and ``tell``.

    It starts with a Sobol design, and then refits its model and calls ``suggest`` for each batch.
    Tensors, arrays and lists are all accepted, and float64 tensors come back.

    Args:
        bounds: ``2 x d``: a row of lower bounds, then a row of upper bounds.
        spec: The tolerance.
        maximize: Whether to maximise the output.
        seed: Makes the run repeatable. Torch's global random state is neither used nor changed.
        n_initial: The size of the Sobol design, which told points count towards. By default,
            ``2 d + 6``.
        acquisition: As in ``suggest``.
        model_factory: A function from ``X`` (``n x d``) and ``Y`` (``n x 1``) to a *fitted* model.
            If noise variances were told, it gets them as a third argument.

    Attributes:
        bounds: As a float64 tensor.
        spec: As given.
        maximize: As given.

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
        maximize: bool = True,
        seed: int | None = None,
        n_initial: int | None = None,
        acquisition: Callable[..., AcquisitionFunction] = LogEISG,
        model_factory: Callable[..., Model] | None = None,
    ) -> None:
        self.bounds = as_bounds(bounds)
        dim = self.bounds.shape[-1]
        if (self.bounds[0] == self.bounds[1]).any():
            raise ValueError("A lower bound equals its upper bound. Leave that constant input out.")
        check_spec(spec)
        check_acquisition(acquisition)
        check_direction(maximize)
        radii = Region(spec, dim, self.bounds.device).radii(self.bounds.abs().amin(0))
        if wide := (radii > self.bounds[1] - self.bounds[0]).nonzero().flatten().tolist():
            warnings.warn(
                f"The radius of inputs {wide} is wider than their bounds, so stability can only be "
                "extrapolated. Give each input a radius in its own units, or widen the bounds.",
                stacklevel=2,
            )
        self.spec, self.maximize = spec, maximize
        self._n_initial = initial_design_size(dim) if n_initial is None else n_initial
        check_count(self._n_initial, "n_initial")
        self._seed = secrets.randbits(31) if seed is None else operator.index(seed)
        self._acquisition, self._model_factory = acquisition, model_factory
        self._history = History(self.bounds)
        self._sobol_used = 0
        self._model: Model | None = None

    @property
    def X(self) -> Tensor:
        """The ``n x d`` evaluated points."""
        return self._history.rows[:, :-2].clone()

    @property
    def Y(self) -> Tensor:
        """Their ``n x 1`` outcomes."""
        return self._history.rows[:, -2:-1].clone()

    @property
    def X_pending(self) -> Tensor:
        """The points asked for, and neither told nor abandoned."""
        return self._history.pending.clone()

    @property
    def model(self) -> Model:
        """The model, fitted to everything told so far."""
        if not len(self._history):
            raise ValueError("There are no observations to fit a model to. Call tell or run first.")
        if self._model is None:
            Yvar = self._history.Yvar
            with seeded(self._seed), torch.enable_grad():
                if self._model_factory is None:
                    self._model = fit_default_model(self.X, self.Y, Yvar, self.bounds)
                else:
                    self._model = self._model_factory(
                        self.X, self.Y, *([] if Yvar is None else [Yvar])
                    )
        return self._model

    def __getstate__(self) -> dict[str, Any]:
        # The model is refitted on demand, so a saved optimizer holds none of BoTorch's internals.
        return {**self.__dict__, "_model": None, "_format": formats.FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(formats.upgraded(state))

    def ask(self, q: int = 1) -> Tensor:
        """Return ``q x d`` points to evaluate. They stay pending until told or abandoned."""
        check_count(q, "q")
        history = self._history
        missing = max(self._n_initial - len(history) - len(history.pending), 0)
        can_model = len(history) >= min(self._n_initial, 2)
        X = self._sobol(min(missing, q) if can_model else q)
        if len(X) < q:
            suggested = next_points(
                self._goal(),
                SearchSpace(self.bounds),
                q - len(X),
                acquisition=self._acquisition,
                X_pending=torch.cat([history.pending, history.failed, X]),
                seed=self._seed + len(self._history),
            )
            X = torch.cat([X, suggested.to(X).clamp(*self.bounds)])
        history.pending = torch.cat([history.pending, X])
        return X

    def tell(self, X: Any, Y: Any, Yvar: Any = None) -> None:
        """Record ``n`` evaluations, whether or not they were asked for.

        Args:
            X: ``n x d`` points, or one ``d`` point.
            Y: Their outcomes.
            Yvar: Known noise variances: one for all, or one each. Give them always or never.

        Raises:
            ValueError: If an outcome is NaN or infinite. The other rows are recorded first.
        """
        self._model = None
        self._history.record(X, Y, Yvar)

    def abandon(self, X: Any = None) -> None:
        """Stop waiting for the given pending points, or by default for all of them."""
        history = self._history
        if unknown := history.release(history.pending if X is None else history.as_points(X)):
            raise ValueError(f"{unknown} were not pending. X_pending has the points that are.")

    def recommend(
        self, *, confidence: float | None = CONFIDENCE, observed_only: bool = True
    ) -> Recommendation:
        """Return the best stable point, as the function ``recommend`` does.

        Args:
            confidence: The probability to reach.
            observed_only: Choose among the evaluated points, not anywhere inside the bounds.
        """
        goal, X, space = self._goal(), self.X, SearchSpace(self.bounds)
        X = X[space.contains(X)]
        anywhere = None if observed_only and len(X) else space
        return best_point(goal, X, anywhere, confidence, stacklevel=2)

    def run(
        self,
        f: Callable[[Tensor], Any],
        budget: int,
        *,
        q: int = 1,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> Recommendation:
        """Evaluate ``f`` until there are ``budget`` observations, and return the recommendation.

        The last few evaluations check the likely recommendation at its worst offsets. If ``f``
        raises, returns NaN or is interrupted, every finished evaluation is kept, the error is
        raised, and another call continues, away from the point that failed.

        Args:
            f: Maps ``n x d`` points to ``n`` outcomes, or to a tuple of those and their noise
                variances. It is given one point at a time.
            budget: The total number of observations, earlier ones included.
            q: How many points to choose between refits.
            executor: Evaluates the points of a batch in parallel.
            progress: Whether to show a progress bar.
        """
        check_count(budget, "budget")
        check_count(q, "q")
        history = self._history
        with tqdm(
            total=budget, initial=min(len(self._history), budget), disable=not progress
        ) as bar:

            def record(x: Tensor, result: Any) -> None:
                if result is None:
                    raise TypeError("f returned None, but must return the outcome.")
                paired = isinstance(result, tuple) and len(result) == 2
                self.tell(x, *(result if paired else (result,)))
                bar.update()

            while (left := budget - len(history)) > 0:
                waiting, count = history.pending, min(q, left)
                try:
                    X = self._checks(count, left, budget)
                    history.pending = torch.cat([waiting, X])
                    if len(X) < count:
                        X = torch.cat([X, self.ask(count - len(X))])
                    evaluate(f, X, record, executor)
                except Exception:
                    history.failed = torch.cat([history.failed, history.pending[len(waiting) :]])
                    raise
                finally:
                    history.pending = waiting
        return self.recommend()

    def _goal(self) -> Goal:
        return Goal(self.model, self.spec, self.maximize, None, None)

    def _checks(self, count: int, left: int, budget: int) -> Tensor:
        """Return up to ``count`` checks, if this batch reaches into the end of the budget."""
        if left - count >= checks_reserved(budget) or len(self._history) < self._n_initial:
            return self.bounds[:0]
        # A new point needs three evaluations: itself and two offsets.
        X = next_checks(self._goal(), SearchSpace(self.bounds), may_move=left >= 3)
        return X[self._history.is_new(X)][:count]

    def _sobol(self, count: int) -> Tensor:
        """Continue the design, past any point that a resumed run has been told already."""
        if count == 0:
            return self.bounds[:0]
        history, (low, high) = self._history, self.bounds
        enough = (
            self._sobol_used + len(history) + len(history.pending) + len(history.failed) + count
        )
        unit = SobolEngine(len(low), scramble=True, seed=self._seed).draw(enough, dtype=low.dtype)
        X = low.lerp(high, unit[self._sobol_used :].to(low))
        fresh = history.is_new(X).nonzero().squeeze(-1)[:count]
        self._sobol_used += int(fresh[-1]) + 1
        return X[fresh]


formats.keep_format_1_names(
    optimizer={"StableOptimizer": StableOptimizer}, ledger={"Ledger": History}
)
