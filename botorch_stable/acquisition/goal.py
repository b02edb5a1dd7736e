"""What the user is after: an objective, and the requirements that a point must meet."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from torch import Tensor, nn

from botorch_stable._tensors import is_among, merged
from botorch_stable.acquisition.constraints import Constraints, Feasibility
from botorch_stable.acquisition.objective import Objective
from botorch_stable.fitting.failures import failure_zone
from botorch_stable.gp.output import Output
from botorch_stable.gp.reader import extends, read
from botorch_stable.stability import hazards
from botorch_stable.stability.region import Region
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
            self._largest_scale = _TOLERANCES * stability.max_change
            stability = VariationScore(model, stability, output_index=self.objective.selection)
        if not isinstance(stability, StabilityScore):
            raise TypeError(
                f"Expected a StabilitySpec or a StabilityScore, not {type(stability).__name__}."
            )
        self.stability = stability
        self.feasibility = Feasibility(model, constraints) if constraints else None
        if any(extends(model, other) for other in self.models()[1:]):
            raise ValueError(
                "The score was built on an earlier model, which lacks the newest observations. "
                "Build the score on this model, or pass the StabilitySpec instead."
            )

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
        return reduce(merged, (part.X_failed for part in self._parts()), self._X_failed)

    @property
    def score(self) -> StabilityScore:
        """The probability that a point is stable, feasible, and clear of jumps and failures."""
        others = [*self.hazards(), *([] if self.feasibility is None else [self.feasibility])]
        return ProductScore(*factors(self.stability), *others) if others else self.stability

    def requirements(self) -> list[Requirement]:
        """List the factors of ``score``, each with its verdict and probe."""
        return requirements_of(self.score, self.output.dtype)

    def hazards(self) -> list[StabilityScore]:
        """List what the data require of each tolerance region, and of a constrained point."""
        scores, regions = [], []
        for factor in factors(self.stability):
            if isinstance(factor, ModelScore):
                reading = read(factor.model)
                regions.append(Region.of(factor.spec, reading.output(factor.output_index)))
                for part in reading.parts(factor.output_index):
                    scores += hazards.of_output(part, regions[-1])
        for index in () if self.feasibility is None else self.feasibility.outputs:
            scores += hazards.of_output(read(self.model).any_output(index), None)
        if len(failed := self.X_failed):
            good = self.raw_output.X_measured
            for part in self._parts():  # A run is good only if it gave every output that counts.
                good = good[is_among(good, part.X_measured) | ~is_among(good, part.X_failed)]
            zone = failure_zone(self.raw_output, good, failed)
            for region in dict.fromkeys(regions) or [None]:
                scores += hazards.of_failures(zone, good, region)
        return scores

    def _parts(self) -> list[Output]:
        """List the outputs that the objective and the constraints read."""
        reading, indices = read(self.model), self.feasibility.outputs if self.feasibility else []
        return [*reading.parts(self.objective.selection), *map(reading.any_output, indices)]

    def models(self) -> list[nn.Module]:
        """List the objective's model, and then any others that the scores use."""
        used = [self.model, *(getattr(score, "model", None) for score in factors(self.stability))]
        return [model for model in dict.fromkeys(used) if isinstance(model, nn.Module)]

    def values(self, X: Tensor) -> Tensor:
        """Map ``N x d`` points to the posterior mean of the objective, as maximised."""
        return self.objective(self.output.moments(X)[0])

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
