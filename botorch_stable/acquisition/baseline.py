"""What an acquisition measures its gains against."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_stable._tensors import in_chunks, log_mean
from botorch_stable.acquisition.goal import Goal, is_lost
from botorch_stable.acquisition.incumbents import Incumbents
from botorch_stable.gp.output import output_moments
from botorch_stable.gp.pending import Pending
from botorch_stable.stability.score import ProductScore, StabilityScore

# A point's value counts as known when its mean alone earns this share of its expected gain.
KNOWN = 0.5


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


class Baseline:
    """All that an acquisition derives from the data and the pending points, computed once."""

    def __init__(
        self,
        goal: Goal,
        X: Tensor | None,
        lower_bound: float | None,
        X_pending: Tensor | None,
        *,
        linked: bool = False,
        score: StabilityScore | None = None,
    ) -> None:
        self._linked = linked
        if score is None:  # A requirement's own score need not look for changes in the model.
            first, *others = (requirement.score for requirement in goal.requirements())
            score = ProductScore(first, *others) if others else first
        self.goal, self.output, self.score = goal, goal.output, score
        output = self.output
        self.X = output.train_X if X is None else output.rows(X, "X_baseline")
        if len(self.X) == 0:
            raise ValueError("X_baseline is empty. Leave it out to use the training inputs.")
        self.X_pending = self.X[:0]
        if X_pending is not None and X_pending.numel():
            self.X_pending = output.rows(X_pending, "X_pending")
        self.values = goal.values(self.X)
        # Entries of memory that one candidate takes, in the model or against the incumbents.
        self.size = max(output.members[0].size, len(self.X) + len(self.X_pending))
        if lower_bound is None:
            lower_bound = goal.floor(self.X, is_lost=is_lost(self.score, self.X.to(output.dtype)))
        self.lower_bound = lower_bound
        self._pending = [Pending(p, self.X_pending) for p in output.members if len(self.X_pending)]

    @cached_property
    def scale(self) -> float:
        """The typical size of differences in the objective."""
        return self.goal.scale()

    @cached_property
    def incumbents(self) -> Incumbents:
        """The best stable value among the baseline."""
        return self._incumbents(self.X, self.values)

    @cached_property
    def believed_incumbents(self) -> Incumbents:
        """The same, if the pending points come in at their posterior means."""
        if not len(self.X_pending):
            return self.incumbents
        X = torch.cat([self.X, self.X_pending])
        return self._incumbents(X, self.goal.values(X))

    def forecast(self, X: Tensor) -> Forecast:
        """Map ``N x d`` points to their forecasts, ``members x N``."""

        def rows(x: Tensor) -> Tensor:
            return torch.stack([torch.stack(parts, -1) for parts in self.member_forecasts(x)], -2)

        return Forecast(*in_chunks(rows, X, self.size).permute(2, 1, 0))

    def member_forecasts(self, X: Tensor) -> Iterator[Forecast]:
        """Yield the forecast of each member in turn, for one chunk of points."""
        objective = self.goal.objective
        for process, pending in zip_longest(self.output.members, self._pending):
            mean, variance = process.marginal(X)
            if pending is None:
                novelty = torch.ones_like(mean)
            else:
                novelty = (1 - pending.explained(X).square().sum(-1) / variance).clamp_min(1e-9)
            mean, variance = output_moments(process, mean, variance)
            sigma = abs(objective.weight) * (variance * novelty).sqrt()
            yield Forecast(objective(mean), sigma, novelty)

    def log_gain(self, X: Tensor) -> Tensor:
        """Map a chunk of ``N x d`` points to the logs of their expected gains, if they hold."""
        # Which observation is the best stable one is uncertain, so average EI over all of them.
        incumbents, logs = self.believed_incumbents, []
        for mean, sigma, novelty in self.member_forecasts(X):
            logs.append(incumbents.log_expected_gain(mean, sigma) + novelty.log())
        return log_mean(logs)

    def is_known(self, x: Tensor) -> bool:
        """Tell whether the mean at ``x`` alone earns most of its expected gain."""
        mean, sigma, _ = self.forecast(x[None])
        incumbents = self.believed_incumbents
        expected = incumbents.log_expected_gain(mean, sigma).exp().mean()
        return bool(incumbents.gain(mean).mean() > KNOWN * expected)

    def log_discount(self, X: Tensor) -> Tensor | float:
        """Return the log of augmented EI's factor, ``1 - noise / sqrt(noise^2 + sigma^2)``."""
        data, process = self.output.observations, self.output.members[0]
        if data is None:
            return 0.0
        ratio = process.marginal(X)[1] / (data.typical_noise + process.rounding)
        return (-torch.expm1(-ratio.log1p() / 2)).log()

    def log_sigma(self, X: Tensor) -> Tensor:
        """Map ``N x d`` points to the logs of the deviations that will remain."""
        return self.forecast(X).sigma.mean(0).log()

    def leaders(self) -> Tensor:
        """Return the first point of the baseline, and the likeliest to be the best stable one."""
        weights = self.incumbents.log_weights
        likeliest = self.incumbents.values[weights.topk(min(len(weights), 3)).indices]
        return self.X[[0, *(self.values[:, None] - likeliest).abs().argmin(0).tolist()]]

    def _incumbents(self, X: Tensor, values: Tensor) -> Incumbents:
        with torch.inference_mode(False), torch.no_grad():
            X = X.to(self.output.dtype)
            return Incumbents.of(self.score, X, values, self.lower_bound, linked=self._linked)
