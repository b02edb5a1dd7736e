"""Where a point may lie: bounds, scales, discrete values and constraints, parsed once."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_stable._tensors import as_rows

Levels = Mapping[int, Sequence[float]]
Fixed = Mapping[int, float]
Linear = Sequence[tuple[Tensor, Tensor, float]]

_TOLERANCE = 1e-6


class LinearConstraint(NamedTuple):
    """``x[indices] . coefficients`` is at least ``bound``, or equals it, as in BoTorch."""

    indices: Tensor
    coefficients: Tensor
    bound: float


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """The points that may be chosen. ``parse`` builds one from BoTorch's keywords.

    Attributes:
        bounds: ``2 x d``, narrowed to the outermost discrete values.
        log_dims: The inputs that are searched by their logarithm.
        discrete: The values of each ordered, discrete input.
        categories: The values of each unordered one.
        fixed: The value of each input that is held.
        alternatives: Sets of held values, of which a point must have one.
        inequalities: Linear constraints.
        equalities: Linear constraints.
        nonlinear: Functions of a point that must not be negative.
        post_process: Maps ``... x 1 x d`` points to allowed ones.
        choices: ``n x d``, if only these points are allowed.
        starts: The user's own starts for the optimiser.
        tuning: Other keywords for BoTorch's optimiser, which pass through unread.
    """

    bounds: Tensor
    log_dims: tuple[int, ...] = ()
    discrete: Levels = field(default_factory=dict)
    categories: Levels = field(default_factory=dict)
    fixed: Fixed = field(default_factory=dict)
    alternatives: tuple[Fixed, ...] = ()
    inequalities: tuple[LinearConstraint, ...] = ()
    equalities: tuple[LinearConstraint, ...] = ()
    nonlinear: tuple[Callable[[Tensor], Tensor], ...] = ()
    post_process: Callable[[Tensor], Tensor] | None = None
    choices: Tensor | None = None
    starts: Tensor | None = None
    tuning: Mapping[str, Any] = field(default_factory=dict)

    @staticmethod
    def parse(
        bounds: Tensor,
        *,
        log_dims: Sequence[int] | None = None,
        discrete_dims: Levels | None = None,
        cat_dims: Levels | None = None,
        fixed_features: Fixed | None = None,
        fixed_features_list: Sequence[Fixed] | None = None,
        inequality_constraints: Linear | None = None,
        equality_constraints: Linear | None = None,
        nonlinear_inequality_constraints: Sequence[tuple[Callable[..., Any], bool]] | None = None,
        post_processing_func: Callable[[Tensor], Tensor] | None = None,
        choices: Any = None,
        batch_initial_conditions: Tensor | None = None,
        sequential: object = None,  # Points are always chosen one after another.
        **tuning: Any,
    ) -> SearchSpace:
        """Check the keywords of ``suggest``, for checked ``2 x d`` bounds."""
        bounds, nonlinear = bounds.clone(), nonlinear_inequality_constraints or ()
        discrete, categories = _narrow(bounds, discrete_dims), _narrow(bounds, cat_dims)
        if not all(within for _, within in nonlinear):
            raise _across_a_batch()
        logs = tuple(_index(bounds, i) for i in (() if log_dims is None else log_dims))
        if (bounds[0, list(logs)] <= 0).any():
            raise ValueError(f"The inputs {log_dims} in log_dims need positive bounds.")
        space = SearchSpace(
            bounds=bounds,
            log_dims=logs,
            discrete=discrete,
            categories=categories,
            fixed=_fixed(bounds, fixed_features or {}),
            alternatives=tuple(_fixed(bounds, fixed) for fixed in fixed_features_list or ()),
            inequalities=_linear(bounds, inequality_constraints),
            equalities=_linear(bounds, equality_constraints),
            nonlinear=tuple(function for function, _ in nonlinear),
            post_process=post_processing_func,
            starts=batch_initial_conditions,
            tuning={name: value for name, value in tuning.items() if value is not None},
        )
        if choices is None:
            return space
        rows = as_rows(choices, space.dim, "choices", bounds.device)
        if not len(rows := rows[space.contains(rows)]):
            raise ValueError("None of the choices meets the bounds and constraints.")
        return dataclasses.replace(space, choices=rows)

    @property
    def dim(self) -> int:
        """The number of inputs."""
        return self.bounds.shape[-1]

    @property
    def width(self) -> Tensor:
        """The ``d`` widths of the bounds."""
        return self.bounds[1] - self.bounds[0]

    @property
    def levels(self) -> Levels:
        """The values of every input that is not continuous."""
        return {**self.discrete, **self.categories}

    def require_discrete(self, categorical: Sequence[int]) -> None:
        """Refuse to search a continuum where the model knows only categories."""
        if self.choices is not None or self.post_process is not None:
            return
        held = {*self.levels, *self.fixed, *set.intersection(*map(set, self.alternatives or [{}]))}
        if free := [i for i in categorical if i not in held and self.width[i] > 0]:
            raise ValueError(
                f"The model treats inputs {free} as categories. Give their values, for example "
                f"as cat_dims={{{free[0]}: [0, 1, 2]}}, or as fixed_features_list or choices."
            )

    def contains(self, X: Tensor) -> Tensor:
        """Tell which of ``n x d`` points meet the bounds, constraints and discrete values."""
        width = self.width

        def has(fixed: Fixed) -> Tensor:
            values, columns = X.new_tensor([*fixed.values()]), list(fixed)
            return _same(X[:, columns], values, width[columns]).all(-1)

        def excess(row: LinearConstraint) -> Tensor:
            reach = (width[row.indices] @ row.coefficients.abs()).clamp_min(1e-300)
            return (X[:, row.indices] @ row.coefficients - row.bound) / reach

        checks = [_same(X, X.clamp(*self.bounds), width).all(-1), has(self.fixed)]
        for i, values in self.levels.items():
            checks.append(_same(X[:, i, None], X.new_tensor(values), width[i]).any(-1))
        if self.alternatives:
            checks.append(torch.stack([*map(has, self.alternatives)]).any(0))
        checks += [excess(row) >= -_TOLERANCE for row in self.inequalities]
        checks += [excess(row).abs() <= _TOLERANCE for row in self.equalities]
        for function in self.nonlinear:
            checks.append(X.new_tensor([float(function(x)) for x in X]) >= -_TOLERANCE)
        if self.post_process is not None:
            checks.append(_same(X, self._post_processed(X), width).all(-1))
        return torch.stack(checks).all(0)

    def allowed_near(self, X: Tensor) -> Tensor:
        """Clip and round ``n x d`` points, and keep those that are then allowed."""
        X = X.clamp(self.bounds[0], self.bounds[1])
        for index, value in self.fixed.items():
            X[:, index] = value
        for index, levels in self.levels.items():
            values = X.new_tensor(levels)
            X[:, index] = values[(X[:, index, None] - values).abs().argmin(-1)]
        X = self._post_processed(X)
        return X[self.contains(X)]

    def _post_processed(self, X: Tensor) -> Tensor:
        function = self.post_process
        return X if function is None else function(X.unsqueeze(-2).clone()).squeeze(-2)


def _index(bounds: Tensor, index: int) -> int:
    dim = bounds.shape[-1]
    if not -dim <= index < dim:
        raise ValueError(f"There is no input {index}: they are numbered from 0 to {dim - 1}.")
    return int(index) % dim


def _inside(bounds: Tensor, index: int, levels: Sequence[float]) -> list[float]:
    """Return the values of an input that are inside its bounds, of which there must be one."""
    ends = bounds[:, _index(bounds, index)]
    values, width = ends.new_tensor([*map(float, levels)]), ends[1] - ends[0]
    nearest = values.clamp(*ends)
    kept = _same(values, nearest, width) | _same(nearest, values, width)
    if not (inside := sorted(values[kept].tolist())):
        raise ValueError(
            f"None of the values {levels} of input {index} is inside its bounds, "
            f"{ends.tolist()}. Change either."
        )
    return inside


def _narrow(bounds: Tensor, levels: Levels | None) -> Levels:
    """Fit the values and, in place, the bounds to each other, as the mixed optimiser requires."""
    inside = {_index(bounds, i): _inside(bounds, i, values) for i, values in (levels or {}).items()}
    for index, values in inside.items():
        bounds[0, index], bounds[1, index] = values[0], values[-1]
    return inside


def _fixed(bounds: Tensor, fixed: Fixed) -> Fixed:
    return {_index(bounds, i): _inside(bounds, i, [value])[0] for i, value in fixed.items()}


def _linear(bounds: Tensor, rows: Linear | None) -> tuple[LinearConstraint, ...]:
    if any(indices.ndim > 1 for indices, _, _ in rows or ()):
        raise _across_a_batch()
    return tuple(LinearConstraint(i, c.to(bounds), float(bound)) for i, c, bound in rows or ())


def _across_a_batch() -> UnsupportedError:
    return UnsupportedError(
        "Constraints between the points of a batch need joint optimisation. "
        "Use optimize_acqf with qLogEISG."
    )


def _same(found: Tensor, wanted: Tensor, width: Tensor) -> Tensor:
    """Tell where values differ only by rounding, or because ``found`` went through float32."""
    # On a log range, distinct values can be tiny beside the width.
    slack = _TOLERANCE * torch.minimum(wanted.abs() + 1e-8 * width, width)
    return ((found - wanted).abs() <= slack) | (found == wanted.float())
