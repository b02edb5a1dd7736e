"""The posterior of a model's derivatives, in closed form."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor, nn

from botorch_stable._tensors import check_points
from botorch_stable.gp.derivative_partials import chain_rule, check_order
from botorch_stable.gp.derivative_posterior import DerivativePosterior
from botorch_stable.gp.output import Output
from botorch_stable.gp.reader import read

__all__ = ["DerivativeGP"]


class DerivativeGP(nn.Module):
    """The derivatives of a fitted Gaussian process, in the user's units.

    Derivatives of a Gaussian process are Gaussian. With ``D`` the derivative in ``x``, ``D'`` that
    in ``x'``, and ``K`` the covariance of the observations ``y``::

        mean(x)    = D m(x) + D k(x, X) K^-1 (y - m(X))
        cov(x, x') = D D' k(x, x') - D k(x, X) K^-1 D' k(X, x')

    It follows the model through refits, and leaves it unchanged.

    Args:
        model: An exact GP with an RBF or Matérn kernel and affine transforms, or a model from
            ``fit_model`` without log inputs or more than two categories.
        output_index: Which output to differentiate, if the model has several.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.linspace(0, 1, 20, dtype=torch.float64).unsqueeze(-1)
        >>> parabola = SingleTaskGP(X, X**2, torch.full_like(X, 1e-6))
        >>> slope = DerivativeGP(parabola).posterior(torch.tensor([[0.25], [0.5]]))
        >>> slope.mean.round(decimals=1)
        tensor([[0.5000],
                [1.0000]])
    """

    def __init__(self, model: nn.Module, *, output_index: int | None = None) -> None:
        super().__init__()
        self.model, self.output_index = model, output_index
        read(model).output(output_index).closed_forms()

    def posterior(self, X: Tensor, order: int = 1) -> DerivativePosterior:
        """Return the posterior of all ``d**order`` partials at ``batch x q x d`` points.

        Args:
            X: The points. The result has their dtype, and is differentiable in them.
            order: 0 for the function, 1 for its gradient, 2 for its flattened Hessian, and so on.
        """
        output = read(self.model).output(self.output_index)
        pieces = output.closed_forms()
        check_points(X, output.dim)
        if X.ndim < 2:
            raise ValueError(f"X has shape {tuple(X.shape)}, but must be batch x q x d.")
        for piece in pieces:
            check_order(order, piece.profile, lowest=0)
        dtype = X.dtype if X.is_floating_point() else output.dtype
        if len(pieces) > 1 or output.compression is not None:
            return _CombinedPosterior(output, X.double(), int(order), dtype)
        return DerivativePosterior(pieces[0], X.double(), int(order), dtype)

    def forward(self, X: Tensor, order: int = 1) -> DerivativePosterior:
        """Return ``posterior(X, order)``."""
        return self.posterior(X, order)


class _CombinedPosterior(DerivativePosterior):
    """The derivatives of an output with a jump or a compressed scale.

    Each point has those of its own piece. They go back to raw units by the chain rule, which is
    linearised at the posterior mean.
    """

    def __init__(self, output: Output, X: Tensor, order: int, dtype: torch.dtype) -> None:
        super().__init__(output.closed_forms()[0], X, order, dtype)
        self._link = output.compression
        self._parts = [
            (DerivativePosterior(piece, X, order, dtype), held.unsqueeze(-1))
            for piece, held in output.pieces_at(X)
        ]

    def _means(self, order: int) -> Tensor:
        """Return the distinct partials of the mean on the model's own scale."""
        return torch.stack(
            [
                DerivativePosterior(part._process, self._X, order, self.dtype)._mean * held
                for part, held in self._parts
            ]
        ).sum(0)

    @cached_property
    def _mean(self) -> Tensor:
        with self._grad_mode():
            if self._link is None:
                return self._means(self._order)
            return chain_rule(self._link, [*map(self._means, range(self._order + 1))], self._dim)

    @cached_property
    def _scale(self) -> Tensor:
        with self._grad_mode():
            scale = torch.stack([part._scale * held for part, held in self._parts]).sum(0)
            return scale if self._link is None else scale * self._link.derivative(self._means(0))

    def _share(self) -> Tensor:
        return torch.stack([part._share() * held for part, held in self._parts]).sum(0)

    @cached_property
    def _covariance(self) -> Tensor:
        blocks = []
        with self._grad_mode():
            for part, held in self._parts:
                rows = held.expand(self.base_sample_shape).flatten(-2)
                blocks.append(part._covariance * (rows.unsqueeze(-1) & rows.unsqueeze(-2)))
            return torch.stack(blocks).sum(0)
