"""What the acquisitions in stable gain have in common."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import zip_longest
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_stable._tensors import check_points, in_chunks
from botorch_stable.acquisition.constraints import Constraints
from botorch_stable.acquisition.goal import Goal, is_lost
from botorch_stable.acquisition.incumbents import Incumbents
from botorch_stable.gp.output import output_moments
from botorch_stable.gp.pending import Pending
from botorch_stable.gp.reader import Reading, read
from botorch_stable.stability.score import StabilityScore
from botorch_stable.stability.spec import StabilitySpec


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
        self.goal, self.output, self.score = (
            goal,
            goal.output,
            goal.score if score is None else score,
        )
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

    def _incumbents(self, X: Tensor, values: Tensor) -> Incumbents:
        with torch.inference_mode(False), torch.no_grad():
            X = X.to(self.output.dtype)
            return Incumbents.of(self.score, X, values, self.lower_bound, linked=self._linked)


class StableAcquisition(AcquisitionFunction):
    """An acquisition that counts only gains at stable points. ``LogEISG`` has the arguments."""

    X_baseline: Tensor | None

    def __init__(
        self,
        model: Model,
        stability: StabilityScore | StabilitySpec,
        *,
        X_baseline: Tensor | None = None,
        lower_bound: float | None = None,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        constraints: Constraints | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model)
        if lower_bound is not None and not math.isfinite(lower_bound):
            raise ValueError(
                f"lower_bound is {lower_bound}. Give a finite number, or leave it out."
            )
        self._goal = Goal(model, stability, maximize, posterior_transform, constraints)
        self._lower_bound = None if lower_bound is None else float(lower_bound)
        self._cache: tuple[list[Reading], Tensor | None, Baseline] | None = None
        self.register_buffer("X_baseline", None)
        output = self._goal.output
        if X_baseline is not None:
            self.X_baseline = output.rows(X_baseline, "X_baseline")
        self.set_X_pending(X_pending)
        self._baseline()

    @property
    def stability(self) -> StabilityScore:
        """The score in use."""
        return self._goal.stability

    def objective(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        """Map ``... x m`` outputs to the objective, as maximised. ``sample_around_best`` asks."""
        objective = self._goal.objective
        if isinstance(objective.selection, tuple):
            return objective(samples @ samples.new_tensor(objective.selection))
        return objective(samples[..., objective.selection or 0])

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": None}

    def _baseline(self) -> Baseline:
        """Return the baseline, derived anew if a model or the pending points have changed."""
        readings = [read(model) for model in self._goal.models()]
        if (
            self._cache is None
            or self._cache[0] != readings
            or self._cache[1] is not self.X_pending
        ):
            with torch.inference_mode(False), torch.no_grad():
                bound = self._lower_bound
                bound = None if bound is None else self._goal.rescaled(bound)
                baseline = Baseline(self._goal, self.X_baseline, bound, self.X_pending)
            self._cache = readings, self.X_pending, baseline
        return self._cache[2]

    def forward(self, X: Tensor) -> Tensor:
        """Map ``batch x q x d`` candidates to ``batch`` values."""
        baseline = self._baseline()
        check_points(X, baseline.output.dim)
        if X.ndim < 2:
            raise ValueError(f"X has shape {tuple(X.shape)}, but must be batch x q x d.")
        X = X.unsqueeze(0) if X.ndim == 2 else X
        return self._value(baseline, X.flatten(0, -3)).reshape(X.shape[:-2]).to(X.dtype)

    def _value(self, baseline: Baseline, X: Tensor) -> Tensor:
        """Map ``N x q x d`` candidates to ``N`` float64 values."""
        raise NotImplementedError


class PointAcquisition(StableAcquisition):
    """An acquisition of one point at a time."""

    def forward(self, X: Tensor) -> Tensor:
        """Map ``batch x 1 x d`` candidates to ``batch`` values.

        A plain ``q x d`` set of points is worth at least its best one, and gets that value.
        BoTorch's mixed optimisers ask for it, once they have built a batch point by point.
        """
        if isinstance(X, Tensor) and X.ndim == 2:
            return super().forward(X.unsqueeze(-2)).amax(0, keepdim=True)
        return super().forward(X)

    def _value(self, baseline: Baseline, X: Tensor) -> Tensor:
        if X.shape[-2] != 1:
            raise ValueError(
                f"{type(self).__name__} takes batch x 1 x d candidates, but q is {X.shape[-2]}. "
                "Pass sequential=True to optimize_acqf, or use qLogEISG."
            )
        return self._point_value(baseline, X.squeeze(-2))

    def _point_value(self, baseline: Baseline, X: Tensor) -> Tensor:
        """Map ``N x d`` candidates to ``N`` float64 values."""
        raise NotImplementedError
