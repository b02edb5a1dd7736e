"""The posterior of a large table, in time and memory that grow with its rows.

Every row counts through a few inducing points, with what those leave unexplained taken as noise
(Snelson and Ghahramani's FITC). Near one point, the closest rows can count exactly instead.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from botorch_stable._tensors import pivoted_cholesky, some_rows
from botorch_stable.gp.exact import Solution, gram, inverse_transposed
from botorch_stable.gp.kernels import Profile

# Above this many rows, a fit learns its hyperparameters and structure from samples of the rows.
LARGE_TABLE = 500
# The rows in one such sample. Its cubic cost is then a third of that of ``LARGE_TABLE`` rows.
SAMPLE_ROWS = 350
# The most inducing points.
INDUCING = 750
# A posterior near one point is exact in this many rows.
NEAREST = 750
# Up to this many rows, solving a table exactly costs no more than that posterior.
MOST_EXACT = INDUCING + NEAREST
# The inducing points are chosen from a random sample of this many rows.
_CANDIDATES = 2000
# Rows are summed this many at a time, which bounds the memory.
_BLOCK = 1000


class Summary:
    """``n`` residuals at scaled points ``Z``, whose noise is over the prior variance.

    With ``phi`` the whitened kernel between a row and the inducing points, and ``lambda`` its noise
    plus ``1 - |phi|^2``, the data enter as ``A = I + sum phi phi^T / lambda`` and
    ``b = sum phi residual / lambda``.
    """

    def __init__(self, profile: Profile, Z: Tensor, residuals: Tensor, noise: Tensor) -> None:
        self._profile, self._Z, self._residuals, self._noise = profile, Z, residuals, noise
        candidates = Z[some_rows(len(Z), _CANDIDATES)]
        K = gram(profile, candidates, candidates)
        factor, pivots = pivoted_cholesky(K, 0.01 * float(noise.median()), 1e-11)
        self._inducing = candidates[pivots[:INDUCING]]
        self._whitener = inverse_transposed(factor[pivots[:INDUCING], :INDUCING])
        self._A, self._b = self._sums(torch.arange(len(Z), device=Z.device))
        self._A.diagonal().add_(1)

    def solution(self, near: Tensor | None = None) -> Solution:
        """Return the posterior, made exact in the rows that are closest to a scaled point."""
        if near is None:
            return self._solved(self._A, self._b)
        rows = (self._Z - near).norm(dim=-1).topk(NEAREST, largest=False).indices
        A, b = self._sums(rows)
        centres, whitener, weights = self._solved(self._A - A, self._b - b)
        # Conditioning on those rows adds a block to the whitener.
        Z = self._Z[rows]
        k = gram(self._profile, Z, centres)
        v = k @ whitener
        factor = psd_safe_cholesky(gram(self._profile, Z, Z) - v @ v.T + self._noise[rows].diag())
        own = torch.cholesky_solve((self._residuals[rows] - k @ weights)[:, None], factor)[:, 0]
        block, through = inverse_transposed(factor), whitener @ v.T
        whole = torch.block_diag(whitener, block)
        whole[: len(centres), len(centres) :] = -through @ block
        return Solution(torch.cat([centres, Z]), whole, torch.cat([weights - through @ own, own]))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return each row's residual from what the others predict, and its variance."""
        whitener, parts = inverse_transposed(psd_safe_cholesky(self._A)), []
        for rows, phi, total in self._blocks(torch.arange(len(self._Z), device=self._Z.device)):
            v = phi @ whitener
            kept = (1 - v.square().sum(-1) / total).clamp_min(1e-9)
            parts.append(
                torch.stack([self._residuals[rows] - v @ (self._b @ whitener), total]) / kept
            )
        residuals, variance = torch.cat(parts, -1)
        return residuals, variance

    def _blocks(self, rows: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield some of the rows at a time, with their ``phi`` and ``lambda``."""
        for block in rows.split(_BLOCK):
            phi = gram(self._profile, self._Z[block], self._inducing) @ self._whitener
            yield block, phi, self._noise[block] + (1 - phi.square().sum(-1)).relu()

    def _sums(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        A, b = torch.zeros_like(self._whitener), torch.zeros_like(self._whitener[0])
        for block, phi, total in self._blocks(rows):
            A, b = A.addmm(phi.T / total, phi), b.addmv(phi.T, self._residuals[block] / total)
        return A, b

    def _solved(self, A: Tensor, b: Tensor) -> Solution:
        """The data explain ``phi^T (I - A^-1) phi`` of the variance, factored here as upper."""
        factor = psd_safe_cholesky(A)
        explained = torch.eye(len(A)).to(A) * (1 + 1e-13) - torch.cholesky_inverse(factor)
        upper = psd_safe_cholesky(explained.flip(0, 1), jitter=1e-12, max_tries=8).flip(0, 1)
        weights = self._whitener @ torch.cholesky_solve(b[:, None], factor)[:, 0]
        return Solution(self._inducing, self._whitener @ upper, weights)
