"""Read an experiment's trials as runs, and put those in a ``Record``."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from ax.core.arm import Arm
from ax.core.data import Data
from ax.core.experiment import Experiment

from botorch_stable.ax.columns import Columns, Point
from botorch_stable.ax.settings import Settings
from botorch_stable.data.conversion import as_outcomes
from botorch_stable.data.record import Record


class Reading(NamedTuple):
    """A metric's value, which is never NaN, and its standard error, if that is known."""

    mean: float
    sem: float | None


class Run(NamedTuple):
    """One arm of one trial.

    Attributes:
        trial_index: Which trial.
        arm: Which arm.
        parameters: The arm's, restated for the present search space.
        point: Their row of the model's inputs, or ``None`` if no row can express them.
        is_finished: Whether the trial has completed or failed, and the arm was not abandoned.
        readings: By metric name, if the run completed. A blank is left out.
    """

    trial_index: int
    arm: Arm
    parameters: dict[str, Any]
    point: Point | None
    is_finished: bool
    readings: dict[str, Reading]

    def has(self, metric: str) -> bool:
        """Tell whether the run gives the model a value of a metric."""
        return self.point is not None and metric in self.readings


def counted_metrics(experiment: Experiment, settings: Settings) -> list[str]:
    """List the metrics that the objective, the constraints or the spec read."""
    config = experiment.optimization_config
    return sorted({*(config.metric_names if config else ()), *settings.metrics})


def runs_of(experiment: Experiment, columns: Columns, data: Data | None = None) -> list[Run]:
    """List every arm of every trial, in trial order. An arm that was run again appears again."""
    readings, runs = _readings(experiment, experiment.lookup_data() if data is None else data), []
    for index, trial in sorted(experiment.trials.items()):
        abandoned, status = {arm.name for arm in trial.abandoned_arms}, trial.status
        for arm in trial.arms:
            parameters = columns.completed(arm.parameters)
            is_finished = arm.name not in abandoned and (status.is_completed or status.is_failed)
            # Beside completed runs, the last reading of any other would look like a cliff.
            is_read = is_finished and status.is_completed
            found = readings.get((index, arm.name), {}) if is_read else {}
            runs.append(Run(index, arm, parameters, columns.point(parameters), is_finished, found))
    return runs


def record_of(
    runs: Sequence[Run], columns: Columns, metrics: Sequence[str], *, with_noise: bool = False
) -> Record:
    """Return the record of some metrics. ``with_noise`` needs a standard error for each value."""
    placed = [run for run in runs if run.point is not None]
    finished = [run for run in placed if run.is_finished]
    X, blank = columns.rows([run.point for run in finished]), Reading(math.nan, math.nan)
    cells = [run.readings.get(name, blank) for run in finished for name in metrics]
    shape = len(X), len(metrics)
    return Record(
        columns.inputs,
        X,
        as_outcomes(X.new_tensor([cell.mean for cell in cells]).view(shape), X),
        X.new_tensor([cell.sem for cell in cells]).view(shape).square() if with_noise else None,
        pending=columns.rows([run.point for run in placed if not run.is_finished]),
        output_labels=tuple(metrics),
        unplaced=len(runs) - len(placed),
    )


def _readings(experiment: Experiment, data: Data) -> dict[tuple[int, str], dict[str, Reading]]:
    """Map each trial and arm to the last reading of each of its metrics.

    That is the one furthest along its progression, and one without a progression is final. But a
    number replaces a blank that was attached before it, wherever either is in the progression.
    """
    metrics = experiment.metrics
    names = {metric.signature: name for name, metric in metrics.items()}
    last: dict[tuple[int, str, str], tuple[float, Reading]] = {}
    row: Any
    for row in data.full_df.itertuples():  # The rows of an arm are in the order of attachment.
        name = row.metric_name if row.metric_name in metrics else names.get(row.metric_signature)
        if name is None:
            continue
        key, step = (row.trial_index, row.arm_name, name), getattr(row, "step", math.nan)
        step = math.inf if math.isnan(step) else step
        if key not in last or step >= last[key][0] or math.isnan(last[key][1].mean):
            sem = float(row.sem) if math.isfinite(row.sem) else None
            last[key] = step, Reading(float(row.mean), sem)
    readings: dict[tuple[int, str], dict[str, Reading]] = defaultdict(dict)
    for (index, arm_name, name), (_, reading) in last.items():
        if not math.isnan(reading.mean):
            readings[index, arm_name][name] = reading
    return readings
