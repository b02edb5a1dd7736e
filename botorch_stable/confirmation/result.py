"""The result of a confirmation, for a quality engineer."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from torch import Tensor

from botorch_stable.confirmation.counting import Count

# An output looks normal unless D'Agostino and Pearson's test rejects that at this level. The test
# needs at least so many values.
_NORMALITY, _FEWEST = 0.01, 20


@dataclass(frozen=True, repr=False, eq=False)
class Confirmation:
    """What counted runs show of one point. No model enters it.

    Attributes:
        outcome: ``"confirmed"``, ``"refuted"`` or ``"undecided"``.
        runs: How many runs were counted.
        failures: How many of those broke a requirement, or failed outright.
        share_interval: The exact lower and upper bounds on the share that passes, each one-sided.
            With several shares or levels, it is about the one that decides. Under a hard radius,
            it is the share of the region.
        more_runs: If it is undecided, about how many more runs would settle it. ``None`` if it is
            decided, or too near its edge.
        x: The ``d`` point.
        settings: The same by name, in a campaign.
        confidence: Of each bound.
        looks: How many confirmations of this point it counts together.
    """

    outcome: str
    runs: int
    failures: int
    share_interval: tuple[float, float]
    more_runs: int | None
    x: Tensor
    settings: Mapping[Any, Any]
    confidence: float
    looks: int
    _count: Count
    _predicted: Sequence[float | None] = ()
    _remarks: Sequence[str] = ()

    @property
    def reason(self) -> str:
        """All that in a few sentences, with what to do next."""
        return " ".join([*self._sentences(), *self._remarks])

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each output, over the runs that were counted.

        It has the ``mean``, the mean that a model ``predicted`` beforehand, the ``deviation``, the
        ``least`` and ``greatest`` values, and the ``failures``. Under a coverage, an output that
        has limits and looks normal also has ``cpk``, from ``cpk_low`` to ``cpk_high``.
        """
        count, rows = self._count, []
        for index, column in enumerate(count.parts[count.counted].T):
            y, asked = pd.Series(column).dropna(), count.spec.outputs.get(index)
            limits = asked.limits if asked and count.is_random else None
            rows.append(
                [
                    y.mean(),
                    dict(enumerate(self._predicted)).get(index),
                    *(y.std(), y.min(), y.max()),
                    int(count.breaks[index][count.counted].sum()) if asked else 0,
                    *_capability(y.to_numpy(), limits, self.confidence),
                ]
            )
        names = [
            "mean",
            "predicted",
            "deviation",
            "least",
            "greatest",
            "failures",
            "cpk",
            "cpk_low",
            "cpk_high",
        ]
        return pd.DataFrame(
            rows, pd.Index([*count.labels], name="output", dtype=object), names
        ).astype({"predicted": float})

    def __repr__(self) -> str:
        return self.reason

    def _sentences(self) -> Iterator[str]:
        count, tally = self._count, self._count.binding
        low, high = (
            percent(end, up=up) for end, up in zip(self.share_interval, (0, 1), strict=True)
        )
        sure = f"With {100 * self.confidence:g}% confidence"
        yield f"{self.outcome.capitalize()}: {self.failures:,} of {self.runs:,} runs failed."
        if count.is_random:
            shown = {"confirmed": f"at least {low}", "refuted": f"at most {high}"}
            share = shown.get(self.outcome, f"at least {low} and at most {high}")
            yield (
                f"{sure}, {share} of production passes{tally.subject}, where "
                f"{100 * tally.required:.6g}% is required."
            )
        elif self.outcome != "refuted":
            if self.failures:
                yield "The noise of the measurements could explain those."
            yield f"{sure}, at least {low} of the tolerance region passes{tally.subject}."
        for index, deviation in count.added_scatter.items():
            yield (
                f"The runs lack the stated scatter of {count.labels[index]!r}, so a deviation of "
                f"{deviation:.2g} was drawn and added."
            )
        if count.unfinished:
            yield f"Of the runs that were planned, {count.unfinished:,} have no result that counts."
        elif count.lacks_a_level:
            yield "The point itself gave no value to measure a change from: confirm it again."
        elif self.more_runs is not None:
            yield f"About {self.more_runs:,} more runs would settle it."
        elif self.outcome == "undecided":
            yield (
                "The point is too near its edge to be settled: optimise for a higher coverage or "
                "tighter limits than you need, and confirm that answer."
            )
        if self.looks > 1:
            yield (
                f"This is {'a second look' if self.looks == 2 else f'look {self.looks}'} at the "
                "point, and counts all its runs. Each look adds to the risk of a wrong outcome."
            )


def confirmation_of(
    count: Count, x: Tensor, settings: Mapping[Any, Any], **rest: Any
) -> Confirmation:
    """Sum up a count. The keywords replace fields of the result."""
    tally, more = count.binding, None
    if count.outcome == "undecided":
        each = [
            t.runs_to_settle() for t in count.tallies if t.required < 1 and t.outcome != "confirmed"
        ]
        # Levels take turns. Under a hard radius, more repeats of the point pin down the noise.
        more = (
            None
            if None in each
            else max(filter(None, each), default=len(count.Y)) * len(count.planned)
        )
    fields = {"outcome": count.outcome, "more_runs": count.unfinished or more, "looks": 1, **rest}
    if fields["outcome"] != "undecided":
        fields["more_runs"] = None
    return Confirmation(
        runs=int(np.count_nonzero(count.counted)),
        failures=int(np.count_nonzero(count.fails)),
        share_interval=tally.interval,
        x=x,
        settings=settings,
        confidence=count.confidence,
        _count=count,
        **fields,
    )


def histograms(confirmation: Confirmation) -> list[tuple[Any, np.ndarray, list[float]]]:
    """List each output that has a requirement, with its values and those past which it fails."""
    count = confirmation._count
    outputs: Any = count.spec.outputs
    columns = {index: count.parts[count.counted, index] for index in outputs}
    return [(count.labels[i], y[np.isfinite(y)], count.allowed(i)) for i, y in columns.items()]


def percent(share: float, *, up: int) -> str:
    """Write a bound on a share, rounded outwards at the third digit of what fails."""
    decimals = 0 if share in (0, 1) else max(-math.floor(math.log10(1 - share)), 1)
    rounded = (math.ceil if up else math.floor)(share * 10 ** (decimals + 2))
    return f"{rounded / 10**decimals:.{decimals}f}%"


def _capability(
    y: np.ndarray, limits: tuple[float, float] | None, confidence: float
) -> tuple[float, float, float]:
    """Return Cpk, and the interval of Bissell, "How Reliable Is Your Capability Index?" (1990)."""
    if limits is None or len(y) < _FEWEST or len(np.unique(y)) <= 2:
        return math.nan, math.nan, math.nan
    mean, deviation, n = y.mean(), y.std(ddof=1), len(y)
    if not stats.normaltest((y - mean) / deviation).pvalue >= _NORMALITY:
        return math.nan, math.nan, math.nan
    cpk = min(mean - limits[0], limits[1] - mean) / (3 * deviation)
    half = stats.norm.ppf((1 + confidence) / 2) * math.sqrt(1 / (9 * n) + cpk**2 / (2 * n - 2))
    return cpk, cpk - half, cpk + half
