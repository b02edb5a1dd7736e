"""The interface of a stability score, and products of scores."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from botorch_stable._tensors import check_points
from botorch_stable.gp.output import Output
from botorch_stable.gp.reader import read
from botorch_stable.gp.reader.reading import Selection
from botorch_stable.stability.criterion import Demand, demands_of, objective_of
from botorch_stable.stability.information import variance_probe
from botorch_stable.stability.region import Region
from botorch_stable.stability.requirement import Probe, Requirement
from botorch_stable.stability.spec import StabilitySpec, check_spec


class StabilityScore(nn.Module):
    """The probability that a point is stable: deterministic, and differentiable in the point.

    A subclass defines ``log_prob``, or ``forward`` if its probabilities never underflow.
    ``a * b`` requires both scores to hold, and treats them as independent.

    Example:
        >>> class StayLeft(StabilityScore):
        ...     def log_prob(self, X):
        ...         return torch.nn.functional.logsigmoid(50 * (0.5 - X[..., 0]))
        >>> (StayLeft() * StayLeft())(torch.tensor([[0.5]]))
        tensor([0.2500])
    """

    _has_limits = False

    def __init__(self) -> None:
        kind = type(self)
        if kind.log_prob is StabilityScore.log_prob and kind.forward is StabilityScore.forward:
            raise TypeError(
                f"{kind.__name__} is abstract: define log_prob or forward in a subclass."
            )
        super().__init__()

    def forward(self, X: Tensor) -> Tensor:
        """Map ``... x d`` points to ``...`` probabilities."""
        return self.log_prob(X).exp()

    def log_prob(self, X: Tensor) -> Tensor:
        """Map ``... x d`` points to the finite logs of their probabilities."""
        probability = self(X)
        return probability.clamp_min(torch.finfo(probability.dtype).tiny).log()

    def __mul__(self, other: StabilityScore) -> StabilityScore:
        if not isinstance(other, StabilityScore):
            return NotImplemented
        return ProductScore(*factors(self), *factors(other))

    def _as_requirements(self, dtype: torch.dtype) -> list[Requirement]:
        """List its parts with their verdicts and probes, for a model that works in ``dtype``."""
        return [Requirement(self, dtype)]


class ProductScore(StabilityScore):
    """The probability that several independent requirements all hold."""

    def __init__(self, *scores: StabilityScore) -> None:
        super().__init__()
        self.scores = nn.ModuleList(scores)
        self._has_limits = any(score._has_limits for score in scores)

    def log_prob(self, X: Tensor) -> Tensor:
        """Add the logs of the factors."""
        first, *others = (score.log_prob(X) for score in factors(self))
        return sum(others, first)


def factors(score: StabilityScore) -> list[StabilityScore]:
    """List the scores that a score is the product of."""
    if isinstance(score, ProductScore):
        return [factor for factor in score.scores if isinstance(factor, StabilityScore)]
    return [score]


def requirements_of(score: StabilityScore, dtype: torch.dtype) -> list[Requirement]:
    """List the requirements of every factor, on the models as they are now."""
    return [part for factor in factors(score) for part in factor._as_requirements(dtype)]


def checked_log_prob(function: Callable[[Tensor], Tensor], X: Tensor, output: Output) -> Tensor:
    """Apply a function of float64 ``N x d`` points to a user's ``... x d`` ones."""
    check_points(X, output.dim)
    dtype = X.dtype if X.is_floating_point() else output.dtype
    if X.numel() == 0:
        return X.new_zeros(X.shape[:-1], dtype=dtype)
    return function(X.reshape(-1, output.dim).double()).reshape(X.shape[:-1]).to(dtype)


class ModelScore(StabilityScore):
    """A score of a model under a spec. It follows the model through refits and moves."""

    def __init__(self, model: nn.Module, spec: StabilitySpec, output_index: Selection) -> None:
        super().__init__()
        check_spec(spec)
        self.model, self.spec, self.output_index = model, spec, output_index
        self._has_limits = bool(spec.limits)
        self._read()

    def log_prob(self, X: Tensor) -> Tensor:
        """Map ``... x d`` points to the finite logs of their probabilities."""
        demands, region = self._read()
        return checked_log_prob(partial(self._log_prob, demands, region), X, demands[0].output)

    def _as_requirements(self, dtype: torch.dtype) -> list[Requirement]:
        return [ModelRequirement(self, dtype, *self._read())]

    def _read(self) -> tuple[list[Demand], Region]:
        reading = read(self.model)
        reading.output(objective_of(self.spec, reading, self.output_index))
        demands = demands_of(self.spec, reading, self.output_index)
        first, *_ = (Region.of(self.spec, demand.output) for demand in demands)
        return demands, first

    def _log_prob(self, demands: list[Demand], region: Region, X: Tensor) -> Tensor:
        """Map checked float64 ``N x d`` points to ``N`` log probabilities."""
        raise NotImplementedError


class ModelRequirement(Requirement):
    """Demands on outputs, which evaluations around a point can settle."""

    region: Region

    def __init__(
        self, score: StabilityScore, dtype: torch.dtype, demands: list[Demand], region: Region
    ) -> None:
        super().__init__(score, dtype)
        self._demands, self.region = demands, region
        self.name = " and ".join(f"the {c.name(d.output)}" for d in demands for c in d.criteria)

    def probe(self, x: Tensor, X_pending: Tensor) -> Probe:
        """Aim at the values and changes that are least decided."""
        return variance_probe(self._demands, self.region, x, X_pending)
