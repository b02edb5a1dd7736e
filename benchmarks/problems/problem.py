"""What every benchmark's problem states, whichever method is run on it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Generator, Tensor

from benchmarks.referee import THOROUGH, Scan, excess
from botorch_stable import StabilitySpec, StableOptimizer

Function = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Problem:
    """A run succeeds if its answer is confident, truly holds, and reaches the goal.

    Attributes:
        function: Maps ``n x d`` points, in bounds or not, to ``n`` or ``n x m`` noiseless outcomes.
            The first is the objective. They are NaN where a run fails.
        budget: It counts every evaluation, the initial design included.
        optimum: The best value that holds, by brute force.
        noise: The deviation of a measurement: one for all the outputs, or one for each.
        observer: Makes a measurement whose error is of any other kind.
        options: Further keywords of ``StableOptimizer``.
        q: The size of a batch.
        scan: How the referee searches a hard radius.
        failing: Under a coverage, maps a point to the true share that fails: of its worst limit,
            if each has a share of its own.
    """

    function: Function
    bounds: Tensor
    spec: StabilitySpec
    budget: int
    goal: float
    optimum: float
    maximize: bool = True
    noise: float | Sequence[float] = 0.0
    observer: Callable[["Problem", Tensor, Generator], Tensor] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    q: int = 1
    scan: Scan = THOROUGH
    failing: Callable[[Tensor], float] | None = None

    @property
    def dim(self) -> int:
        return self.bounds.shape[-1]

    @property
    def allowed(self) -> float:
        """The share of production that may fail."""
        coverage = self.spec.coverage
        return 1 - (min(coverage.values()) if isinstance(coverage, Mapping) else coverage)

    @property
    def model_options(self) -> dict[str, Any]:
        """The options that ``fit_model`` takes too."""
        keys = "log_dims", "cat_dims", "discrete_dims", "exact_inputs"
        return {key: self.options[key] for key in keys if key in self.options}

    def optimizer(self, **keywords: Any) -> StableOptimizer:
        return StableOptimizer(
            self.bounds, self.spec, maximize=self.maximize, **self.options, **keywords
        )

    def truth(self, X: Tensor) -> Tensor:
        """Map ``... x d`` points to their ``... x m`` noiseless outcomes."""
        Y = self.function(X.double().reshape(-1, self.dim))
        return Y.reshape(*X.shape[:-1], Y.shape[1:].numel())

    def value(self, X: Tensor) -> Tensor:
        return self.truth(X)[..., 0]

    def observe(self, X: Tensor, generator: Generator) -> Tensor:
        """Measure ``n x d`` points, and return the ``n x m`` outcomes that a method sees."""
        if self.observer is not None:
            return self.observer(self, X.double(), generator)
        Y = self.truth(X)
        return Y + Y.new_tensor(self.noise) * normal(Y.shape, generator)

    def holds(self, X: Tensor, scan: Scan | None = None) -> Tensor:
        """Flag those of ``n x d`` points that truly meet the spec, and any other constraint."""
        if self.failing is not None:
            return torch.tensor([self.failing(x) <= self.allowed for x in X])
        holds = excess(self.truth, self.spec, X, scan or self.scan) <= 0
        for output, (_, upper) in self.options.get("constraints", {}).items():
            holds &= self.truth(X)[:, output] <= upper
        return holds

    def shortfall(self, value: float) -> float:
        """Return how far a value is behind the optimum."""
        return self.optimum - value if self.maximize else value - self.optimum


def box(*ranges: tuple[float, float]) -> Tensor:
    return torch.tensor(ranges, dtype=torch.float64).T.contiguous()


def cube(d: int, low: float = 0, high: float = 1) -> Tensor:
    return box(*[(low, high)] * d)


def normal(shape: Sequence[int], generator: Generator | None = None) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def uniform(shape: Sequence[int], generator: Generator | None = None) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64)


def at_most_zero(count: int) -> dict[int, tuple[None, float]]:
    """Return the limits of ``count`` constraints, in the columns after the objective."""
    return dict.fromkeys(range(1, count + 1), (None, 0))
