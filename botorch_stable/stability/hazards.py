"""The requirements that come from the data themselves, whatever the user asked for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple, TypeGuard

from torch import Tensor

from botorch_stable._tensors import is_among, merged
from botorch_stable.fitting.failures import failure_zone
from botorch_stable.gp.output import Output
from botorch_stable.gp.piecewise import PiecewiseProcess
from botorch_stable.gp.reader import read
from botorch_stable.stability.clearance import Clearance, Jump
from botorch_stable.stability.coverage import CoverageScore
from botorch_stable.stability.criterion import Limits
from botorch_stable.stability.region import Region
from botorch_stable.stability.score import ModelScore, StabilityScore, factors
from botorch_stable.stability.surprises import Surprise, Surprises
from botorch_stable.stability.variation import VariationScore


class _Guard(NamedTuple):
    """An output that counts across a region, or else at the point itself.

    Attributes:
        limits: Its limits, if it has no other requirement.
        counts_shares: Whether its own score counts an offset past a jump as one more that fails.
    """

    output: Output
    region: Region | None = None
    limits: Limits | None = None
    counts_shares: bool = False


class Hazards:
    """The jumps, surprises and failures that a point and its tolerance regions must keep off.

    Args:
        stability: What the user asked for.
        objective: The outputs that the objective is made of.
        constrained: The outputs that count at the point itself.
        X_failed: Points that gave no result, beside those that the models know of.

    Attributes:
        X_failed: All of them.
    """

    def __init__(
        self,
        stability: StabilityScore,
        objective: Sequence[Output],
        constrained: Sequence[Output],
        X_failed: Tensor,
    ) -> None:
        self._stability = stability
        self._guards = [guard for factor in factors(stability) for guard in _guards(factor)]
        steady = [guard.output for guard in self._guards if guard.limits is None]
        at_point = dict.fromkeys([*(objective if self._guards else ()), *constrained])
        self._guards += [_Guard(output) for output in at_point if output not in steady]
        self._outputs = [*dict.fromkeys([*objective, *(guard.output for guard in self._guards)])]
        self.X_failed = reduce(merged, (output.X_failed for output in self._outputs), X_failed)

    def scores(self) -> list[StabilityScore]:
        """List the factors of the user's score, and then those of the hazards."""
        scores = factors(self._stability)
        for output, region, limits, counts_shares in self._guards:
            if isinstance(process := output.members[0], PiecewiseProcess) and not counts_shares:
                scores.append(Clearance(process.boundary, region, Jump(output, limits)))
            if (aside := output.set_aside) is not None:
                rows = zip(aside.X, aside.y.tolist(), aside.rows.tolist(), strict=True)
                scores += _if_open([Surprise(*row, output) for row in rows], output.train_X, region)
        if not len(self.X_failed):
            return scores
        good = self._outputs[0].X_measured
        for output in self._outputs:  # A run is good only if it gave every output that counts.
            good = good[is_among(good, output.X_measured) | ~is_among(good, self.X_failed)]
        boundary, strays = failure_zone(self._outputs[0], good, self.X_failed)
        regions = [(guard.region, guard.counts_shares) for guard in self._guards if guard.region]
        for region, counts_shares in dict.fromkeys(regions) or [(None, False)]:
            scores += _if_open([*map(Surprise, strays)], good, region)
            if boundary is not None and not counts_shares:
                scores.append(Clearance(boundary, region))
        return [
            CoverageScore(*score._read(), boundary) if _is_coverage(score) else score
            for score in scores
        ]


def _is_coverage(score: StabilityScore) -> TypeGuard[VariationScore]:
    return type(score) is VariationScore and score.spec._is_random


def _guards(score: StabilityScore) -> Iterator[_Guard]:
    if not isinstance(score, ModelScore):
        return
    demands, region = score._read()
    for selection, output, (first, *_) in demands:
        if isinstance(selection, tuple):
            yield from (_Guard(part, region) for part in read(score.model).parts(selection))
        else:
            yield _Guard(
                output, region, first if isinstance(first, Limits) else None, _is_coverage(score)
            )


def _if_open(surprises: list[Surprise], X: Tensor, region: Region | None) -> list[StabilityScore]:
    score = Surprises(surprises, X, region or Region.of_a_point(X))
    return [score] if score.open else []
