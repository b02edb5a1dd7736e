"""Refuse an experiment that the tolerance does not fit."""

from __future__ import annotations

import difflib
from typing import Any

from ax.core.experiment import Experiment
from ax.core.parameter import ChoiceParameter, Parameter, RangeParameter

from botorch_stable.ax.settings import Settings
from botorch_stable.fitting.inputs import LOG_REACH


def check_experiment(experiment: Experiment, settings: Settings) -> None:
    """Raise a ``ValueError`` that names the objective or parameter at fault, if there is one."""
    config, parameters = experiment.optimization_config, experiment.search_space.parameters
    if config is None:
        raise ValueError("The experiment has no objective. Call configure_optimization first.")
    if config.is_moo_problem:
        raise ValueError(
            f"The experiment has several objectives, {config.objective.metric_names}, but "
            "max_change applies to one. Keep one, and make the others outcome constraints."
        )
    for constraint in config.outcome_constraints:
        if constraint.relative and len(constraint.metric_names) > 1:
            raise ValueError(
                f"Ax would take the baseline of {constraint.expression!r} from its first metric "
                "alone. Give that constraint an absolute bound."
            )
    for name in settings.radius:
        if name not in parameters:
            lowered = {known.lower(): known for known in parameters}
            nearest = lowered[difflib.get_close_matches(name.lower(), lowered, n=1, cutoff=0)[0]]
            raise ValueError(
                f"radius names {name!r}, which is not a parameter. Did you mean {nearest!r}? "
                f"The parameters are {list(parameters)}."
            )
    for name, parameter in parameters.items():
        if (
            parameter.is_hierarchical
            or parameter.is_fidelity
            or getattr(parameter, "is_task", False)
        ):
            raise ValueError(
                f"{name!r} has dependent parameters, or is a task or a fidelity, none of which is "
                "supported. Run one experiment for each of its values."
            )
    for name in settings.drifting:
        _check_can_drift(parameters[name], settings)


def log_modelled(experiment: Experiment, settings: Settings) -> dict[str, float]:
    """Map each drifting parameter that is modelled by its logarithm to its least value.

    Ax puts choices such as 1, 10, 100 on a log scale unasked. If their tolerance reaches zero,
    they are modelled on a linear one.
    """
    parameters = [experiment.search_space.parameters[name] for name in settings.drifting]
    return {
        parameter.name: _least(parameter)
        for parameter in parameters
        if isinstance(parameter, RangeParameter | ChoiceParameter)
        and parameter.log_scale
        and stays_positive(parameter.name, _least(parameter), settings)
    }


def stays_positive(name: str, value: Any, settings: Settings) -> bool:
    """Tell whether a parameter keeps a logarithm as it drifts from ``value``."""
    radius, relative = settings.reach(name)
    return bool(value > 0 and radius < LOG_REACH * (1 if relative else value))


def _least(parameter: RangeParameter | ChoiceParameter) -> float:
    values = [parameter.lower] if isinstance(parameter, RangeParameter) else parameter.values
    return min(float(value or 0) for value in values)


def _check_can_drift(parameter: Parameter, settings: Settings) -> None:
    name = parameter.name
    if isinstance(parameter, RangeParameter):
        if parameter.log_scale and not stays_positive(name, parameter.lower, settings):
            raise ValueError(
                f"{name!r} is on a log scale from {parameter.lower:g}, where a radius of "
                f"{settings.radius[name]} reaches zero or comes within 1% of it. Give a smaller "
                "radius or a percentage such as '5%', or use a linear scale."
            )
    elif not isinstance(parameter, ChoiceParameter):
        raise ValueError(
            f"{name!r} is fixed or derived, so no trial can show what its drift does. "
            "Make it a range parameter, or leave it out of radius."
        )
    elif not (parameter.is_numeric and parameter.is_ordered):
        raise ValueError(
            f"{name!r} is categorical, so it cannot be off by a radius. Leave it out of radius."
        )
