"""Which measurements are near a point: inside its tolerance region, or among its neighbours."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_stable._tensors import in_chunks
from botorch_stable.gp.output import Output
from botorch_stable.tolerance.region import Region

# As a share of its range in the data: an input without a radius is as good as equal within this.
_SLIGHT = 0.01
# As a share of that: a radius this small only stands in for none.
_NO_RADIUS = 1e-3
# As a share of an input's range: how far along it a row still says something of a point. It is just
# over a half, so that the middle of three levels is near both ends.
REACH = 0.505


def is_comparable(output: Output, x: Tensor, X: Tensor, levels: Sequence[int] = ()) -> Tensor:
    """Flag the rows that have the categories and ``levels`` of ``x``, on its side of any jump."""
    inputs = sorted({*output.categorical, *levels})
    same = X[:, inputs].isclose(x[inputs], 1e-6, 0).all(-1)
    if (boundary := output.members[0].boundary) is None:
        return same
    is_first = (
        in_chunks(lambda rows: boundary.marginal(rows)[0], torch.cat([x[None], X]), boundary.size)
        > 0
    )
    return same & (is_first[1:] == is_first[0])


def neighbours(output: Output, x: Tensor, X: Tensor, levels: Sequence[int] = ()) -> Tensor:
    """Return the indices of the ``2 sqrt(n)`` comparable rows that are nearest to ``x``.

    Distances are in lengthscales. As a table grows, such rows are ever more and ever closer.
    """
    rows = is_comparable(output, x, X, levels).nonzero().squeeze(-1)
    return rows[nearest_rows(output, x, X[rows], math.ceil(2 * len(X) ** 0.5))]


def nearest_rows(output: Output, x: Tensor, X: Tensor, count: int | None = None) -> Tensor:
    """Return the indices of the rows nearest to ``x``, by default ``2 sqrt(n)``, on any side."""
    distances = ((X - x) * output.members[0].sharpness).norm(dim=-1)
    count = math.ceil(2 * len(X) ** 0.5) if count is None else count
    return distances.topk(min(count, len(X)), largest=False).indices


def aligned(output: Output, region: Region, x: Tensor, X: Tensor) -> Tensor:
    """Give ``n x d`` rows the value that ``x`` has in each exact input, if theirs is only just off.

    A region has no width in such an input. But a row that was logged at 0.500001 still tells what
    happens at 0.5.
    """
    low, high = output.train_X.aminmax(dim=0)
    slack = _SLIGHT * (high - low)
    slack[[*output.categorical, *region.strata.inputs]] = 0
    is_exact = region.radii(x) <= _NO_RADIUS * slack
    return torch.where(is_exact & ((X - x).abs() <= slack), x, X)
