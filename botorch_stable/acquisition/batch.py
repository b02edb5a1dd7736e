"""Expected improvement in stable gain for a joint batch."""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from botorch_stable._tensors import in_chunks, jittered_cholesky, log_mean, normal_draws
from botorch_stable.acquisition.base import ScalarAcquisition
from botorch_stable.acquisition.baseline import Baseline, IncumbentBaseline
from botorch_stable.gp.process import Process

_DRAWS = 512
# The width of the tail below a gain of zero, in units of the objective's scale, as in qLogEI.
TAIL = 1e-6
# The width of the smoothed "is better than", in posterior standard deviations.
TIE = 1e-2


class qLogEISG(ScalarAcquisition):
    """The log of the expected improvement in stable gain from ``q`` points together.

    In each joint draw, a point earns its gain if it is stable and no better point of the batch
    is. Points share their stability as far as their values are correlated, so repeating a point
    earns nothing. Pending points join every batch. The arguments are those of ``LogEISG``.

    Example:
        >>> acquisition = qLogEISG(model, StabilitySpec(max_change=0.2, radius=0.05))
        >>> acquisition(torch.rand(5, 3, 1)).shape
        torch.Size([5])
    """

    _log = True

    def _value(self, baseline: IncumbentBaseline, X: Tensor) -> Tensor:
        scored = with_scores(baseline, X)
        q = scored.shape[-2]
        logs = [
            in_chunks(partial(_log_gain, baseline, p), scored, q * max(q * _DRAWS, p.size))
            for p in baseline.output.members
        ]
        return log_mean(logs)


def _log_gain(baseline: IncumbentBaseline, process: Process, scored: Tensor) -> Tensor:
    """Map ``N x q x (d + 1)`` points and log scores to ``N`` values, for one member."""
    X, log_stable = scored[..., :-1], scored[..., -1]
    g, shared = joint_draws(process, X, normal_draws(_DRAWS, X.shape[-2], X.device))
    value = baseline.goal.objective(process.output(g))  # N x q x S

    incumbents, width = baseline.incumbents, TAIL * baseline.scale
    tail = 0.1 * width / (1 + ((value - incumbents.values[0]) / width).square())
    log_gain = (incumbents.gain(value) + tail).log() + log_stable.unsqueeze(-1)

    rival_stable = stable_given(log_stable, shared)
    rival_stable = rival_stable * (1 - torch.eye(X.shape[-2], dtype=X.dtype, device=X.device))
    spread = value.var(-1)
    tie = TIE * (spread[:, :, None] + spread[:, None, :]).sqrt().unsqueeze(-1)
    rival_better = torch.sigmoid((value[:, None, :] - value[:, :, None]) / tie)
    log_unbeaten = torch.log1p(-(1 - 1e-12) * rival_stable.unsqueeze(-1) * rival_better).sum(-2)
    return (log_gain + log_unbeaten).logsumexp((-1, -2)) - math.log(_DRAWS)


def joint_draws(process: Process, X: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
    """Map ``N x q x d`` points to ``N x q x S`` draws, and ``N x q x q`` squared correlations."""
    mean, covariance = process.joint(X)
    variance = covariance.diagonal(dim1=-1, dim2=-2).clamp_min(process.rounding)
    factor = jittered_cholesky(covariance, process.rounding, share=1e-9)
    shared = covariance.square() / (variance[:, :, None] * variance[:, None, :])
    return mean.unsqueeze(-1) + factor @ normals, shared.clamp_max(1)


def stable_given(log_stable: Tensor, shared: Tensor) -> Tensor:
    """Return at ``[n, j, l]`` the probability that point ``l`` is stable, given that ``j`` is."""
    if_same = (log_stable[:, None, :] - log_stable[:, :, None]).clamp_max(0).exp()
    return torch.lerp(log_stable[:, None, :].exp().expand_as(shared), if_same, shared)


def with_scores(baseline: Baseline, X: Tensor) -> Tensor:
    """Add the pending points to each batch, and the log scores as a last column, for chunking."""
    X = torch.cat([X, baseline.X_pending.to(X).expand(len(X), -1, -1)], -2)
    return torch.cat([X.double(), baseline.score.log_prob(X).unsqueeze(-1)], -1)
