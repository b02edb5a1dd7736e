"""The careful verdict on given points."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from botorch_stable._tensors import as_rows
from botorch_stable.gp.reader import read
from botorch_stable.gp.reader.reading import Selection
from botorch_stable.stability.criterion import BoundedChange
from botorch_stable.stability.evidence import DataCheck
from botorch_stable.stability.region import Region
from botorch_stable.stability.search import RegionDraws
from botorch_stable.stability.spec import StabilitySpec, check_spec


@dataclass(frozen=True)
class Assessment:
    """What ``assess`` found at ``n`` points, in the user's units.

    Attributes:
        value: ``n`` posterior means.
        probability: ``n`` probabilities of being stable.
        change: ``n`` medians of the worst change across the tolerance region, or the change that
            was measured, where that overrules the model.
        worst_offset: ``n x d`` offsets at which the largest change is expected.
        overruled: ``n`` flags, set where the probability is below the model's own, because
            measurements contradict the model, or cannot support it there.
    """

    value: Tensor
    probability: Tensor
    change: Tensor
    worst_offset: Tensor
    overruled: Tensor


@torch.inference_mode(False)
def assess(
    model: nn.Module, spec: StabilitySpec, X: Tensor, *, output_index: int | None = None
) -> Assessment:
    """Judge the stability of points, searching each tolerance region for every draw's worst case.

    Measurements inside a region that contradict stability beyond their noise overrule the model.

    Args:
        model: A fitted model with a joint Gaussian posterior.
        spec: The tolerance.
        X: ``n x d`` points.
        output_index: Which output to judge, if the model has several.

    Example:
        >>> verdict = assess(model, StabilitySpec(0.2, radius=0.05), torch.tensor([[0.25], [0.75]]))
        >>> verdict.probability
        tensor([0., 1.], dtype=torch.float64)
    """
    assessor = Assessor(model, spec, output_index)
    output = assessor.output
    X = as_rows(X, output.dim, "X", output.device)
    probability, change, offset = X.new_empty(len(X)), X.new_empty(len(X)), torch.empty_like(X)
    overruled = X.new_empty(len(X), dtype=torch.bool)
    for i, x in enumerate(X):
        probability[i], change[i], offset[i], overruled[i] = assessor.verdict(x, assessor.draws(x))
    value = output.moments(X)[0] if len(X) else X.new_empty(0)
    value, probability, change, offset = (
        part.to(output.dtype) for part in (value, probability, change, offset)
    )
    return Assessment(value, probability, change, offset, overruled)


class Verdict(NamedTuple):
    """One point's entries of an ``Assessment``."""

    probability: float
    change: float
    worst_offset: Tensor
    overruled: bool


class Assessor:
    """Careful verdicts on one output under one spec."""

    def __init__(self, model: nn.Module, spec: StabilitySpec, selection: Selection) -> None:
        check_spec(spec)
        self.output = read(model).output(selection)
        self.region, self.criterion = Region.of(spec, self.output), BoundedChange.of(spec)

    @cached_property
    def _data_check(self) -> DataCheck:
        return DataCheck(self.output, self.region, self.criterion)

    def draws(self, x: Tensor, *, quick: bool = False) -> list[RegionDraws]:
        """Draw from each member of the model over the region of ``x``: few draws, if ``quick``."""
        members = self.output.members
        # Draws are dearer in more dimensions, where the search also limits the accuracy.
        count = 128 if quick else 2048 if len(self.region.free) <= 3 else 1024
        count = max(count // min(len(members), 2), 128)
        return [RegionDraws(p, self.region, self.criterion, x, count) for p in members]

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
            return Verdict(probability, change, offset, False)
        blamed = offset if ceiling.offset is None else ceiling.offset
        return Verdict(ceiling.probability, max(change, ceiling.change), blamed, True)

    def believed_change(self, x: Tensor) -> float:
        """Return the median worst change at ``x`` under the model alone."""
        return float(torch.cat([d.worst() for d in self.draws(x)]).median())

    def _share_stable(self, worst: Tensor) -> float:
        return float((worst <= self.criterion.limit).double().mean())
