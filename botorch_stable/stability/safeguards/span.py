"""Tell whether some measurements span a region, from their positions alone.

Fit a polynomial to the rows by least squares. Its estimate of a change ``f(x + delta) - f(x)`` is a
weighted sum of their outcomes, ``sum a_i y_i``. The *amplification* ``sum |a_i|`` is the most that
an error in every row is magnified in that change. It is 2 for measurements at ``x`` and
``x + delta``, about ``radius / spread`` for scattered ones, and unbounded along a direction or a
curvature that the rows cannot show. No outcome enters, so no fitted model can talk it down.

Three kinds of fit are asked, each of which needs only ``d + 2`` rows:

- a plane through all the rows;
- for each input, a plane with a parabola in that input;
- for each input, a plane through the rows that are near ``x`` along it.
"""

from __future__ import annotations

from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_stable._tensors import in_chunks
from botorch_stable.stability.near import REACH

# In radii: settings are taken to be logged with errors of this size. The rows do not span a region
# if such errors, amplified, could make up its whole offset.
_JITTER = 1 / 8
# In steps: the error of a rounded setting. It is over a half, as that of exact inputs adds to it.
_ROUNDING_ERROR = 2 / 3
# A pseudo-row of this size for each coefficient makes an unbounded amplification merely huge.
_RIDGE = 1e-6


class Lack(NamedTuple):
    """What the rows cannot show.

    Attributes:
        kind: A slope anywhere, a curvature, or a slope near the point.
        input: The input that the curvature is in, or along which the rows are not near.
        direction: The ``d`` unit offset that is least spanned. It is 0 for the level ``f(x)``.
    """

    kind: Literal["slope", "curvature", "nearby"]
    input: int
    direction: Tensor


def first_lack(Z: Tensor, radii: Tensor, rounding: Tensor, needs_level: bool) -> Lack | None:
    """Return the first fit whose amplification is too large, if there is one.

    Args:
        Z: ``n x d`` rows, less the point, as shares of each input's range.
        radii: ``d``, in the same units.
        rounding: ``d`` steps to which the settings were rounded, in radii.
        needs_level: Whether ``f(x)`` must be estimated too, and not only changes from it.
    """
    n, d = Z.shape
    eye = torch.eye(d, dtype=Z.dtype, device=Z.device)
    # One row for each fit: the input that it is about, and whether it has a parabola in that.
    inputs = torch.cat([0 * eye[:1], eye, eye])
    curved = torch.cat([0 * eye[:1], eye, 0 * eye])
    rows = torch.cat([Z.new_ones(1 + d, n), _near_along_each(Z, radii).T.to(Z)])
    fits = torch.cat([inputs, curved, rows], -1)
    found = in_chunks(partial(_worst_offsets, Z, radii, rounding), fits, (n + d) * (d + 2))
    change, level, directions = found[:, 0], found[:, 1], found[:, 2:]
    # A point is about sqrt(d) times as far from the rows' centre as it is along one input.
    failed = (change > 1) | (needs_level & (level * _JITTER > d**0.5))
    if not failed.any():
        return None
    fit = int(failed.nonzero()[0])
    direction = directions[fit] * (change[fit] > 1)
    if fit == 0:
        return Lack("slope", 0, direction)
    return Lack("curvature" if fit <= d else "nearby", (fit - 1) % d, direction)


def _near_along_each(Z: Tensor, radii: Tensor) -> Tensor:
    """Return ``n x d`` flags for the rows that are near along each input.

    In a small table the nearest ``2 d + 2`` count too, unless a gap of ``REACH`` cuts them off.
    """
    distances = Z.abs()
    nearest = distances.sort(0).values[: 2 * Z.shape[-1] + 2]
    is_joined = (nearest.diff(dim=0, prepend=0 * nearest[:1]) <= REACH).cummin(0).values
    return distances <= (nearest * is_joined).amax(0).clamp_min(REACH).maximum(2 * radii)


def _worst_offsets(Z: Tensor, radii: Tensor, rounding: Tensor, fits: Tensor) -> Tensor:
    """Map ``B`` fits to ``B x (2 + d)``: each one's worst offset, after two measures of it.

    Those are the share of that offset which errors in the settings could make up, and the
    amplification of the level.
    """
    (n, d), count = Z.shape, len(fits)
    inputs, curved, rows = fits.split([d, d, n], -1)
    plane = pad(Z, (1, 0), value=1.0).expand(count, -1, -1)
    features = torch.cat([plane, (curved @ Z.square().T).unsqueeze(-1)], -1) * rows.unsqueeze(-1)
    identity = torch.eye(d + 2, dtype=Z.dtype, device=Z.device).expand(count, -1, -1)
    Q, R = torch.linalg.qr(torch.cat([features, _RIDGE * identity], -2))
    whitener = torch.linalg.solve_triangular(R, identity, upper=True)
    # The offset whose slope has the largest variance, and the fit's own axis, both ways.
    slopes = whitener[:, 1:-1] * radii.unsqueeze(-1)
    weakest = torch.linalg.eigh(slopes @ slopes.mT).eigenvectors[..., -1]
    U = torch.stack([inputs, weakest, -inputs, -weakest], -2) * (radii > 0)
    bend = ((U * radii).square() * curved.unsqueeze(-2)).sum(-1, keepdim=True)
    contrasts = torch.cat([pad(torch.cat([U * radii, bend], -1), (1, 0)), identity[:, :1]], -2)
    amplification = (contrasts @ whitener @ Q.mT).abs().sum(-1)
    # Rounding is judged on the planes, as a parabola would amplify a coarse grid's own steps.
    errors = (
        _ROUNDING_ERROR * (U.abs() @ rounding) * (1 - curved.sum(-1, keepdim=True))
    ).clamp_min(_JITTER)
    # One way will do. That the other is an extrapolation is for the posterior to allow for.
    share, worst = torch.minimum(*(amplification[:, :-1] * errors).chunk(2, -1)).max(-1)
    offsets = U.take_along_dim(worst[:, None, None], -2)[:, 0]
    return torch.cat([share[:, None], amplification[:, -1:], offsets], -1)
