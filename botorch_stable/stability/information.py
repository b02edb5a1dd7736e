"""How much an evaluation would teach about whether a point holds."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_stable.gp.output import Output
from botorch_stable.gp.pending import Pending
from botorch_stable.gp.process import Process
from botorch_stable.stability.criterion import BoundedChange
from botorch_stable.stability.designs import sparse_design
from botorch_stable.stability.offsets import critical_offsets
from botorch_stable.stability.region import Region
from botorch_stable.stability.requirement import Probe


def variance_probe(
    output: Output, region: Region, criterion: BoundedChange, x: Tensor, X_pending: Tensor
) -> Probe:
    """Rate evaluations by the undecided variance around ``x`` that they remove."""
    noise = 0.0 if output.observations is None else output.observations.typical_noise
    members = [
        _VarianceReduction(process, region, criterion, x, X_pending, noise)
        for process in output.members
    ]
    return Probe(lambda X: torch.stack([m.share(X) for m in members]).mean(0), members[0].points)


class _VarianceReduction:
    """How much one noisy evaluation reduces the variance of the increments around a target.

    An increment counts as far as it is undecided: by the Gaussian density at ``max_change``.
    """

    def __init__(
        self,
        process: Process,
        region: Region,
        criterion: BoundedChange,
        target: Tensor,
        X_pending: Tensor,
        noise: float,
    ) -> None:
        self._process, self._noise = process, noise + process.rounding
        design = sparse_design(len(region.free), region.is_box, target.device)
        around = region.around(target, critical_offsets(process, region, design, target[None])[0])
        self.points = torch.cat([target[None], around])
        mean, covariance = process.joint(self.points)
        variance = covariance.diagonal()[1:] - 2 * covariance[0, 1:] + covariance[0, 0]
        variance = variance.clamp_min(process.rounding)
        change = process.output(mean[1:]) - process.output(mean[0])
        sigma = process.output(mean[1:] + variance.sqrt()) - process.output(mean[1:])
        z = (criterion.limit - criterion.counted(change)) / sigma
        self._weights = (-z.square() / 2).softmax(0) / variance
        self._covariance = process.covariance_with(self.points)
        self._pending = Pending(process, X_pending, noise) if len(X_pending) else None
        if self._pending is not None:
            self._explained = self._pending.explained(self.points)

    def share(self, X: Tensor) -> Tensor:
        """Map ``N x d`` probes to the weighted share of the variance that each removes."""
        covariance, variance = self._covariance(X), self._process.marginal(X)[1]
        if self._pending is not None:
            explained = self._pending.explained(X)
            covariance = covariance - explained @ self._explained.T
            variance = (variance - explained.square().sum(-1)).clamp_min(0)
        with_increments = covariance[:, 1:] - covariance[:, :1]
        return with_increments.square() @ self._weights / (variance + self._noise)
