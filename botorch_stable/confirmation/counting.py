"""Decide which runs of a confirmation fail, and what that shows."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtrc, chdtri, ndtri, stdtrit
from torch import Tensor

from botorch_stable.confirmation.plan import DRAW, POINT, drift_of
from botorch_stable.confirmation.shares import Tally
from botorch_stable.data.columns import InputColumns
from botorch_stable.tolerance.resolved import OutputSpec, ResolvedSpec

# Repeats lack some of a stated scatter if they would vary so little with less than this chance.
_SIGNIFICANCE = 0.01


class Noise(NamedTuple):
    """The deviation of one measurement, NaN if unknown, and its degrees of freedom."""

    deviation: float
    freedom: float


@dataclass(frozen=True, eq=False)
class Count:
    """The runs that were made to confirm one point.

    Attributes:
        spec: What they must meet.
        columns: The inputs.
        labels: The names of the ``m`` outputs.
        X: ``n x d`` settings.
        Y: Their ``n x m`` outcomes, NaN where they failed.
        roles: The index of each one's role.
        confidence: Of each bound.
        seed: Of any scatter that the runs lack.
        planned: How many draws there are to be in each group of levels.
        unfinished: How many runs of any role have no outcome.
        stated_noise: The deviations that are known, by output.
    """

    spec: ResolvedSpec
    columns: InputColumns
    labels: Sequence[Hashable]
    X: Tensor
    Y: np.ndarray
    roles: np.ndarray
    confidence: float
    seed: int
    planned: Sequence[int]
    unfinished: int
    stated_noise: Mapping[int, float]

    @property
    def is_random(self) -> bool:
        """Whether the runs that count are all draws, as they are under a coverage."""
        return drift_of(self.spec).drift.coverage < 1

    @cached_property
    def counted(self) -> np.ndarray:
        """``n`` flags for the runs that count: the draws or, under a hard radius, all."""
        return (self.roles == DRAW) | (not self.is_random)

    @cached_property
    def levels(self) -> np.ndarray:
        """The ``m`` mean values at the point itself, NaN where it has none."""
        at_point = self._at_point
        with np.errstate(invalid="ignore"):
            return np.nansum(at_point, 0) / np.isfinite(at_point).sum(0)

    @cached_property
    def added_scatter(self) -> dict[int, float]:
        """By output, the deviation by which the runs fall short of a stated scatter.

        A real part carries its own scatter, and a simulator's mean does not. So only what the
        repeats of the point clearly lack is drawn, and added to the outcomes.
        """
        found = {}
        for index, asked in self._asked.items():
            if asked.scatter and isinstance(stated := asked.scatter[0], float):
                deviation, freedom = self._noise(index)
                is_estimate = 0 < freedom < math.inf
                least = chdtri(freedom, 1 - _SIGNIFICANCE) / freedom if is_estimate else 1.0
                if not deviation**2 >= least * stated**2:
                    found[index] = math.sqrt(stated**2 - np.nan_to_num(deviation) ** 2)
        return found

    @cached_property
    def parts(self) -> np.ndarray:
        """The ``n x m`` outcomes, with any scatter that they lacked."""
        parts = self.Y.copy() if self.added_scatter else self.Y
        for index, deviation in self.added_scatter.items():
            normals = np.random.default_rng([self.seed, index]).standard_normal(len(parts))
            parts[:, index] += deviation * normals * (self.roles == DRAW)
        return parts

    @cached_property
    def breaks(self) -> dict[int, np.ndarray]:
        """By output, ``n`` flags for the runs that break a requirement, or gave no value."""
        return {
            index: np.logical_or.reduce([np.isnan(self.Y[:, index]), *(e > 0 for e, _ in own)])
            for index, own in self._excesses.items()
        }

    @cached_property
    def fails(self) -> np.ndarray:
        """``n`` flags for the runs that count, and fail in any output."""
        return np.logical_or.reduce([*self.breaks.values()]) & self.counted

    @cached_property
    def tallies(self) -> list[Tally]:
        """A count for each share that is required: by output, and by level that must hold alone.

        To confirm, each must pass its own test, which needs no correction. To refute, any will do,
        so their upper bounds share the risk equally.
        """
        groups, risk = self._groups(), 1 - self.confidence
        risks = risk, risk / (len(groups) * len(self._requirements))
        return [
            Tally(
                required,
                runs := int(np.count_nonzero(rows)),
                int(np.count_nonzero(np.logical_or.reduce([self.breaks[i] for i in own]) & rows)),
                max(planned - runs, 0),
                risks,
                subject + where,
            )
            for own, required, subject in self._requirements
            for (rows, where), planned in zip(groups, self.planned, strict=True)
        ]

    @cached_property
    def outcome(self) -> str:
        """``"confirmed"``, ``"refuted"`` or ``"undecided"``."""
        each = [tally.outcome for tally in self.tallies if tally.required < 1]
        each += [self._hard(own) for own, required, _ in self._requirements if required == 1]
        if "refuted" in each:
            return "refuted"
        return "undecided" if "undecided" in each or self.lacks_a_level else "confirmed"

    @property
    def lacks_a_level(self) -> bool:
        """Whether some ``max_change`` has no value at the point itself to be measured from."""
        changes = [i for i, own in self._asked.items() if own.max_change or own.max_share]
        return bool(changes) and bool(np.isnan(self.levels[changes]).any())

    @property
    def binding(self) -> Tally:
        """The tally that refutes, or else the one that is furthest from confirming."""

        def rank(tally: Tally) -> tuple[bool, float]:
            is_refuted = tally.outcome == "refuted" if tally.required < 1 else tally.failures > 0
            return is_refuted, (1 - tally.interval[0]) / (1 - tally.required or 1)

        return max(self.tallies, key=rank)

    def allowed(self, index: int) -> list[float]:
        """List the values of an output past which a run fails."""
        asked, level = self._asked[index], float(self.levels[index])
        changes = [level + sign * _room(asked, level) for sign in _signs(asked)]
        return [end for end in (*(asked.limits or ()), *changes) if math.isfinite(end)]

    @property
    def _asked(self) -> Any:
        return self.spec.outputs

    @cached_property
    def _at_point(self) -> np.ndarray:
        return np.compress(self.roles == POINT, self.Y, 0)

    @property
    def _requirements(self) -> list[tuple[list[int], float, str]]:
        """The outputs that must pass together, their share, and what to call them."""
        if not self.spec.regions:
            return [([*self._asked], self.spec.region.drift.coverage, "")]
        regions: Any = self.spec.regions
        return [
            ([i], regions[i].drift.coverage, f" in output {self.labels[i]!r}") for i in self._asked
        ]

    def _groups(self) -> list[tuple[np.ndarray, str]]:
        """Flag the draws of each group of levels that must hold on its own, and name it."""
        strata, draws = drift_of(self.spec).strata, self.roles == DRAW
        if len(strata.shares) == 1:
            return [(draws, "")]
        listed = [i for i, own in strata.levels.items() if not isinstance(own, Mapping)]
        centres = strata.centres(self.X.new_zeros(self.columns.dim))
        return [
            (
                draws & (own[strata.nearest(self.X)] > 0).numpy(force=True),
                f" where {self.columns.where(centres[int(own.argmax())], listed)}",
            )
            for own in strata.shares
        ]

    def _noise(self, index: int) -> Noise:
        if index in self.stated_noise:
            return Noise(self.stated_noise[index], math.inf)
        y = self._at_point[np.isfinite(self._at_point[:, index]), index]
        if len(y) < 2:
            return Noise(math.nan, 0)
        return Noise(float(y.std(ddof=1)) if np.ptp(y) else 0.0, len(y) - 1)

    @cached_property
    def _excesses(self) -> dict[int, list[tuple[np.ndarray, float]]]:
        """By output: how far each run is past each bound, and that figure's noise over a run's."""
        found: dict[int, list[tuple[np.ndarray, float]]] = {}
        for index, asked in self._asked.items():
            ends = zip((-1, 1), asked.limits or (), strict=False)
            y = self.parts[:, index]
            found[index] = [((y - end) * sign, 1.0) for sign, end in ends if math.isfinite(end)]
            for sign in _signs(asked):
                level, repeats = float(self.levels[index]), max(len(self._at_point), 1)
                excess = sign * (self.Y[:, index] - level) - _room(asked, level)
                found[index].append((excess, math.sqrt(1 + 1 / repeats)))
        return found

    def _hard(self, outputs: list[int]) -> str:
        """Judge outputs that must pass everywhere. A breach refutes, unless noise explains it.

        The risk is shared among all the comparisons, and Student's t allows for an estimated noise.
        A breach that only the doubt about that noise excuses leaves the outcome undecided.
        """
        comparisons = max(len(self.Y), 1) * sum(len(self._excesses[i]) for i in outputs)
        risk, is_in_doubt = (1 - self.confidence) / comparisons, self.unfinished > 0
        for index in outputs:
            breaks, (deviation, freedom) = self.breaks[index], self._noise(index)
            if not breaks.any():
                continue
            if np.isnan(self.Y[:, index]).any() or self._asked[index].is_pass_fail:
                return "refuted"
            worst = max(np.nan_to_num(e).max() / noise for e, noise in self._excesses[index])
            # Noise alone takes a run past a bound at most half the time.
            are_too_many = bdtrc(int(breaks.sum()) - 1, len(breaks), 0.5) < risk
            if are_too_many or worst > -deviation * stdtrit(min(freedom, 1e9), risk):
                return "refuted"
            if not freedom and not self.unfinished:  # No repeat shows any noise to blame.
                return "refuted"
            is_in_doubt |= not worst <= -deviation * ndtri(risk)
        return "undecided" if is_in_doubt else "confirmed"


def _signs(asked: OutputSpec) -> tuple[int, ...]:
    """Return the directions in which a change counts, if any does."""
    if not (asked.max_change or asked.max_share):
        return ()
    return {"both": (-1, 1), "down": (-1,), "up": (1,)}[asked.side]


def _room(asked: OutputSpec, level: float) -> float:
    return asked.max_change or (asked.max_share or 0) * abs(level)
