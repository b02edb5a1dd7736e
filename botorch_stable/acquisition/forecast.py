"""What one objective's posterior will be, once the pending points have come in."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import zip_longest
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_stable._tensors import in_chunks
from botorch_stable.acquisition.goal import Goal
from botorch_stable.gp.output import output_moments
from botorch_stable.gp.pending import Pending


class Forecast(NamedTuple):
    """The objective at some points, once the pending ones are in.

    Attributes:
        mean: Its mean.
        sigma: The deviation that will remain.
        novelty: The share of the variance that will remain.
    """

    mean: Tensor
    sigma: Tensor
    novelty: Tensor


class Forecaster:
    """Forecasts of one goal's objective, given ``p x d`` pending points.

    If they are ``learnable``, their deviations leave out the numerical error of an exact output.
    Otherwise a search would measure its best point again and again.

    Attributes:
        goal: That goal.
        output: Its output, on the scale of gains.
    """

    def __init__(self, goal: Goal, X_pending: Tensor, *, learnable: bool = False) -> None:
        self.goal, self.output = goal, goal.output
        self._error = self.output.numerical_error if learnable else 0.0
        self._pending = [Pending(p, X_pending) for p in self.output.members if len(X_pending)]

    def forecast(self, X: Tensor) -> Forecast:
        """Map ``N x d`` points to their forecasts, ``members x N``."""

        def rows(x: Tensor) -> Tensor:
            return torch.stack([torch.stack(parts, -1) for parts in self.member_forecasts(x)], -2)

        return Forecast(*in_chunks(rows, X, self.output.members[0].size).permute(2, 1, 0))

    def member_forecasts(self, X: Tensor) -> Iterator[Forecast]:
        """Yield the forecast of each member in turn, for one chunk of points."""
        objective = self.goal.objective
        for process, pending in zip_longest(self.output.members, self._pending):
            mean, variance = process.marginal(X)
            if pending is None:
                novelty = torch.ones_like(mean)
            else:
                novelty = (1 - pending.explained(X).square().sum(-1) / variance).clamp_min(1e-9)
            if self._error:
                variance = (variance - self._error).clamp_min(1e-6 * self._error)
            mean, variance = output_moments(process, mean, variance)
            sigma = abs(objective.weight) * (variance * novelty).sqrt()
            yield Forecast(objective(mean), sigma, novelty)

    def log_discount(self, X: Tensor) -> Tensor | float:
        """Return the log of augmented EI's factor, ``1 - noise / sqrt(noise^2 + sigma^2)``."""
        data, process = self.output.observations, self.output.members[0]
        if data is None or self._error:
            return 0.0
        ratio = process.marginal(X)[1] / (data.typical_noise + process.rounding)
        return (-torch.expm1(-ratio.log1p() / 2)).log()

    def log_sigma(self, X: Tensor) -> Tensor:
        """Map ``N x d`` points to the logs of the deviations that will remain."""
        return self.forecast(X).sigma.mean(0).log()
