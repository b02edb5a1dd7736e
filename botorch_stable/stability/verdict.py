"""The careful verdict on one output, at every offset of a region."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from botorch_stable.stability.criterion import BoundedChange, Criterion, Demand
from botorch_stable.stability.doubt import ModelDoubt
from botorch_stable.stability.evidence import DataCheck
from botorch_stable.stability.reasons import why_in_doubt
from botorch_stable.stability.region import Region
from botorch_stable.stability.requirement import CONFIDENCE, Finding, Verdict
from botorch_stable.stability.search import RegionDraws

# A few offsets bound a probability from above, to within the slack, if it is at least the first.
_SURE, _SLACK = 0.9, 0.03


class Assessor:
    """Careful verdicts on what a spec asks of one output."""

    def __init__(self, demand: Demand, region: Region) -> None:
        self._selection, self._output, self._criteria = demand
        self._region = region

    @cached_property
    def _data_check(self) -> DataCheck:
        return DataCheck(self._output, self._region)

    @cached_property
    def _doubt(self) -> ModelDoubt | None:
        return ModelDoubt.of(self._output, self._region, self._criteria)

    def near(self, x: Tensor) -> Assessor:
        """Return the assessor to ask about ``x``: this one, unless the table is large."""
        if self._output.localise is None:
            return self
        return Assessor(Demand(self._selection, self._output.near(x), self._criteria), self._region)

    def draws(self, x: Tensor, *, quick: bool = False) -> list[RegionDraws]:
        """Draw from each member of the model over the region of ``x``: few draws, if ``quick``."""
        members, region = self._output.members, self._region
        # Draws are dearer in more dimensions, where the search also limits the accuracy.
        count = 128 if quick else 2048 if len(region.free) <= 3 else 1024
        count = max(count // min(len(members), 2), 128)
        widening = None if self._doubt is None else self._doubt.at(x, count)
        return [RegionDraws(p, region, self._criteria, x, count, widening) for p in members]

    def probability(self, x: Tensor, needed: float = 0.0, *, quick: bool = False) -> float:
        """Return the probability that ``x`` holds, or any upper bound below ``needed``."""
        cap = min(self._data_check.ceiling(x, c).probability for c in self._criteria)
        if cap < needed:
            return cap
        if needed >= _SURE and not quick and (share := self._on_few_offsets(x)) < needed - _SLACK:
            return share
        draws = self.draws(x, quick=quick)
        share = _share(torch.cat([d.may_pass() for d in draws]))
        if share >= needed:
            share = _share(torch.cat([d.passes() for d in draws]))
        return min(share, cap)

    def verdict(self, x: Tensor, draws: list[RegionDraws]) -> Verdict:
        """Judge ``x`` by its draws, and by the measurements."""
        worsts = {c: torch.cat([d.worst(c) for d in draws]) for c in self._criteria}
        together = _share(torch.stack([worst <= c.limit for c, worst in worsts.items()]).all(0))
        verdicts = [self._verdict_on(c, worst, x, draws) for c, worst in worsts.items()]
        binding = min(verdicts, key=lambda verdict: verdict.findings[0].safety)
        return binding._replace(
            probability=min(together, *(verdict.probability for verdict in verdicts)),
            overruled=any(verdict.overruled for verdict in verdicts),
            findings=tuple(verdict.findings[0] for verdict in verdicts),
        )

    def _on_few_offsets(self, x: Tensor) -> float:
        widening = None if self._doubt is None else self._doubt.at(x, 512)
        draws = (
            RegionDraws(p, self._region, self._criteria, x, 512, widening, coarse=True)
            for p in self._output.members
        )
        return _share(torch.cat([d.may_pass() for d in draws]))

    def _verdict_on(
        self, criterion: Criterion, worst: Tensor, x: Tensor, draws: list[RegionDraws]
    ) -> Verdict:
        probability = _share(worst <= criterion.limit)
        excesses = [d.excess(criterion) for d in draws]
        index = torch.cat([e.maximum(e[:, :1]).mean(0) for e in excesses]).argmax()
        offset = self._region.offsets(x, torch.cat([d.U for d in draws]))[index]
        level, value = torch.cat([d.values for d in draws], -1)[:, [0, index]].median(0).values
        figure = criterion.as_value(float(worst.median()), float(value))
        room_used = criterion.room_used(figure, float(level))
        ceiling = self._data_check.ceiling(x, criterion)
        overruled = ceiling.probability < probability
        if overruled or (ceiling.probability < CONFIDENCE and ceiling.measured is None):
            reason = ceiling.reason
        else:
            reason = why_in_doubt(self._output, criterion, worst, float(value))
        if overruled:
            probability = ceiling.probability
            offset = offset if ceiling.offset is None else ceiling.offset
            if (measured := ceiling.measured) is not None:
                is_change = isinstance(criterion, BoundedChange)
                figure = max(figure, measured) if is_change else measured
        finding = Finding(
            criterion.name(self._output), self._selection, probability, figure, offset, room_used
        )
        return Verdict(probability, reason, offset, overruled, (finding,))


def _share(flags: Tensor) -> float:
    return float(flags.double().mean())
