"""What the user asked for, by parameter name, and the plain form in which it is saved."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

from botorch.acquisition import AcquisitionFunction

from botorch_stable.acquisition.analytic import UCBSG, LogEISG
from botorch_stable.ax.offsets import check_uncorrelated, plain_offsets, spec_of_offsets
from botorch_stable.data.amounts import absolute, as_amount, is_size
from botorch_stable.data.conversion import check_count
from botorch_stable.optim.stopping import checked_stop_within
from botorch_stable.tolerance.spec import Shape, Side, StabilitySpec
from botorch_stable.tolerance.validation import (
    check_shares_fit,
    checked_requirements,
    checked_scatter,
    checked_shares,
)

# Saved experiments hold this name and the fields of Settings. To change what a field means, or to
# add one, raise FORMAT and have from_saved convert the earlier formats.
SAVED_TYPE = "botorch_stable.ax.Settings"
FORMAT = 4
# What the earlier formats lack.
_DEFAULTS = {
    "budget": None,
    "exact_inputs": True,
    "limits": None,
    "environment": None,
    "coverage": 1.0,
    "offsets": None,
    "stop_within": None,
    "correlation": None,
    "scatter": None,
}

_ACQUISITIONS = {"LogEISG": LogEISG, "UCBSG": UCBSG}


@dataclass
class Settings:
    """The arguments of ``stable_generation_strategy``, checked and reduced to plain values."""

    max_change: float | str | Mapping[str, float | str] | None
    radius: Mapping[str, float | str]
    shape: Shape = "ball"
    side: Side = "both"
    acquisition: Any = "LogEISG"
    beta: float | None = None
    n_initial: int | None = None
    seed: int | None = None
    budget: int | None = None
    exact_inputs: bool = True
    limits: Mapping[str, Any] | None = None
    environment: Mapping[str, float] | None = None
    coverage: Any = 1.0
    offsets: Any = None
    stop_within: float | str | None = None
    correlation: Any = None
    scatter: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.offsets is None:
            check_uncorrelated(self.correlation)
        else:
            self.offsets, self.correlation, radius = plain_offsets(self.offsets, self.correlation)
            if self.radius is not None and not _is_about(self.radius, radius):
                raise ValueError("Give the drift as radius or as offsets, but not as both.")
            self.radius = radius
        if not isinstance(self.radius, Mapping) or not self.radius:
            raise ValueError(
                "radius must give at least one parameter's tolerance by name, as in "
                f"{{'temperature': 1.5, 'flow': '5%'}}, but is {self.radius!r}."
            )
        self.radius = dict(_plain_radius(name, value) for name, value in self.radius.items())
        self.max_change, limits = checked_requirements(self.max_change, self.limits, _metric_name)
        self.limits = limits and {name: list(ends) for name, ends in limits.items()}
        self.environment = _plain_environment(self.environment)
        self.coverage = checked_shares(self.coverage, "box", None, _metric_name)
        check_shares_fit(self.coverage, self.max_change, limits)
        self.scatter = checked_scatter(self.scatter, limits, self.coverage, _metric_name)
        self.spec(list(self.radius), self.metrics)  # Refuses whatever else does not fit together.
        self.shape, self.side = str(self.shape), str(self.side)  # type: ignore[assignment]
        self.exact_inputs = bool(self.exact_inputs)
        self.stop_within = checked_stop_within(self.stop_within)
        self.acquisition = _acquisition_name(self.acquisition)
        if self.beta is not None:
            if self.acquisition != "UCBSG":
                raise ValueError("beta belongs to UCBSG. Pass acquisition=UCBSG, or leave it out.")
            if not is_size(self.beta):
                raise ValueError(f"beta must be finite and not negative, but is {self.beta!r}.")
            self.beta = float(self.beta)
        for name in ("n_initial", "budget"):
            if (count := getattr(self, name)) is not None:
                check_count(count, name)
                setattr(self, name, int(count))
        if self.seed is not None:
            if not isinstance(self.seed, Integral) or not 0 <= self.seed < 2**62:
                raise ValueError(f"seed must be a whole number from 0 up, but is {self.seed!r}.")
            self.seed = int(self.seed)

    @property
    def drifting(self) -> list[str]:
        """The parameters that can be off."""
        return [name for name in self.radius if self.reach(name)[0] > 0]

    @property
    def unscaled(self) -> list[str]:
        """The parameters that must reach the model in their own units."""
        return [*dict.fromkeys([*self.drifting, *(self.environment or ())])]

    @property
    def metrics(self) -> list[str]:
        """The metrics that have a requirement by name."""
        changes = self.max_change if isinstance(self.max_change, Mapping) else ()
        shares = self.coverage if isinstance(self.coverage, Mapping) else ()
        return [*dict.fromkeys([*changes, *(self.limits or ()), *shares])]

    def reach(self, name: str) -> tuple[float, bool]:
        """Return a parameter's radius, and whether that is a fraction of its magnitude."""
        value = self.radius.get(name, 0.0)
        return absolute(value, 1.0), isinstance(value, str)

    def spec(self, names: Sequence[str], metrics: Sequence[str] = ()) -> StabilitySpec:
        """Return the spec for a model with these parameters as inputs, and these as outputs."""

        def numbered(by_name: Any) -> Any:
            if not isinstance(by_name, Mapping):
                return by_name
            return {metrics.index(name): value for name, value in by_name.items()}

        change = numbered(self.max_change)
        shared: dict[str, Any] = {
            "side": self.side,
            "limits": numbered(self.limits),
            "coverage": numbered(self.coverage),
            "scatter": numbered(self.scatter),
        }
        if self.offsets is not None:
            return spec_of_offsets(change, self.offsets, self.correlation, names, **shared)
        radius, relative = zip(*map(self.reach, names), strict=True)
        return StabilitySpec(change, radius, shape=self.shape, relative=relative, **shared)

    def acquisition_factory(self) -> Callable[..., AcquisitionFunction]:
        """Return the acquisition, as ``suggest`` takes it."""
        if self.beta is None:
            return _ACQUISITIONS[self.acquisition]
        return partial(UCBSG, beta=self.beta)

    def saved(self) -> dict[str, Any]:
        """Return a plain dict, which Ax cannot fail to encode."""
        return {"__type": SAVED_TYPE, "format": FORMAT, **dataclasses.asdict(self)}

    @staticmethod
    def from_saved(saved: Mapping[str, Any]) -> Settings:
        """Read what this release, or an earlier one, saved."""
        if saved["format"] > FORMAT:
            raise ValueError(
                "This experiment was saved by a newer botorch_stable, in format "
                f"{saved['format']}, and this release reads formats up to {FORMAT}. "
                "Upgrade botorch_stable to open it."
            )
        saved = {**_DEFAULTS, **saved}
        return Settings(**{field.name: saved[field.name] for field in dataclasses.fields(Settings)})


def _is_about(given: Any, radius: Mapping[str, float]) -> bool:
    """Tell whether a radius is the one that was saved with some offsets, on any machine."""
    if not isinstance(given, Mapping) or given.keys() != radius.keys():
        return False
    return all(is_size(given[k]) and math.isclose(given[k], radius[k], rel_tol=1e-3) for k in given)


def _metric_name(name: object) -> str:
    if not isinstance(name, str):
        raise ValueError(f"max_change and limits must give metrics by name, but one is {name!r}.")
    return str(name)


def _plain_environment(environment: Any) -> dict[str, float] | None:
    if environment is not None and not (
        isinstance(environment, Mapping)
        and all(
            isinstance(name, str) and isinstance(value, Real) and math.isfinite(value)
            for name, value in environment.items()
        )
    ):
        raise ValueError(
            "environment must give a finite number for each name, as in {'humidity': 40.0}, "
            f"but is {environment!r}."
        )
    return {str(name): float(value) for name, value in (environment or {}).items()} or None


def _plain_radius(name: object, value: Any) -> tuple[str, float | str]:
    if not isinstance(name, str):
        raise ValueError(f"The keys of radius must be parameter names, but one is {name!r}.")
    if (amount := as_amount(value)) is None:
        raise ValueError(
            f"The radius of {name!r} is {value!r}. Give a finite number that is not negative, in "
            "the parameter's own units, or a percentage such as '5%'."
        )
    return str(name), amount


def _acquisition_name(acquisition: object) -> str:
    for name, kind in _ACQUISITIONS.items():
        if acquisition is kind or acquisition == name:
            return name
    raise ValueError(
        f"acquisition must be LogEISG or UCBSG, which can be saved, but is {acquisition!r}. "
        "Give UCBSG's beta as a keyword of its own."
    )
