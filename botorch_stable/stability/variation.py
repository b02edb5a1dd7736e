"""The default score: a fast, smooth estimate of the probability of stability."""

from __future__ import annotations

import dataclasses
import math
from functools import lru_cache, partial

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from botorch_stable._tensors import in_chunks, jittered_cholesky, log_mean, normal_draws
from botorch_stable.gp.output import Output
from botorch_stable.gp.process import Process
from botorch_stable.gp.reader.reading import Selection
from botorch_stable.stability.criterion import BoundedChange
from botorch_stable.stability.offsets import critical_offsets, design_for
from botorch_stable.stability.region import Region
from botorch_stable.stability.requirement import Checks, Requirement
from botorch_stable.stability.score import ModelRequirement, ModelScore, StabilityScore
from botorch_stable.stability.smoothing import log_fraction_positive
from botorch_stable.stability.spec import StabilitySpec
from botorch_stable.stability.verdict import Assessor

_DRAWS = 128
_MOST_CHANCES = 10
# Relative to the variance of each increment. It adds 1% of noise to them, and keeps the
# Cholesky factor of their nearly singular covariance smooth in x.
_JITTER = 1e-4
# In units of max_change: keeps the log of a worst change of zero finite.
_SHIFT = 0.05
# The offsets find a worst change to about this fraction: a sharper cliff only slows L-BFGS-B.
_BLUR = 2e-3


class VariationScore(ModelScore):
    """The posterior probability that ``|f(x + delta) - f(x)| <= max_change`` across the region.

    The increments ``f(x + delta_j) - f(x)`` are jointly Gaussian. The score takes fixed
    quasi-random draws of them, along each input and where the posterior mean moves most, and
    smoothly counts the draws that stay within ``max_change``. It is made to be optimised: for a
    verdict on a point, use ``assess``, which searches the whole region.

    Args:
        model: A fitted model with a joint Gaussian posterior.
        spec: The tolerance.
        output_index: Which output must be stable, if the model has several.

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
        cls._as_requirement = ModelScore._as_requirement  # type: ignore[method-assign]

    def _as_requirement(self, dtype: torch.dtype) -> Requirement:
        return ChangeRequirement(self, dtype)

    def _log_prob(self, output: Output, region: Region, X: Tensor) -> Tensor:
        criterion = BoundedChange.of(self.spec)
        design = design_for(output, region, criterion.signs)
        m = len(design) + 5
        logs = [
            in_chunks(
                partial(_log_prob, p, region, criterion, design), X, m * max(p.size, _DRAWS, m)
            )
            for p in output.members
        ]
        return log_mean(logs)


class ChangeRequirement(ModelRequirement):
    """A bounded change: ``VariationScore`` is its fast score, and ``assess`` its verdict."""

    is_searched = True

    def __init__(self, score: VariationScore, dtype: torch.dtype) -> None:
        super().__init__(score, dtype)
        self._assessor = Assessor(score.model, score.spec, score.output_index)

    def probability(self, x: Tensor, needed: float = 0.0, *, quick: bool = False) -> float:
        """Search the whole region of ``x`` for each draw's worst change."""
        return self._assessor.probability(x, needed, quick=quick)

    def obstacle(self, x: Tensor) -> str:
        """Give the reason of the verdict."""
        return self._assessor.verdict(x, self._assessor.draws(x, quick=True)).reason

    def tightened(self, fraction: float) -> VariationScore:
        """Return the score for a fraction of ``max_change``."""
        score = self.score
        spec = dataclasses.replace(score.spec, max_change=fraction * score.spec.max_change)
        return VariationScore(score.model, spec, output_index=score.output_index)

    def for_exploring(self) -> StabilityScore:
        """Count several chances where the model knows little."""
        return _SeveralChances(self.score, self._output.for_gains.members[0])

    def checks(self, x: Tensor) -> Checks:
        """Offer the worst offset and the opposite one, and then the rest of the region."""
        draws, region = self._assessor.draws(x, quick=True), self.region
        offset = self._assessor.verdict(x, draws).worst_offset
        rest = region.around(x, draws[0].least_known())
        # With one input, the first two are the whole boundary.
        return Checks(
            region,
            torch.stack([x + offset, x - offset]),
            rest if len(region.free) > 1 else rest[:0],
        )


class _SeveralChances(StabilityScore):
    """The probability that any of the points which an evaluation would reveal is stable.

    On unexplored, rough ground each point is unlikely to be stable, as its slope is unknown, though
    a flat top may well be near. Rating the point alone would keep a search off such ground. The
    count of chances grows with the variance, in units of ``max_change``.
    """

    def __init__(self, score: ModelScore, process: Process) -> None:
        super().__init__()
        self.score, self._process = score, process

    def log_prob(self, X: Tensor) -> Tensor:
        variance = self._process.marginal(X.double().flatten(0, -2))[1].view(X.shape[:-1])
        count = (1 + variance / self.score.spec.max_change**2).clamp_max(_MOST_CHANCES).to(X)
        log_prob = self.score.log_prob(X)
        # The odds are multiplied by the count.
        return log_prob + count.log() - ((count - 1) * log_prob.exp()).log1p()


def _log_prob(
    process: Process, region: Region, criterion: BoundedChange, design: Tensor, X: Tensor
) -> Tensor:
    worst = _worst_changes(process, region, criterion, design, X) / criterion.limit + _SHIFT
    # A worst change is positive and skewed, so it is smoothed on a log scale.
    variance, mean = torch.var_mean(worst, -1, keepdim=True)
    return log_fraction_positive(
        math.log1p(_SHIFT) - worst.log(), (variance / (mean * mean) + _BLUR**2).sqrt()
    )


def _worst_changes(
    process: Process, region: Region, criterion: BoundedChange, design: Tensor, X: Tensor
) -> Tensor:
    """Map ``N x d`` points to the ``N x S`` worst changes of the posterior draws."""
    U = critical_offsets(process, region, design, X)
    changes = _draw_changes(process, region.around(X, U), X)
    # Selecting first spares the backward pass every entry but the largest.
    largest = criterion.counted(changes.detach()).max(-2, keepdim=True).indices
    worst = criterion.counted(changes.gather(-2, largest).squeeze(-2))
    if len(region.free) >= 3 + region.is_box:  # Too few offsets to follow an uncertain slope.
        extrapolated = _along_own_slope(region, criterion, changes)
        # Where the mean shows that the extrapolation overshoots, take that much off.
        excess = extrapolated - worst
        worst = worst + (excess - excess[:, :1].relu()).relu()
    return worst[:, 1:].relu()


def _draw_changes(process: Process, points: Tensor, X: Tensor) -> Tensor:
    """Return the ``N x m x (1 + S)`` changes from ``X`` to its ``points``: the mean, then draws."""
    m = points.shape[-2]
    # A link also needs the level at X, which then comes last.
    mean, covariance = process.increments(X, points, with_level=process.link is not None)
    factor = jittered_cholesky(covariance, process.rounding, _JITTER)
    g = torch.baddbmm(mean.unsqueeze(-1), factor, _normals(*mean.shape, X.device))
    if process.link is None:
        return g
    return process.link(g[:, :m] + g[:, m:]) - process.link(g[:, m:])


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _normals(count: int, m: int, device: torch.device) -> Tensor:
    """Return the same ``m x (1 + S)`` normals for ``count`` points. Zeros stand for the mean."""
    return pad(normal_draws(_DRAWS, m, device), (1, 0)).expand(count, -1, -1)


def _along_own_slope(region: Region, criterion: BoundedChange, changes: Tensor) -> Tensor:
    """Extrapolate each draw from its changes along the axes to the offset its slope points at.

    Along input ``i`` a draw is about ``odd_i u + even_i u^2``.
    """
    k = len(region.free)
    above, below, _ = changes.split([k, k, changes.shape[-2] - 2 * k], -2)
    odd, even = above - below, above + below
    if region.is_box:
        linear, quadratic = odd.abs().sum(-2), even.sum(-2)
    else:
        square = odd * odd
        total = square.sum(-2) + 1e-100
        linear, quadratic = total.sqrt(), (square * even).sum(-2) / total
    return (linear + criterion.counted(quadratic)) / 2
