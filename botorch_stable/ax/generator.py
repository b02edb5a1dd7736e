"""Ax's modular BoTorch generator, with the default model and the engine as its search."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.generators.torch_base import TorchGenResults, TorchOptConfig
from botorch.models import ModelList, SingleTaskGP
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from botorch_stable.acquisition.analytic import log_eisg
from botorch_stable.acquisition.goal import FrontGoal, Goal
from botorch_stable.acquisition.hypervolume import FrontBaseline
from botorch_stable.ax._upstream import FactorySurrogate
from botorch_stable.ax.arguments import goal_from, pending_points, search_space
from botorch_stable.ax.model import fit_metric, with_data
from botorch_stable.ax.settings import Settings
from botorch_stable.data.record import Budget
from botorch_stable.optim.engine import next_points
from botorch_stable.space.parsing import check_environment
from botorch_stable.tolerance.resolved import region_of
from botorch_stable.tolerance.spec import StabilitySpec


class StableGenerator(BoTorchGenerator):
    """The search, on tensors. Its argument is saved with every trial that it generates.

    Attributes:
        settings: What the user asked for.
        log_names: The columns that arrive in raw units, but are modelled on a log scale, and
            their least values. The adapter fills this in before the first fit.
        objective_names: The metrics of the objectives, unless the one objective is a sum, likewise.
        counted_names: The metrics of the objective, the spec and the constraints, likewise.
        X_failed: The arms that gave no result. The adapter sets this before it asks for points.
        budget: What is left of it, likewise.
    """

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.settings = Settings.from_saved(settings)
        self.log_names: dict[str, float] = {}
        self.objective_names: list[str] = []
        self.counted_names: list[str] = []
        self.X_failed: Tensor | None = None
        self.budget: Budget | None = None
        super().__init__(
            surrogate=FactorySurrogate(
                partial(
                    fit_metric,
                    self.settings,
                    self.objective_names,
                    self.counted_names,
                    self.log_names,
                )
            )
        )

    @property
    def serves_an_analysis(self) -> bool:
        """Whether one of Ax's analyses has swapped in an acquisition of its own."""
        return self.acquisition_class is not Acquisition

    def gen(
        self, n: int, search_space_digest: SearchSpaceDigest, torch_opt_config: TorchOptConfig
    ) -> TorchGenResults:
        """Choose ``n`` points."""
        digest, config, settings = search_space_digest, torch_opt_config, self.settings
        if self.serves_an_analysis:
            return super().gen(n, digest, config)
        goal = self._goal(digest, config)
        space = search_space(digest, config, self.log_names, settings.environment or {})
        check_environment(space, region_of(self._spec(digest), goal.columns), goal.columns)
        X = next_points(
            goal,
            space,
            n,
            acquisition=settings.acquisition_factory(),
            X_pending=pending_points(digest, config),
            seed=None if settings.seed is None else settings.seed + len(self.Xs[0]),
            budget=self.budget,
        )
        return TorchGenResults(points=X.cpu(), weights=X.new_ones(n).cpu())

    def evaluate_acquisition_function(  # type: ignore[override]
        self,
        X: Tensor,
        search_space_digest: SearchSpaceDigest,
        torch_opt_config: TorchOptConfig,
        acq_options: Mapping[str, Any] | None = None,
    ) -> Tensor:
        """Map ``batch x 1 x d`` points to the values of the acquisition."""
        goal = self._goal(search_space_digest, torch_opt_config)
        pending = pending_points(search_space_digest, torch_opt_config)
        with torch.no_grad():
            if isinstance(goal, FrontGoal):
                return log_eisg(FrontBaseline(goal, None, pending), X.squeeze(-2))
            options = {**goal.keywords, "X_pending": pending, **(acq_options or {})}
            return self.settings.acquisition_factory()(goal.model, goal.stability, **options)(X)

    def _goal(self, digest: SearchSpaceDigest, config: TorchOptConfig) -> Goal:
        return goal_from(self.surrogate.model, self._spec(digest), config, self.X_failed)

    def _spec(self, digest: SearchSpaceDigest) -> StabilitySpec:
        return self.settings.spec(digest.feature_names, self.surrogate.outcomes)

    def best_point(
        self, search_space_digest: SearchSpaceDigest, torch_opt_config: TorchOptConfig
    ) -> None:
        """Leave this to the adapter: a row that has been through a logarithm matches no arm."""

    def cross_validate(
        self,
        datasets: Sequence[SupervisedDataset],
        X_test: Tensor,
        search_space_digest: SearchSpaceDigest,
        use_posterior_predictive: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """Predict ``X_test`` from a part of the data, with the hyperparameters of the whole."""
        model: Any = self.surrogate.model
        parts = model.models if isinstance(model, ModelList) else [model]
        fitted: dict[str, Any] = dict(zip(self.surrogate.outcomes, parts, strict=True))

        def on_fold(dataset: SupervisedDataset, _: SearchSpaceDigest) -> SingleTaskGP:
            return with_data(fitted[dataset.outcome_names[0]], dataset)

        fold = FactorySurrogate(on_fold)
        fold.fit(datasets, search_space_digest)
        return fold.predict(X_test, use_posterior_predictive)
