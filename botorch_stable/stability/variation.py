"""The default score: a fast, smooth estimate of the probability of stability."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor, nn

from botorch_stable.gp.process import Process
from botorch_stable.gp.reader.reading import Selection
from botorch_stable.stability.coverage import CoverageScore
from botorch_stable.stability.criterion import BoundedChange, Demand, Limits
from botorch_stable.stability.margins import log_prob_across
from botorch_stable.stability.offset_margins import log_prob_covered
from botorch_stable.stability.region import Region
from botorch_stable.stability.requirement import Checks, Requirement, Verdict
from botorch_stable.stability.score import (
    ModelRequirement,
    ModelScore,
    StabilityScore,
    checked_log_prob,
)
from botorch_stable.stability.spec import StabilitySpec
from botorch_stable.stability.verdict import Assessor

_MOST_CHANCES = 10


class VariationScore(ModelScore):
    """The posterior probability that a point meets a spec across its tolerance region.

    An output's values at several offsets are jointly Gaussian. The score takes fixed quasi-random
    draws of them, along each input and where the posterior mean moves most, and smoothly counts
    the draws that stay within ``max_change`` and the limits. For random drift, it takes the margin
    that just the allowed share of offsets is below. It is made to be optimised: for a verdict on a
    point, use ``assess``.

    Args:
        model: A fitted model with a joint Gaussian posterior.
        spec: The tolerance.
        output_index: The output that one number for ``max_change`` is about, if there are several.

    Example:
        >>> score = VariationScore(model, StabilitySpec(max_change=0.2, radius=0.05))
        >>> score(torch.tensor([[0.25], [0.75]])).round()  # A sharp peak, and a broad one.
        tensor([0., 1.])
    """

    def __init__(
        self, model: nn.Module, spec: StabilitySpec, *, output_index: Selection = None
    ) -> None:
        super().__init__(model, spec, output_index)

    def __init_subclass__(cls) -> None:
        # A subclass may compute something else, for which our search is no verdict.
        super().__init_subclass__()
        cls._as_requirements = ModelScore._as_requirements  # type: ignore[method-assign]

    def _as_requirements(self, dtype: torch.dtype) -> list[Requirement]:
        demands, region = self._read()
        if region.is_random:
            return CoverageScore(demands, region)._as_requirements(dtype)
        return [OutputRequirement(demand, region, dtype) for demand in demands]

    def _log_prob(self, demands: list[Demand], region: Region, X: Tensor) -> Tensor:
        return log_prob_holds(demands, region, X)


def log_prob_holds(demands: list[Demand], region: Region, X: Tensor) -> Tensor:
    """Map ``N x d`` points to the logs of the fast score, for either kind of drift."""
    if region.is_random:
        return log_prob_covered(demands, region, X)
    first, *others = (log_prob_across(demand, region, X) for demand in demands)
    return sum(others, first)


class OutputRequirement(ModelRequirement):
    """All that one output must meet at every offset. Its verdict searches the region."""

    is_searched = True

    def __init__(self, demand: Demand, region: Region, dtype: torch.dtype) -> None:
        super().__init__(_OutputScore(demand, region), dtype, [demand], region)
        self._demand, self._assessor = demand, Assessor(demand, region)

    def probability(self, x: Tensor, needed: float = 0.0, *, quick: bool = False) -> float:
        """Search the whole region of ``x`` for each draw's worst case."""
        return self._assessor.near(x).probability(x, needed, quick=quick)

    def verdict(self, x: Tensor) -> Verdict:
        """Do the same, with a finding for each criterion."""
        assessor = self._assessor.near(x)
        return assessor.verdict(x, assessor.draws(x))

    def obstacle(self, x: Tensor) -> str:
        """Give the reason of the verdict."""
        assessor = self._assessor.near(x)
        return assessor.verdict(x, assessor.draws(x, quick=True)).reason

    def tightened(self, fraction: float) -> StabilityScore:
        """Return the score for a fraction of the room."""
        return _OutputScore(self._demand, self.region, fraction)

    def for_exploring(self) -> StabilityScore:
        """Allow for roughness at limits, and count several chances of a small change."""
        output, data = self._demand.output, self._demand.output.observations
        roughness = 0.0
        if data is not None and output.is_default and not data.noise_is_given:
            roughness = (2 * data.typical_noise) ** 0.5
        score = _OutputScore(self._demand, self.region, roughness=roughness)
        for criterion in self._demand.criteria:
            if isinstance(criterion, BoundedChange):
                return _SeveralChances(score, output.for_gains.members[0], criterion.limit)
        return score

    def checks(self, x: Tensor) -> Checks:
        """Offer the worst offsets and the opposite ones, and then the rest of the region."""
        assessor = self._assessor.near(x)
        draws, region, worst = assessor.draws(x, quick=True), self.region, []
        findings = zip(assessor.verdict(x, draws).findings, self._demand.criteria, strict=True)
        for finding, criterion in sorted(findings, key=lambda pair: pair[0].safety):
            has_one_end = isinstance(criterion, Limits) and len(criterion.signs) == 1
            worst += [x + finding.offset, x - finding.offset][: 1 if has_one_end else 2]
        rest = region.around(x, draws[0].least_known())
        # With one input, the worst offsets are the boundary.
        return Checks(region, torch.stack(worst), rest if len(region.free) > 1 else rest[:0])


class _OutputScore(StabilityScore):
    """One output's factor of the score, on the model as it is now."""

    def __init__(
        self, demand: Demand, region: Region, fraction: float = 1.0, roughness: float = 0.0
    ) -> None:
        super().__init__()
        self._output = demand.output
        self._rows = partial(
            log_prob_across, demand, region, fraction=fraction, roughness=roughness
        )
        self._has_limits = any(isinstance(criterion, Limits) for criterion in demand.criteria)

    def log_prob(self, X: Tensor) -> Tensor:
        return checked_log_prob(self._rows, X, self._output)


class _SeveralChances(StabilityScore):
    """The probability that any of the points which an evaluation would reveal is stable.

    On unexplored, rough ground each point is unlikely to be stable, as its slope is unknown, though
    a flat top may well be near. Rating the point alone would keep a search off such ground. The
    count of chances grows with the variance, in units of ``max_change``.
    """

    def __init__(self, score: StabilityScore, process: Process, max_change: float) -> None:
        super().__init__()
        self.score, self._process, self._max_change = score, process, max_change
        self._has_limits = score._has_limits

    def log_prob(self, X: Tensor) -> Tensor:
        variance = self._process.marginal(X.double().flatten(0, -2))[1].view(X.shape[:-1])
        count = (1 + variance / self._max_change**2).clamp_max(_MOST_CHANCES).to(X)
        log_prob = self.score.log_prob(X)
        # The odds are multiplied by the count.
        return log_prob + count.log() - ((count - 1) * log_prob.exp()).log1p()
