"""The careful verdict on a bounded change."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from botorch_stable.gp.reader import read
from botorch_stable.gp.reader.reading import Selection
from botorch_stable.stability.criterion import BoundedChange
from botorch_stable.stability.doubt import ModelDoubt
from botorch_stable.stability.evidence import DataCheck
from botorch_stable.stability.reasons import why_in_doubt
from botorch_stable.stability.region import Region
from botorch_stable.stability.requirement import CONFIDENCE
from botorch_stable.stability.search import RegionDraws
from botorch_stable.stability.spec import StabilitySpec, check_spec


class Verdict(NamedTuple):
    """One point's entries of an ``Assessment``."""

    probability: float
    change: float
    worst_offset: Tensor
    overruled: bool
    reason: str


class Assessor:
    """Careful verdicts on one output under one spec."""

    def __init__(self, model: nn.Module, spec: StabilitySpec, selection: Selection) -> None:
        check_spec(spec)
        self.output = read(model).output(selection)
        self.region, self.criterion = Region.of(spec, self.output), BoundedChange.of(spec)

    @cached_property
    def _data_check(self) -> DataCheck:
        return DataCheck(self.output, self.region, self.criterion)

    @cached_property
    def _doubt(self) -> ModelDoubt | None:
        output, data = self.output, self.output.observations
        if data is None or not output.is_default:
            return None
        return ModelDoubt(output, data, self.region, self.criterion.limit)

    def draws(self, x: Tensor, *, quick: bool = False) -> list[RegionDraws]:
        """Draw from each member of the model over the region of ``x``: few draws, if ``quick``."""
        members = self.output.members
        # Draws are dearer in more dimensions, where the search also limits the accuracy.
        count = 128 if quick else 2048 if len(self.region.free) <= 3 else 1024
        count = max(count // min(len(members), 2), 128)
        widening = None if self._doubt is None else self._doubt.at(x, count)
        return [RegionDraws(p, self.region, self.criterion, x, count, widening) for p in members]

    def probability(self, x: Tensor, needed: float = 0.0, *, quick: bool = False) -> float:
        """Return the probability that ``x`` is stable, or any upper bound below ``needed``."""
        limit, cap = self.criterion.limit, self._data_check.ceiling(x).probability
        if cap < needed:
            return cap
        draws = self.draws(x, quick=quick)
        share = self._share_stable(torch.cat([d.worst_on_design() for d in draws]))
        if share >= needed:
            share = self._share_stable(torch.cat([d.worst(up_to=limit) for d in draws]))
        return min(share, cap)

    def verdict(self, x: Tensor, draws: list[RegionDraws]) -> Verdict:
        """Judge ``x`` by its draws, and by the measurements."""
        worst = torch.cat([d.worst() for d in draws])
        probability, change = self._share_stable(worst), float(worst.median())
        expected = torch.cat([d.excess.clamp_min(0).mean(0) for d in draws])
        offset = self.region.offsets(x, torch.cat([d.U for d in draws]))[expected.argmax()]
        ceiling = self._data_check.ceiling(x)
        if ceiling.probability >= probability:
            is_blind = ceiling.probability < CONFIDENCE and not ceiling.change
            reason = (
                ceiling.reason if is_blind else why_in_doubt(self.output, self.criterion, worst)
            )
            return Verdict(probability, change, offset, False, reason)
        blamed = offset if ceiling.offset is None else ceiling.offset
        change = max(change, ceiling.change)
        return Verdict(ceiling.probability, change, blamed, True, ceiling.reason)

    def believed_change(self, x: Tensor) -> float:
        """Return the median worst change at ``x`` under the model alone."""
        return float(torch.cat([d.worst() for d in self.draws(x)]).median())

    def _share_stable(self, worst: Tensor) -> float:
        return float((worst <= self.criterion.limit).double().mean())
