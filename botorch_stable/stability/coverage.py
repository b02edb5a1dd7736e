"""The requirement that a share of random offsets meets every criterion."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import log_ndtr

from botorch_stable._tensors import normal_draws
from botorch_stable.gp.process import Process
from botorch_stable.stability.clearance import FAILURES
from botorch_stable.stability.criterion import Criterion, Demand, Limits
from botorch_stable.stability.doubt import ModelDoubt
from botorch_stable.stability.evidence import Ceiling, DataCheck
from botorch_stable.stability.information import side_probe, variance_probe
from botorch_stable.stability.offset_margins import log_prob_covered
from botorch_stable.stability.reasons import why_uncovered
from botorch_stable.stability.region import Region
from botorch_stable.stability.requirement import (
    CONFIDENCE,
    Checks,
    Finding,
    Probe,
    Requirement,
    Verdict,
)
from botorch_stable.stability.score import ModelRequirement, StabilityScore, checked_log_prob
from botorch_stable.stability.shares import PointDraws, Survey


class _Effort(NamedTuple):
    surveyed: int  # For each part of the mixture.
    drawn: int  # In each group.
    groups: int
    draws: int


_CAREFUL, _QUICK = _Effort(4096, 512, 8, 2048), _Effort(1024, 192, 2, 256)
# A point whose quick verdict falls this far short is not worth a careful one.
_QUICK_ERROR = 0.3
_PROBED = 24
# In deviations: a margin at which an offset fails in every draw.
_SURE = 4.0
# The fast score can misplace a quantile by a few percent of the drift, to either side.
_GENEROUS = 1.03


class CoverageScore(StabilityScore):
    """The fast score of random drift. The arguments are those of ``log_prob_covered``."""

    def __init__(
        self,
        demands: list[Demand],
        region: Region,
        boundary: Process | None = None,
        fraction: float = 1.0,
    ) -> None:
        super().__init__()
        self.demands, self.region, self.boundary = demands, region, boundary
        self._rows = partial(
            log_prob_covered, demands, region, fraction=fraction, boundary=boundary
        )
        self._has_limits = any(isinstance(c, Limits) for d in demands for c in d.criteria)

    def log_prob(self, X: Tensor) -> Tensor:
        """Map ``... x d`` points to the finite logs of their probabilities."""
        return checked_log_prob(self._rows, X, self.demands[0].output)

    def _as_requirements(self, dtype: torch.dtype) -> list[Requirement]:
        return [CoverageRequirement(self, dtype)]


class _Shares(NamedTuple):
    """``(C + 1) x S`` draws of the share that fails, in the rows of ``Survey.rows``."""

    failing: Tensor
    survey: Survey
    overruled: bool


class CoverageRequirement(ModelRequirement):
    """All the outputs are one requirement, since their failures add up."""

    score: CoverageScore
    is_searched = True

    def __init__(self, score: CoverageScore, dtype: torch.dtype) -> None:
        super().__init__(score, dtype, score.demands, score.region)
        self._boundary, self._allowed = score.boundary, score.region.drift.allowed
        self._criteria = [(demand, c) for demand in score.demands for c in demand.criteria]

    def probability(self, x: Tensor, needed: float = 0.0, *, quick: bool = False) -> float:
        """Count the draws in which enough of the offsets pass."""
        if (local := self._near(x)) is not self:
            return local.probability(x, needed, quick=quick)
        if (cap := self._ceiling(x).probability) < needed:
            return cap
        if (
            needed > _QUICK_ERROR
            and not quick
            and (first := self.probability(x, quick=True)) < needed - _QUICK_ERROR
        ):
            return first
        return min(cap, self._chance(self._shares(x, _QUICK if quick else _CAREFUL).failing[-1]))

    def verdict(self, x: Tensor) -> Verdict:
        """Do the same, with the share itself and a finding for each criterion."""
        if (local := self._near(x)) is not self:
            return local.verdict(x)
        (failing, survey, overruled), ceiling = self._shares(x, _CAREFUL), self._ceiling(x)
        findings = tuple(
            at_quantile(demand, criterion, self.region, x, survey)._replace(
                probability=min(self._chance(own), ceiling.probability)
            )
            for (demand, criterion), own in zip(self._criteria, failing, strict=False)
        )
        passing, believed = 1 - failing[-1].clamp(0, 1), self._chance(failing[-1])
        low, high = passing.quantile(passing.new_tensor([0.025, 0.975])).tolist()
        coverage = min(max(float(passing.mean()), low), high), low, high
        worst = int(failing[:-1].mean(-1).argmax())
        if ceiling.probability < CONFIDENCE:
            reason = ceiling.reason
        elif worst == len(findings):
            reason = FAILURES
        else:
            reason = why_uncovered(
                findings[worst].name, coverage, self.region.drift.coverage, overruled
            )
        overruled = overruled or ceiling.probability < believed or worst == len(findings)
        probability = min(believed, ceiling.probability)
        return Verdict(probability, reason, None, overruled and probability < 1, findings, coverage)

    def obstacle(self, x: Tensor) -> str:
        """Give the reason of the verdict."""
        return self.verdict(x).reason

    def parts(self) -> list[Requirement]:
        """Ask the coverage of each output alone."""
        return [
            CoverageRequirement(CoverageScore([d], self.region), self.dtype) for d in self._demands
        ]

    def tightened(self, fraction: float) -> StabilityScore:
        """Return the score for a fraction of the room, and of the benefit of its own error."""
        return CoverageScore(self._demands, self.region, self._boundary, _GENEROUS * fraction)

    def probe(self, x: Tensor, X_pending: Tensor) -> Probe:
        """Aim at the undecided offsets of whatever leaves the share most in doubt."""
        source, points = self._undecided(x)[0]
        if isinstance(source, Demand):
            return variance_probe([source], self.region, x, X_pending, points)
        return side_probe(source, points[:1], x, X_pending)

    def checks(self, x: Tensor) -> Checks:
        """Offer the likeliest offset at the edge of each criterion, and then others there."""
        ranked = [points for _, points in self._undecided(x)]
        return Checks(self.region, torch.stack([points[0] for points in ranked]), ranked[0][1:])

    def log_measurable(self, X: Tensor) -> Tensor | float:
        """Return the log of the probability that evaluations do not fail."""
        if self._boundary is None:
            return 0.0
        mean, variance = self._boundary.marginal(X)
        return log_ndtr(mean / variance.sqrt())

    @cached_property
    def _data_checks(self) -> list[DataCheck]:
        checks = {demand: DataCheck(demand.output, self.region) for demand in self._demands}
        return [checks[demand] for demand, _ in self._criteria]

    @cached_property
    def _doubts(self) -> list[ModelDoubt | None]:
        return [ModelDoubt.of(d.output, self.region, d.criteria) for d in self._demands]

    def _near(self, x: Tensor) -> CoverageRequirement:
        if not any(demand.output.localise for demand in self._demands):
            return self
        demands = [demand.near(x) for demand in self._demands]
        return CoverageRequirement(CoverageScore(demands, self.region, self._boundary), self.dtype)

    def _ceiling(self, x: Tensor) -> Ceiling:
        pairs = zip(self._data_checks, self._criteria, strict=True)
        return min(
            (check.blindness(x, c) for check, (_, c) in pairs), key=lambda cap: cap.probability
        )

    def _chance(self, failing: Tensor) -> float:
        return float((failing <= self._allowed).double().mean())

    def _survey(self, x: Tensor, effort: _Effort) -> Survey:
        return Survey(self._demands, self.region, self._boundary, x, effort.surveyed)

    def _undecided(self, x: Tensor) -> list[tuple[Demand | Process, Tensor]]:
        """List each output and boundary with its undecided points, the weightiest first."""
        survey = self._survey(x, _QUICK)
        sources: list[Demand | Process] = [demand for demand, _ in self._criteria]
        sources += [] if self._boundary is None else [self._boundary]
        found: list[tuple[float, Demand | Process, Tensor]] = []
        for source, own in zip(sources, survey.margins[0], strict=True):
            weights = survey.undecided(own)
            # At a jump, it is the side that is in doubt, and not the value on either.
            if isinstance(source, Demand) and (jump := survey.jumps.get(source.output)):
                by_side = weights[own.abs() == jump.margins.abs()].sum()
                source = jump.boundary if by_side > weights.sum() / 2 else source
            indices = survey.pick(weights, own, _PROBED).indices[0].unique()
            central = (own[indices].abs() + survey.sample.U[indices].norm(dim=-1)).argsort()
            found.append((float(weights.sum()), source, survey.points[indices[central]]))
        return [entry[1:] for entry in sorted(found, key=lambda entry: -entry[0])]

    def _shares(self, x: Tensor, effort: _Effort) -> _Shares:
        survey, count = self._survey(x, effort), effort.draws
        picked, rows = survey.pick_for_draws(effort.drawn, effort.groups), survey.rows
        points = torch.cat([x.expand(effort.groups, 1, -1), survey.points[picked.indices]], 1)
        # Offsets that a measurement stands for fail, whatever the model says of them.
        condemned = torch.zeros_like(rows, dtype=torch.bool)
        for row, (_, criterion) in enumerate(self._criteria):
            condemned[row] = self._data_checks[row].condemned(x, criterion, survey.points)
        condemned[-1] = condemned.any(0)
        believed = ~condemned[:, None, picked.indices]
        # The offsets that surely fail are counted in the whole sample, and not among the picked.
        sure = (condemned | (rows < -_SURE)).double()
        base = (sure @ survey.sample.weights)[:, None] - (
            sure[:, picked.indices] * picked.weights
        ).sum(-1)
        # The sample's own error counts too, or a search would end where that errs on the kind side.
        error = survey.relative_error()[:, None] * normal_draws(count, 1, x.device).flip(-1)
        draws = [PointDraws(d.output, points, count, i) for i, d in enumerate(self._demands)]
        runs = (
            []
            if self._boundary is None
            else [PointDraws(self._boundary, points[:, 1:], count, len(draws))]
        )

        def failing(stretches: Sequence[Tensor | float]) -> Tensor:
            passes = []
            for demand, drawn, stretch in zip(self._demands, draws, stretches, strict=True):
                values = drawn.values(stretch)
                passes += [
                    c.excess(values[:, 1:], values[:, :1]) <= c.limit for c in demand.criteria
                ]
            flags = torch.stack([*passes, *(run.values() > 0 for run in runs)])
            flags = torch.cat([flags, flags.all(0, keepdim=True)]).unflatten(1, (-1, effort.groups))
            among_picked = (~(flags & believed) * picked.weights.float()).sum(-1)
            return (base[:, None] + among_picked).flatten(1) * error.exp()

        shares = failing([1.0] * len(draws))
        if any(self._doubts):
            chance = self._chance(shares[-1])
            shares = failing(
                [d.at(x, count).given(chance).factor[:, None] if d else 1.0 for d in self._doubts]
            )
        return _Shares(shares, survey, bool(condemned.any()))


def at_quantile(
    demand: Demand, criterion: Criterion, region: Region, x: Tensor, survey: Survey | None = None
) -> Finding:
    """Find the worst that the posterior mean does, once the allowed share is set aside.

    Its offset is the smallest that does as badly. The probability is left at 1.
    """
    sample = region.drift.sample(_QUICK.surveyed) if survey is None else survey.sample
    output, points = demand.output, region.around(x, sample.U)
    level, values = output.moments(torch.cat([x[None], points]))[0].tensor_split([1])
    excess, order = criterion.excess(values, level).sort(descending=True)
    last = int(
        (sample.weights[order].cumsum(0) <= region.drift.allowed).sum().clamp_max(len(order) - 1)
    )
    index = order[sample.U[order[: last + 1]].norm(dim=-1).argmin()]
    worst = criterion.as_value(float(excess[last]), float(values[index]))
    # A biased record is centred elsewhere than on the point.
    centre = values @ sample.weights if region.drift.is_recorded else level
    room_used = criterion.room_used(worst, float(centre))
    return Finding(
        criterion.name(output), demand.selection, 1.0, worst, points[index] - x, room_used
    )
