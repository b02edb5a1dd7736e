"""Carry an experiment to the generator and back, leaving tolerances and outcomes in raw units."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from ax.adapter.data_utils import DataLoaderConfig
from ax.adapter.transforms.base import Transform
from ax.adapter.transforms.choice_encode import ChoiceToNumericChoice
from ax.adapter.transforms.derelativize import Derelativize
from ax.adapter.transforms.log import Log
from ax.adapter.transforms.logit import Logit
from ax.adapter.transforms.remove_fixed import RemoveFixed
from ax.core.arm import Arm
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.core.observation import ObservationFeatures
from ax.core.optimization_config import OptimizationConfig
from ax.core.parameter import ChoiceParameter, RangeParameter
from ax.core.search_space import SearchSpace
from ax.core.trial_status import TrialStatus
from ax.core.types import TModelPredictArm
from torch import Tensor

from botorch_stable.acquisition.goal import Goal
from botorch_stable.ax._upstream import MendedAdapter, record_best, torch_arguments
from botorch_stable.ax.arguments import goal_from
from botorch_stable.ax.generator import StableGenerator
from botorch_stable.ax.settings import Settings
from botorch_stable.ax.validation import (
    check_experiment,
    log_modelled,
    nominal_parameters,
    stays_positive,
)
from botorch_stable.data.columns import InputColumns
from botorch_stable.data.conversion import as_outcomes
from botorch_stable.data.record import Budget, Record
from botorch_stable.optim.engine import best_point
from botorch_stable.optim.selection import Recommendation, Selector
from botorch_stable.stability.requirement import CONFIDENCE
from botorch_stable.tolerance.spec import StabilitySpec


class RawScale(Transform):
    """Hide the scale of the parameters in ``config["names"]``, so that ``Log`` leaves them be."""

    no_op_for_experiment_data = True

    def transform_search_space(self, search_space: SearchSpace) -> SearchSpace:
        """Mark those parameters as linear."""
        names: Any = self.config["names"]
        for name in names:
            parameter = search_space.parameters[name]
            if isinstance(parameter, RangeParameter):
                parameter.set_log_scale(False).set_logit_scale(False)
            elif isinstance(parameter, ChoiceParameter) and parameter.log_scale:
                kind, values = parameter.parameter_type, parameter.values
                search_space.update_parameter(
                    ChoiceParameter(
                        name, kind, values, is_ordered=True, sort_values=True, log_scale=False
                    )
                )
        return search_space


class _CompletedOnly(DataLoaderConfig):
    """Beside finished trials, the reading of an unfinished one would look like a cliff."""

    @property
    def statuses_to_fit(self) -> set[TrialStatus]:
        return {TrialStatus.COMPLETED}


class BestTrial(NamedTuple):
    """A recommendation, with the trial that it belongs to."""

    index: int  # type: ignore[assignment]
    arm: Arm
    recommendation: Recommendation


def counted_metrics(experiment: Experiment, settings: Settings) -> list[str]:
    """List the metrics that the objective, the constraints or the spec read."""
    config = experiment.optimization_config
    return sorted({*(config.metric_names if config else ()), *settings.metrics})


def measured_arms(experiment: Experiment, settings: Settings) -> dict[str, set[tuple[int, str]]]:
    """Map each of those metrics to the trials and arms that have it."""
    frame = experiment.lookup_data().df
    completed = experiment.trial_indices_by_status[TrialStatus.COMPLETED]
    frame = frame[frame["mean"].notna() & frame["trial_index"].isin(completed)]
    keys = frame.set_index(["trial_index", "arm_name"])["metric_name"]
    return {name: set(keys.index[keys == name]) for name in counted_metrics(experiment, settings)}


class StableAdapter(MendedAdapter):
    """An adapter without Ax's transforms of outcomes, which rescale them and clip their cliffs.

    It takes no options, so that none is saved with a trial.
    """

    generator: StableGenerator

    def __init__(
        self,
        *,
        experiment: Experiment,
        generator: StableGenerator,
        search_space: SearchSpace | None = None,
        data: Data | None = None,
    ) -> None:
        self.experiment, self.settings = experiment, generator.settings
        check_experiment(experiment, self.settings)
        generator.log_names.clear()
        generator.log_names.update(log_modelled(experiment, self.settings))
        objective = experiment.optimization_config.objective  # type: ignore[union-attr]
        self.is_front, names = objective.is_multi_objective, objective.metric_names
        generator.objective_names[:] = names if len(names) == 1 or self.is_front else []
        generator.counted_names[:] = counted_metrics(experiment, self.settings)
        super().__init__(
            experiment=experiment,
            generator=generator,
            search_space=search_space,
            data=data,
            transforms=[RemoveFixed, RawScale, ChoiceToNumericChoice, Log, Logit, Derelativize],
            transform_configs={
                RawScale.__name__: {"names": self.settings.unscaled},
                Derelativize.__name__: {"use_raw_status_quo": True},
            },
            data_loader_config=_CompletedOnly(),
        )

    @staticmethod
    def fitted_to(experiment: Experiment, settings: Settings) -> StableAdapter:
        """Return a new adapter, fitted to every completed trial."""
        check_experiment(experiment, settings)
        for name, arms in measured_arms(experiment, settings).items():
            if not arms:
                raise ValueError(
                    f"No completed trial has a value of {name!r}. Call complete_trial first."
                )
        return StableAdapter(experiment=experiment, generator=StableGenerator(settings.saved()))

    def gen(
        self,
        n: int,
        search_space: SearchSpace | None = None,
        optimization_config: OptimizationConfig | None = None,
        pending_observations: dict[str, list[ObservationFeatures]] | None = None,
        fixed_features: ObservationFeatures | None = None,
        model_gen_options: Any = None,
    ) -> GeneratorRun:
        """Generate ``n`` arms for the experiment's present goal, and note the best arm so far."""
        check_experiment(self.experiment, self.settings)
        if not self.generator.serves_an_analysis:
            record = self.record()
            self.generator.budget = self._budget(record, pending_observations or {})
            self.generator.X_failed = record.X_incomplete
            pending_observations = self._with_unfinished(pending_observations or {})
        run = super().gen(
            n,
            search_space,
            optimization_config or self.experiment.optimization_config,
            pending_observations,
            fixed_features,
            model_gen_options,
        )
        if not self.is_front:
            record_best(run, self._with_predictions(self.best_trial(CONFIDENCE, warn=False)))
        return run

    def model_best_point(self, *args: Any, **kwargs: Any) -> tuple[Arm, TModelPredictArm] | None:
        """Refit, and give ``Client.get_best_parameterization`` the best stable arm."""
        if args or any(value is not None for value in kwargs.values()):
            raise ValueError("The best stable arm is chosen for the experiment as it stands.")
        current = StableAdapter.fitted_to(self.experiment, self.settings)
        return current._with_predictions(current.best_trial(CONFIDENCE))

    @property
    def spec(self) -> StabilitySpec:
        """The tolerance, laid out for the model's columns."""
        return self.settings.spec(self.parameters, self.generator.surrogate.outcomes)

    def goal(self) -> Goal:
        """Return the experiment's objective and requirements, on the fitted model."""
        config = torch_arguments(self, self.experiment)[1]
        return goal_from(self.botorch_model, self.spec, config, self.record().X_incomplete)

    def rows(self, arms: Sequence[Arm]) -> Tensor:
        """Return arms as the ``n x d`` points that the model takes."""
        if not arms:
            return torch.empty(0, len(self.parameters), dtype=torch.float64, device=self.device)
        return self.transform_observation_features([ObservationFeatures.from_arm(a) for a in arms])

    def in_production(self, arms: Sequence[Arm]) -> Tensor:
        """Return the same, with each environmental parameter at its nominal value."""
        X = self.rows(arms)
        for name, nominal in (self.settings.environment or {}).items():
            X[:, self.parameters.index(name)] = nominal
        return X

    def can_judge(self, arm: Arm) -> bool:
        """Tell whether an arm is in the space that holds the data, and its region has a log."""
        return self.model_space.check_membership(arm.parameters) and all(
            stays_positive(name, arm.parameters[name], self.settings)
            for name in self.generator.log_names
        )

    def candidates(self) -> list[tuple[int, Arm]]:
        """List the measured trials inside the search space, by index and arm."""
        experiment, config = self.experiment, self.experiment.optimization_config
        arms = measured_arms(experiment, self.settings)
        names = config.objective.metric_names if config else []
        measured = set.intersection(*(arms[name] for name in names))
        return [
            (index, arm)
            for index, trial in experiment.trials.items()
            for arm in trial.active_arms
            if (index, arm.name) in measured
            if experiment.search_space.check_membership(
                {**arm.parameters, **nominal_parameters(experiment, self.settings)}
            )
        ]

    def best_trial(self, confidence: float | None, *, warn: bool = True) -> BestTrial | None:
        """Choose among those, if there are any."""
        if self.is_front:
            raise ValueError("With several objectives, call get_stable_pareto_frontier.")
        if not (allowed := self.candidates()):
            return None
        X = self.in_production([arm for _, arm in allowed])
        if warn:
            best = best_point(self.goal(), X, None, confidence)
        else:
            best = Selector(self.goal(), X).choose(None, confidence)
        return BestTrial(*allowed[int((X - best.x).abs().sum(-1).argmin())], best)

    def _with_predictions(self, best: BestTrial | None) -> tuple[Arm, TModelPredictArm] | None:
        if best is None:
            return None
        means, covariances = self.predict([ObservationFeatures.from_arm(best.arm)])
        return best.arm.clone(), (
            _first(means),
            {name: _first(row) for name, row in covariances.items()},
        )

    def record(self) -> Record:
        """Return every arm of every trial, with a column for each metric that counts.

        An arm is finished if its trial has completed or failed, and it was not itself abandoned.
        """
        experiment, names = self.experiment, counted_metrics(self.experiment, self.settings)
        means = experiment.lookup_data().df.set_index(["trial_index", "arm_name", "metric_name"])
        finished, outcomes, pending, unplaced = [], [], [], 0
        lookup = means["mean"].to_dict()
        for index, trial in experiment.trials.items():
            for arm in trial.arms:
                if not self.model_space.check_membership(arm.parameters):
                    unplaced += 1
                elif trial.status.is_failed or (
                    trial.status.is_completed and arm in trial.active_arms
                ):
                    values = lookup if trial.status.is_completed else {}
                    finished.append(arm)
                    outcomes.append(
                        [values.get((index, arm.name, name), math.nan) for name in names]
                    )
                else:
                    pending.append(arm)
        X = self.rows(finished)
        columns = InputColumns(X.shape[-1], X.device, tuple(self.parameters))
        Y = as_outcomes(X.new_tensor(outcomes).view(len(X), len(names)), X)
        return Record(columns, X, Y, None, self.rows(pending), tuple(names), unplaced)

    def _budget(
        self, record: Record, pending: Mapping[str, list[ObservationFeatures]]
    ) -> Budget | None:
        """Count the record's arms, and those of this call that are not yet in a trial."""
        if (total := self.settings.budget) is None:
            return None
        fresh = [sum(point.trial_index is None for point in points) for points in pending.values()]
        return replace(record, unplaced=record.unplaced + max(fresh, default=0)).budget(total)

    def _with_unfinished(
        self, pending: Mapping[str, list[ObservationFeatures]]
    ) -> dict[str, list[ObservationFeatures]]:
        """Add the trials with partial data, which Ax takes to be in the model, to the pending."""
        statuses = TrialStatus.RUNNING, TrialStatus.EARLY_STOPPED, TrialStatus.ABANDONED
        arms = [
            arm
            for trial in self.experiment.trials.values()
            for arm in trial.arms
            if trial.status in statuses and self.model_space.check_membership(arm.parameters)
        ]
        return {
            name: [*pending.get(name, ()), *map(ObservationFeatures.from_arm, arms)]
            for name in self.outcomes
        }


def _first(columns: Mapping[str, Sequence[float]]) -> dict[str, float]:
    return {name: float(values[0]) for name, values in columns.items()}
