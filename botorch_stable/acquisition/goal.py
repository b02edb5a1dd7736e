"""What the user is after: an objective, and the requirements that a point must meet."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from torch import Tensor, nn

from botorch_stable.acquisition.constraints import Constraints, Feasibility
from botorch_stable.acquisition.objective import Objective, selecting
from botorch_stable.gp.output import Output
from botorch_stable.gp.reader import extends, read
from botorch_stable.stability.criterion import objective_of
from botorch_stable.stability.hazards import Hazards
from botorch_stable.stability.requirement import Requirement
from botorch_stable.stability.score import (
    ModelScore,
    ProductScore,
    StabilityScore,
    factors,
    requirements_of,
)
from botorch_stable.stability.spec import StabilitySpec
from botorch_stable.stability.variation import VariationScore

# However widely the objective ranges, a gain the size of max_change is no trifle. So the scale
# that gains are compared with is at most this many times as large.
_TOLERANCES = 20
# In ranges of the observed values: how much worse than all of them a point that holds may be.
_DEPTH = 10


class Goal(nn.Module):
    """The arguments that the acquisitions, ``suggest`` and ``recommend`` share, interpreted once.

    Attributes:
        objective: What is maximised.
        stability: The user's score, or the default one for their spec.
        feasibility: The outcome constraints, if any.
        keywords: The other arguments, as an acquisition takes them.
    """

    def __init__(
        self,
        model: nn.Module,
        stability: StabilityScore | StabilitySpec,
        maximize: bool,
        posterior_transform: PosteriorTransform | None,
        constraints: Constraints | None,
        X_failed: Tensor | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(stability, StabilityScore | StabilitySpec):
            raise TypeError(
                f"Expected a StabilitySpec or a StabilityScore, not {type(stability).__name__}."
            )
        spec = stability.spec if isinstance(stability, ModelScore) else stability
        if posterior_transform is None and isinstance(spec, StabilitySpec) and spec._numbered:
            index = getattr(stability, "output_index", None)
            posterior_transform = selecting(index or 0, read(model).num_outputs)
        self.model = model
        self.keywords: dict[str, Any] = {
            "maximize": maximize,
            "posterior_transform": posterior_transform,
            "constraints": constraints,
        }
        self.objective = Objective.of(model, posterior_transform, maximize)
        self._X_failed = self.output.optional_rows(X_failed, "X_failed")
        self._largest_scale = math.inf
        if isinstance(stability, StabilitySpec):
            selection = self.objective.selection
            own = objective_of(stability, read(model), selection)
            self._largest_scale = _TOLERANCES * (stability._change_of(own, own) or math.inf)
            stability = VariationScore(model, stability, output_index=selection)
        self.stability = stability
        self.feasibility = Feasibility(model, constraints) if constraints else None
        if any(extends(model, other) for other in self.models()[1:]):
            raise ValueError(
                "The score was built on an earlier model, which lacks the newest observations. "
                "Build the score on this model, or pass the StabilitySpec instead."
            )

    @property
    def each(self) -> Sequence[Goal]:
        """A goal for each objective, of which this has one."""
        return [self]

    @property
    def raw_output(self) -> Output:
        """The output behind the objective, as the model is now."""
        return read(self.model).output(self.objective.selection)

    @property
    def output(self) -> Output:
        """The same, on the scale where gains are measured."""
        return self.raw_output.for_gains

    @property
    def X_failed(self) -> Tensor:
        """The points that gave no result: those given, and any others that the model knows of."""
        return self._hazards().X_failed

    @property
    def guarded(self) -> StabilityScore:
        """The probability that a point is stable, and clear of jumps and failures."""
        first, *others = self._hazards().scores()
        return ProductScore(first, *others) if others else first

    @property
    def score(self) -> StabilityScore:
        """The probability that it is feasible too."""
        return self.guarded if self.feasibility is None else self.guarded * self.feasibility

    def requirements(self) -> list[Requirement]:
        """List the parts of ``score``, each with its verdict and probe."""
        return requirements_of(self.score, self.output.dtype)

    def _hazards(self) -> Hazards:
        reading, indices = read(self.model), self.feasibility.outputs if self.feasibility else []
        parts = [part for goal in self.each for part in reading.parts(goal.objective.selection)]
        return Hazards(self.stability, parts, [*map(reading.any_output, indices)], self._X_failed)

    def models(self) -> list[nn.Module]:
        """List the objective's model, and then any others that the scores use."""
        used = [self.model, *(getattr(score, "model", None) for score in factors(self.stability))]
        return [model for model in dict.fromkeys(used) if isinstance(model, nn.Module)]

    def values(self, X: Tensor) -> Tensor:
        """Map ``N x d`` points to the posterior mean of the objective, as maximised."""
        return self.objective(self.output.moments(X)[0])

    def reported(self, X: Tensor) -> Tensor:
        """Return the same in the user's units and sign."""
        return self.objective.sign * self.objective(self.raw_output.moments(X)[0])

    def leading(self, X: Tensor) -> Tensor:
        """Return those of ``n x d`` points that would make the answer, if they all held."""
        return X[self.values(X).argmax()][None]

    def value_of(self, outcome: float) -> float:
        """Put an outcome of the objective's output on the scale of ``values``."""
        y, scale = torch.tensor(outcome, dtype=torch.float64), self.raw_output.gain_scale
        return float(self.objective(y if scale is None else scale.of(y)))

    def rescaled(self, value: float) -> float:
        """Put a raw value of the objective, as maximised, on the scale of ``values``."""
        if self.raw_output.gain_scale is None:
            return value
        objective = self.objective
        return self.value_of((objective.sign * value - objective.offset) / objective.weight)

    def scale(self) -> float:
        """Return the typical size of differences in the objective."""
        output = self.output
        with torch.no_grad():
            mean, variance = output.moments(output.train_X)
        spread = float(mean.var(correction=0) + variance.mean()) ** 0.5
        return abs(self.objective.weight) * min(spread, self._largest_scale)

    def floor(self, X: Tensor, *, is_lost: bool) -> float:
        """Return the value to beat if nothing holds: the lowest at ``n x d`` points, as a rule.

        If none of them meets its limits, every point that does may be worse. The floor is then so
        low that a search cares only for meeting them.
        """
        low, high = map(float, self.values(X).aminmax())
        return low - _DEPTH * (high - low + self.scale()) if is_lost else low


def is_lost(score: StabilityScore, X: Tensor) -> bool:
    """Tell whether a score has limits, and none of ``n x d`` points is likely to hold."""
    return score._has_limits and not any((score(block) > 0.5).any() for block in X.split(32))
