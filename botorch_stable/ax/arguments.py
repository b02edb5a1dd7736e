"""Translate Ax's description of a problem into the engine's."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from functools import partial

import torch
from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch_base import TorchOptConfig
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_stable.acquisition.aims import Aim
from botorch_stable.acquisition.constraints import Constraints
from botorch_stable.acquisition.goal import Goal, goal_of
from botorch_stable.space.parsing import parse_space
from botorch_stable.space.search_space import SearchSpace
from botorch_stable.tolerance.spec import StabilitySpec

# A discrete space up to this size is searched exhaustively.
_MOST_CHOICES = 2048


def goal_from(
    model: Model, spec: StabilitySpec, config: TorchOptConfig, X_failed: Tensor | None
) -> Goal:
    """Return the objectives, their thresholds and the outcome constraints, beside a spec."""
    rows, thresholds = torch.atleast_2d(config.objective_weights), config.objective_thresholds
    aims = [*map(_aim, rows, [math.nan] * len(rows) if thresholds is None else thresholds.tolist())]
    constraints = _outcome_constraints(config)
    return goal_of(model, spec, aims if len(aims) > 1 else aims[0], constraints, X_failed)


def _aim(weights: Tensor, threshold: float) -> Aim:
    """An objective of one metric keeps that metric's sign and scale, whatever its weight."""
    maximize = True
    if weights.count_nonzero() == 1:
        maximize, weights = bool(weights.sum() > 0), weights.sign().abs()
    # Ax has negated the threshold of a metric that is minimised, and has NaN for none.
    reference = None if math.isnan(threshold) else threshold if maximize else -threshold
    return Aim(maximize, ScalarizedPosteriorTransform(weights), reference)


def pending_points(digest: SearchSpaceDigest, config: TorchOptConfig) -> Tensor:
    """Return the points that still owe a value of an objective."""
    weights = torch.atleast_2d(config.objective_weights).abs().sum(0)
    listed = zip(config.pending_observations or (), weights, strict=False)
    pending = [X for X, weight in listed if weight and X.numel()]
    return torch.cat(pending).unique(dim=0) if pending else weights.new_empty(0, len(digest.bounds))


def search_space(
    digest: SearchSpaceDigest,
    config: TorchOptConfig,
    log_names: Collection[str],
    environment: Mapping[str, float],
) -> SearchSpace:
    """Return the bounds, the parameter constraints, and the fixed and discrete values."""
    fixed, names = config.fixed_features or {}, digest.feature_names
    reach = config.objective_weights.new_tensor(digest.bounds).T
    bounds = reach.clone()
    for name, nominal in environment.items():
        bounds[:, names.index(name)] = nominal
    inequalities = _linear(config.linear_constraints)
    equalities = _linear(config.equality_constraints)
    parse = partial(
        parse_space,
        bounds,
        probe_bounds=reach if environment else None,
        fixed_features=fixed,
        inequality_constraints=inequalities,
        equality_constraints=equalities,
    )
    levels = {i: values for i, values in digest.discrete_choices.items() if i not in fixed}
    if len(levels) + len(fixed) == len(names) and (
        math.prod(map(len, levels.values())) <= _MOST_CHOICES
    ):
        axes = [bounds.new_tensor(levels.get(i) or [fixed[i]]) for i in range(len(names))]
        return parse(choices=torch.cartesian_prod(*axes).reshape(-1, len(names)))
    categories = {i: levels.pop(i) for i in digest.categorical_features if i in levels}
    return parse(
        log_dims=[i for i, name in enumerate(names) if name in log_names],
        discrete_dims=levels,
        cat_dims=categories,
    )


def _linear(constraints: tuple[Tensor, Tensor] | None) -> list[tuple[Tensor, Tensor, float]]:
    """Turn Ax's ``A x <= b`` into BoTorch's ``-A x >= -b``, row by row. Equalities go alike."""
    rows = () if constraints is None else zip(*constraints, strict=True)
    return [(a.nonzero().squeeze(-1), -a[a != 0], -float(b)) for a, b in rows]


def _outcome_constraints(config: TorchOptConfig) -> Constraints | None:
    """Turn ``A y <= b`` into limits on single metrics where possible, as those are exact."""
    if config.outcome_constraints is None:
        return None
    A, b = config.outcome_constraints
    rows = list(zip(A, b.reshape(-1).tolist(), strict=True))
    if (A.count_nonzero(-1) > 1).any():
        return [lambda Y, a=a, bound=bound: Y @ a - bound for a, bound in rows]  # type: ignore[misc]
    limits: dict[int, tuple[float, float]] = {}
    for a, bound in rows:
        index, weight = int(a.nonzero()), float(a.sum())
        low, high = limits.get(index, (-math.inf, math.inf))
        limit = bound / weight
        limits[index] = (low, min(high, limit)) if weight > 0 else (max(low, limit), high)
    return limits
