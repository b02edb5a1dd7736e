"""What the user asked for, by parameter name, and the plain form in which it is saved."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

from botorch.acquisition import AcquisitionFunction

from botorch_stable._tensors import check_count
from botorch_stable.acquisition.analytic import UCBSG, LogEISG
from botorch_stable.stability.spec import Shape, Side, StabilitySpec

# Saved experiments hold this name and the fields of Settings. To change what a field means, or to
# add one, raise FORMAT and have from_saved convert the earlier formats.
SAVED_TYPE = "botorch_stable.ax.Settings"
FORMAT = 2
# What format 1 lacks.
_DEFAULTS = {"budget": None, "exact_inputs": True}

_ACQUISITIONS = {"LogEISG": LogEISG, "UCBSG": UCBSG}
_PERCENTAGE = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*%\s*")


@dataclass
class Settings:
    """The arguments of ``stable_generation_strategy``, checked and reduced to plain values."""

    max_change: float
    radius: Mapping[str, float | str]
    shape: Shape = "ball"
    side: Side = "both"
    acquisition: Any = "LogEISG"
    beta: float | None = None
    n_initial: int | None = None
    seed: int | None = None
    budget: int | None = None
    exact_inputs: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.radius, Mapping) or not self.radius:
            raise ValueError(
                "radius must give at least one parameter's tolerance by name, as in "
                f"{{'temperature': 1.5, 'flow': '5%'}}, but is {self.radius!r}."
            )
        self.radius = dict(_plain_radius(name, value) for name, value in self.radius.items())
        self.max_change = self.spec(list(self.radius)).max_change
        self.shape, self.side = str(self.shape), str(self.side)  # type: ignore[assignment]
        self.exact_inputs = bool(self.exact_inputs)
        self.acquisition = _acquisition_name(self.acquisition)
        if self.beta is not None:
            if self.acquisition != "UCBSG":
                raise ValueError("beta belongs to UCBSG. Pass acquisition=UCBSG, or leave it out.")
            if not _is_size(self.beta):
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

    def reach(self, name: str) -> tuple[float, bool]:
        """Return a parameter's radius, and whether that is a fraction of its magnitude."""
        value = self.radius.get(name, 0.0)
        if isinstance(value, str):
            return float(value.removesuffix("%")) / 100, True
        return value, False

    def spec(self, names: Sequence[str]) -> StabilitySpec:
        """Return the tolerance for a model whose inputs are these parameters."""
        radius, relative = zip(*map(self.reach, names), strict=True)
        return StabilitySpec(
            self.max_change, radius, shape=self.shape, side=self.side, relative=relative
        )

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


def _is_size(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf


def _plain_radius(name: object, value: Any) -> tuple[str, float | str]:
    if not isinstance(name, str):
        raise ValueError(f"The keys of radius must be parameter names, but one is {name!r}.")
    if _is_size(value):
        return str(name), float(value)
    match = _PERCENTAGE.fullmatch(value) if isinstance(value, str) else None
    if match is None or not _is_size(float(match[1])):
        raise ValueError(
            f"The radius of {name!r} is {value!r}. Give a finite number that is not negative, in "
            "the parameter's own units, or a percentage such as '5%'."
        )
    return str(name), f"{match[1]}%"


def _acquisition_name(acquisition: object) -> str:
    for name, kind in _ACQUISITIONS.items():
        if acquisition is kind or acquisition == name:
            return name
    raise ValueError(
        f"acquisition must be LogEISG or UCBSG, which can be saved, but is {acquisition!r}. "
        "Give UCBSG's beta as a keyword of its own."
    )
