"""The requirement that a region stays clear of a jump, or of where runs fail."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.special import log_ndtr

from botorch_stable._tensors import in_chunks
from botorch_stable.gp.pending import Pending
from botorch_stable.gp.process import Process
from botorch_stable.stability.criterion import Positive
from botorch_stable.stability.designs import sparse_design
from botorch_stable.stability.offsets import critical_offsets
from botorch_stable.stability.region import Region
from botorch_stable.stability.requirement import Checks, Probe, Requirement
from botorch_stable.stability.score import StabilityScore
from botorch_stable.stability.search import RegionDraws

_DRAWS, _QUICK_DRAWS = 1024, 256
# In deviations: how sharply the fast score picks the offset that is nearest to the boundary.
_SOFTNESS = 0.05

JUMP = (
    "The output spikes or jumps near this point, and the tolerance region may reach that far: "
    "evaluate the edge of the region, or move away."
)
FAILURES = (
    "Evaluations fail near this point, and the tolerance region may reach where they do: "
    "evaluate the edge of the region, or move away."
)


class Clearance(StabilityScore):
    """The probability that a latent process keeps one sign across a region.

    Args:
        boundary: The process.
        region: The drift, or ``None`` for the point alone.
        either_side: Whether both signs will do, as beside a jump. Otherwise it must be positive.
        margin: In deviations, taken off for safety.
    """

    def __init__(
        self, boundary: Process, region: Region | None, *, either_side: bool, margin: float = 0.0
    ) -> None:
        super().__init__()
        self.boundary, self.region = boundary, region
        self.either_side, self._margin = either_side, margin

    def log_prob(self, X: Tensor) -> Tensor:
        """Map ``... x d`` points to the logs of the probability at their least safe offsets."""

        def rows(x: Tensor) -> Tensor:
            nearest = -_SOFTNESS * (-self.margins(self.points(x)) / _SOFTNESS).logsumexp(-1)
            return log_ndtr(nearest - self._margin)

        flat = X.reshape(-1, X.shape[-1]).double()
        if not len(flat):
            return X.new_zeros(X.shape[:-1])
        entries = (2 * X.shape[-1] + 32) * self.boundary.size
        return in_chunks(rows, flat, entries).reshape(X.shape[:-1]).to(X.dtype)

    def points(self, X: Tensor) -> Tensor:
        """Map ``N x d`` points to ``N x m x d``: each, and then a few in its region."""
        if (region := self.region) is None:
            return X.unsqueeze(-2)
        design = sparse_design(len(region.free), region.is_box, X.device)
        around = region.around(X, critical_offsets(self.boundary, region, design, X))
        return torch.cat([X.unsqueeze(-2), around], -2)

    def margins(self, points: Tensor) -> Tensor:
        """Return how many deviations each of ``N x m x d`` points is on the right side."""
        mean, variance = self.boundary.marginal(points.flatten(0, -2))
        z = (mean / variance.sqrt()).view(points.shape[:-1])
        return z * z[:, :1].sign() if self.either_side else z

    def _as_requirement(self, dtype: torch.dtype) -> Requirement:
        return ClearanceRequirement(self, dtype)


class ClearanceRequirement(Requirement):
    """Its verdict searches the region, and its probes close in on the boundary."""

    score: Clearance
    is_hazard = True

    def __init__(self, score: Clearance, dtype: torch.dtype) -> None:
        super().__init__(score, dtype)
        self.region, self.is_searched = score.region, score.region is not None

    def probability(self, x: Tensor, needed: float = 0.0, *, quick: bool = False) -> float:
        """Count the draws that keep their sign across the whole region."""
        fast = math.exp(self.fast_log_prob(x))
        if self.region is None or not needed <= fast < 1 - 1e-6:
            return fast
        boundary = self.score.boundary
        side = -1 if self.score.either_side and boundary.marginal(x[None])[0] < 0 else 1
        count = _QUICK_DRAWS if quick else _DRAWS
        draws = RegionDraws(boundary, self.region, Positive.times(side), x, count)
        return float((draws.worst(up_to=0) <= 0).double().mean())

    def tightened(self, fraction: float) -> Clearance:
        """Return the score with a margin: up to two deviations, at a half."""
        score, margin = self.score, 4 * (1 - fraction)
        return Clearance(score.boundary, score.region, either_side=score.either_side, margin=margin)

    def probe(self, x: Tensor, X_pending: Tensor) -> Probe:
        """Rate evaluations by what their side would tell of the offset that is least safe.

        The sign of a Gaussian that is ``z`` deviations from zero explains a share
        ``phi(z)^2 / (Phi(z) Phi(-z))`` of its variance.
        """
        boundary, worst = self.score.boundary, self._least_safe(x)[:1]
        with_worst, doubt = boundary.covariance_with(worst), boundary.marginal(worst)[1]
        pending = Pending(boundary, X_pending) if len(X_pending) else None

        def share(X: Tensor) -> Tensor:
            (mean, variance), covariance = boundary.marginal(X), with_worst(X)[:, 0]
            z = mean / variance.sqrt()
            explained = (-z.square() - log_ndtr(z) - log_ndtr(-z)).exp() / (2 * math.pi)
            if pending is not None:
                covariance = covariance - pending.explained(X) @ pending.explained(worst)[0]
            return explained * covariance.square() / (variance * doubt)

        return Probe(share, torch.cat([worst, x + 1.5 * (worst - x)]))

    def checks(self, x: Tensor) -> Checks | None:
        """Offer the offset that is least safe, and then the others that are in any doubt."""
        if self.region is None:
            return None
        points = self._least_safe(x, below=3.5)
        return Checks(self.region, points[:1], points[1:])

    def obstacle(self, x: Tensor) -> str:
        """Name the jump, or the failures."""
        return JUMP if self.score.either_side else FAILURES

    def log_measurable(self, X: Tensor) -> Tensor | float:
        """Return the log of the probability that evaluations do not fail."""
        return 0.0 if self.score.either_side else log_ndtr(self.score.margins(X[:, None])[:, 0])

    def _least_safe(self, x: Tensor, below: float = math.inf) -> Tensor:
        points = self.score.points(x[None])
        margins, order = self.score.margins(points)[0].sort()
        return points[0, order[margins < below]]
