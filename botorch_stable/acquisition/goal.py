"""What the user is after: an objective, and the requirements that a point must meet."""

from __future__ import annotations

from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from torch import Tensor, nn

from botorch_stable._tensors import as_optional_rows, merged
from botorch_stable.acquisition.constraints import Constraints, Feasibility
from botorch_stable.acquisition.objective import Objective
from botorch_stable.gp.output import Output
from botorch_stable.gp.reader import extends, read
from botorch_stable.stability.requirement import Requirement
from botorch_stable.stability.score import StabilityScore, factors, requirements_of
from botorch_stable.stability.spec import StabilitySpec
from botorch_stable.stability.variation import VariationScore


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
        self._X_failed = as_optional_rows(X_failed, self.output.train_X, "X_failed")
        if isinstance(stability, StabilitySpec):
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
    def output(self) -> Output:
        """The output behind the objective, as the model is now."""
        return read(self.model).output(self.objective.selection)

    @property
    def X_failed(self) -> Tensor:
        """The points that gave no result: those given, and any others that the model knows of."""
        return merged(self._X_failed, self.output.X_failed)

    @property
    def score(self) -> StabilityScore:
        """The probability that a point is both stable and feasible."""
        return self.stability if self.feasibility is None else self.stability * self.feasibility

    def requirements(self) -> list[Requirement]:
        """List the factors of ``score``, each with its verdict and probe."""
        return requirements_of(self.score, self.output.dtype)

    def models(self) -> list[nn.Module]:
        """List the objective's model, and then any others that the scores use."""
        used = [self.model, *(getattr(score, "model", None) for score in factors(self.stability))]
        return [model for model in dict.fromkeys(used) if isinstance(model, nn.Module)]

    def values(self, X: Tensor) -> Tensor:
        """Map ``N x d`` points to the posterior mean of the objective, as maximised."""
        return self.objective(self.output.moments(X)[0])

    def scale(self) -> float:
        """Return the typical size of differences in the objective."""
        output = self.output
        with torch.no_grad():
            mean, variance = output.moments(output.train_X)
        return abs(self.objective.weight) * float(mean.var(correction=0) + variance.mean()) ** 0.5
