"""The coordinates that an optimiser works in, whatever the user's units."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_stable.space.search_space import Fixed, LinearConstraint, SearchSpace

# L-BFGS-B starts by assuming unit curvature, and the peaks of a log acquisition are about a
# thirtieth of the bounds wide.
SIDE = 30


class UnitScaling:
    """A map from a space to ``[0, SIDE]^d``, as L-BFGS-B stalls on bounds 1e6 or 1e-6 wide.

    Discrete inputs keep their own values. A log input is mapped by its logarithm, unless it is
    fixed or linearly constrained.
    """

    def __init__(self, space: SearchSpace) -> None:
        self._fixed = [space.fixed, *space.alternatives]
        unscaled = space.width == 0
        unscaled[list(space.levels)] = True
        # The user's own functions expect the user's own units.
        unscaled |= bool(space.nonlinear or space.post_process or "ic_generator" in space.tuning)
        linear = [row.indices.tolist() for row in (*space.inequalities, *space.equalities)]
        taken = {i % space.dim for indices in [*self._fixed, *linear] for i in indices}
        self._logs = [i for i in space.log_dims if i not in taken and not unscaled[i]]
        low, high = self._take_logs(space.bounds)
        self._low = torch.where(unscaled, 0.0, low)
        self._unit = torch.where(unscaled, 1.0, (high - low) / SIDE)

    def transform(self, X: Tensor) -> Tensor:
        """Map points from the user's units to the optimiser's."""
        return (self._take_logs(X.to(self._low)) - self._low) / self._unit

    def untransform(self, U: Tensor) -> Tensor:
        """Map points back to the user's units."""
        X = self._low + self._unit * U
        if self._logs:
            X[..., self._logs] = X[..., self._logs].exp()
        return X

    def result(self, U: Tensor) -> Tensor:
        """Map the optimiser's ``n x d`` answers back, with their fixed values free of rounding."""
        X = self.untransform(U)
        for fixed in self._fixed:
            for index, value in fixed.items():
                X[(X[:, index] - value).abs() <= 1e-8 * self._unit[index], index] = value
        return X

    def fixed(self, fixed: Fixed) -> Fixed:
        """Map held values to the optimiser's units."""
        return {i: float((value - self._low[i]) / self._unit[i]) for i, value in fixed.items()}

    def linear(self, row: LinearConstraint) -> LinearConstraint:
        """Map a constraint to the optimiser's units."""
        scaled = row.coefficients * self._unit[row.indices]
        size, bound = scaled.abs().max(), row.bound - row.coefficients @ self._low[row.indices]
        return LinearConstraint(row.indices, scaled / size, float(bound / size))

    def _take_logs(self, X: Tensor) -> Tensor:
        X = X.clone()
        X[..., self._logs] = X[..., self._logs].log()
        return X
