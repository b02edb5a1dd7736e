"""A campaign's runs by their numbers, as a record for the engine and as a sheet."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import torch

from botorch_stable.campaign.problem import Problem
from botorch_stable.data.labels import Name
from botorch_stable.data.record import Record


@dataclass(frozen=True)
class Run:
    """One run, as plain data.

    Attributes:
        settings: What it was run at or, until that is told, what was asked for.
        results: The outputs that have come back.
        failed: Whether it was marked so. Its results then do not count.
        abandoned: Whether it is left out: no longer awaited, or withdrawn.
        purpose: Why it was asked for, unless it is the user's own.
        asked: The settings that were asked for, if others were told.
        notes: The cells of the user's other columns.
        earlier: What each corrected setting, result or mark was before, by its column.
    """

    settings: Mapping[str, Any]
    results: Mapping[str, float] = field(default_factory=dict)
    failed: bool = False
    abandoned: bool = False
    purpose: str | None = None
    asked: Mapping[str, Any] | None = None
    notes: Mapping[str, Any] = field(default_factory=dict)
    earlier: Mapping[str, Any] = field(default_factory=dict)

    @property
    def cells(self) -> dict[str, Any]:
        """Its settings, results and mark, by column."""
        return {**self.settings, **self.results, "failed": self.failed}

    @property
    def is_finished(self) -> bool:
        """Whether it counts, as a failure or by any result."""
        return not self.abandoned and (self.failed or bool(self.results))

    @property
    def is_pending(self) -> bool:
        """Whether it is still awaited."""
        return not (self.is_finished or self.abandoned)

    def status(self, outputs: Sequence[str]) -> str:
        """Say in a word how it stands."""
        if self.abandoned or self.failed or not self.results:
            return "abandoned" if self.abandoned else "failed" if self.failed else "pending"
        return "complete" if len(self.results) == len(outputs) else "partial"


Runs = dict[int, Run]


def record_of(runs: Runs, problem: Problem) -> Record:
    """Return the runs as the engine takes them."""
    finished, names = [run for run in runs.values() if run.is_finished], problem.outputs
    values = [
        [math.nan if r.failed else r.results.get(n, math.nan) for n in names] for r in finished
    ]
    return Record(
        problem.columns,
        problem.points(run.settings for run in finished),
        torch.tensor(values, dtype=torch.float64).view(-1, len(names)),
        None,
        problem.points(run.settings for run in runs.values() if run.is_pending),
        tuple(map(Name, names)),
    )


def sheet_of(runs: Runs, problem: Problem) -> pd.DataFrame:
    """Return the runs with the columns of ``ask``."""
    columns = {
        "run": pd.Series([*runs], dtype=int),
        **{name: [run.settings[name] for run in runs.values()] for name in problem.inputs},
        **{
            name: pd.Series([run.results.get(name) for run in runs.values()], dtype=float)
            for name in problem.outputs
        },
        "failed": pd.Series([run.failed for run in runs.values()], dtype=bool),
        "purpose": [run.purpose for run in runs.values()],
    }
    return pd.DataFrame(columns)
