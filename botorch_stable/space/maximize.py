"""Maximise a function over a search space, with the BoTorch optimiser that fits it."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import BadInitialCandidatesWarning, OptimizationWarning
from botorch.exceptions.errors import CandidateGenerationError
from botorch.optim import optimize_acqf, optimize_acqf_mixed, optimize_acqf_mixed_alternating
from torch import Tensor

from botorch_stable.space.scaling import UnitScaling
from botorch_stable.space.search_space import SearchSpace

Function = Callable[[Tensor], Tensor]

# These would change what comes back, or are decided here.
_RESERVED = {"acq_function", "acq_function_sequence", "bounds", "q", "return_acq_values"}
_RESERVED |= {"return_best_only", "return_full_tree"}
# Stop when a step gains under 0.1%, in SciPy's units of machine precision.
_ROUGH = 4e12
# BoTorch's sampler of a polytope takes seconds by default, and starts need not be that uniform.
_SHORT_CHAIN = {"n_burnin": 200, "n_thinning": 4}


def maximize(
    function: Function,
    space: SearchSpace,
    hints: Tensor,
    *,
    restarts: int = 8,
    precise: bool = False,
) -> Tensor:
    """Return the allowed point that maximises a function from ``N x d`` points to ``N`` values.

    ``hints`` are points near which the maximum may lie. The best of them join the starts.
    Unless ``precise``, the search stops once it is close.
    """
    with torch.no_grad():
        if space.choices is not None:
            return space.choices[function(space.choices).argmax()]
        hints = space.allowed_near(hints)
        if len(hints):
            hints = hints[function(hints).topk(min(len(hints), max(restarts // 2, 1))).indices]
    scaling, optimizer = UnitScaling(space), _optimizer(space)
    keywords = {"num_restarts": restarts, **_keywords(space, scaling)}
    keywords.setdefault("raw_samples", 32 * keywords["num_restarts"])
    keywords.setdefault("options", _effort(space, precise))
    if optimizer is not optimize_acqf_mixed_alternating:
        keywords.setdefault("retry_on_optimization_warning", False)
    if optimizer is optimize_acqf and 0 < len(hints) < keywords["num_restarts"]:
        keywords.setdefault("batch_initial_conditions", scaling.transform(hints).unsqueeze(-2))
    with warnings.catch_warnings(), torch.enable_grad():
        # A line search that ends early on a steep score still returns its best point.
        warnings.simplefilter("ignore", OptimizationWarning)
        warnings.simplefilter("ignore", BadInitialCandidatesWarning)
        wrapped = _AsAcquisition(lambda U: function(scaling.untransform(U)))
        try:
            unit, _ = optimizer(wrapped, scaling.transform(space.bounds), q=1, **keywords)
        except CandidateGenerationError:
            # SLSQP can end just outside a nonlinear constraint, but its starts were inside.
            if space.starts is None:
                raise
            unit = keywords["batch_initial_conditions"].flatten(0, -2)
    found = torch.cat([scaling.result(unit.detach()).clamp(*space.bounds), hints[:1]])
    with torch.no_grad():
        return found[function(found).argmax()]


def check_tuning(space: SearchSpace) -> None:
    """Refuse keywords that the space's optimiser does not take, before any work starts."""
    optimizer = _optimizer(space)
    accepted = set(inspect.signature(optimizer).parameters) - _RESERVED
    if unknown := sorted(set(_keywords(space, UnitScaling(space))) - accepted):
        raise TypeError(
            f"Unknown keywords {unknown}. Besides the function's own, such as maximize, you "
            f"can pass those of {optimizer.__name__}: {sorted(accepted)}."
        )


def sample_around(centres: Tensor, spread: Tensor, count: int) -> Tensor:
    """Return the ``centres``, and ``count`` points around them at 1% to 100% of ``spread``."""
    picks = centres[torch.randint(len(centres), (count,)).to(centres.device)]
    size = 10 ** (-2 * torch.rand(count, 1, dtype=centres.dtype))
    steps = size * torch.randn(picks.shape, dtype=centres.dtype)
    return torch.cat([centres, picks + spread * steps.to(centres.device)])


def _optimizer(space: SearchSpace) -> Callable[..., Any]:
    if space.levels:
        return optimize_acqf_mixed_alternating
    return optimize_acqf_mixed if space.alternatives else optimize_acqf


def _keywords(space: SearchSpace, scaling: UnitScaling) -> dict[str, Any]:
    """Write the space as BoTorch's optimisers take it."""
    keywords: dict[str, Any] = {
        "discrete_dims": dict(space.discrete),
        "cat_dims": dict(space.categories),
        "fixed_features": scaling.fixed(space.fixed),
        "fixed_features_list": [*map(scaling.fixed, space.alternatives)],
        "inequality_constraints": [*map(scaling.linear, space.inequalities)],
        "equality_constraints": [*map(scaling.linear, space.equalities)],
        "nonlinear_inequality_constraints": [(function, True) for function in space.nonlinear],
        "post_processing_func": space.post_process,
    }
    keywords = {name: value for name, value in keywords.items() if value}
    if space.starts is not None:
        keywords["batch_initial_conditions"] = scaling.transform(space.starts)
    return {**keywords, **space.tuning}


def _effort(space: SearchSpace, precise: bool) -> dict[str, float]:
    """Stop early: from good starts, further steps only creep along the edge of stability."""
    steps = 6 + space.dim
    if space.levels:
        return {"maxiter_alternating": 4}
    if space.nonlinear:
        return {}  # SLSQP must converge to be feasible.
    if space.inequalities or space.equalities:
        return {"maxiter": 4 * steps, **_SHORT_CHAIN}
    return {"maxiter": 2 * steps} if precise else {"maxiter": steps, "maxls": 4, "factr": _ROUGH}


class _AsAcquisition(AcquisitionFunction):
    """A plain function of points, in the form that BoTorch's optimisers take."""

    def __init__(self, function: Function) -> None:
        super().__init__(model=None)  # type: ignore[arg-type]
        self.set_X_pending(None)
        self._function = function

    def forward(self, X: Tensor) -> Tensor:
        return self._function(X.reshape(-1, X.shape[-1])).reshape(X.shape[:-2] or (1,))
