"""The requirements that come from the data themselves, whatever the user asked for."""

from __future__ import annotations

from torch import Tensor

from botorch_stable.fitting.failures import FailureZone
from botorch_stable.gp.output import Output
from botorch_stable.gp.piecewise import PiecewiseProcess
from botorch_stable.stability.clearance import Clearance
from botorch_stable.stability.region import Region
from botorch_stable.stability.score import StabilityScore
from botorch_stable.stability.surprises import Surprise, Surprises


def of_output(output: Output, region: Region | None) -> list[StabilityScore]:
    """Require a region, or else the point itself, to keep off an output's jump and surprises."""
    scores: list[StabilityScore] = []
    if isinstance(process := output.members[0], PiecewiseProcess):
        scores.append(Clearance(process.boundary, region, either_side=True))
    if (aside := output.set_aside) is not None:
        surprises = [*map(Surprise, aside.X, aside.y.tolist(), aside.rows.tolist())]
        scores += _if_open(surprises, output.train_X, region)
    return scores


def of_failures(zone: FailureZone, X_good: Tensor, region: Region | None) -> list[StabilityScore]:
    """Require a region, or else the point itself, to keep off where runs have failed."""
    scores = _if_open([*map(Surprise, zone.X_stray)], X_good, region)
    if zone.boundary is not None:
        scores.append(Clearance(zone.boundary, region, either_side=False))
    return scores


def _if_open(surprises: list[Surprise], X: Tensor, region: Region | None) -> list[StabilityScore]:
    score = Surprises(surprises, X, region or Region.of_a_point(X))
    return [score] if score.open else []
