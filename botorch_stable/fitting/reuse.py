"""Add measurements to the default model without a new fit, if they are what it expected."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import torch
from botorch.models import ModelListGP
from botorch.models.model import Model
from torch import Tensor

from botorch_stable.gp.default.fit import OutputFit
from botorch_stable.gp.default.model import RoughGP
from botorch_stable.gp.reader.reading import fit_of

# In deviations: an outcome must be this near its prediction, and its point this far from a jump.
_EXPECTED = 2.0


def extended(
    model: Model, X: Tensor, Y: Tensor, Yvar: Tensor | None, outputs: Collection[int] | None = None
) -> dict[int, Model]:
    """Condition each part of a model from ``fit_model`` on its column of ``n x m`` outcomes.

    A part whose outcomes call for a refit is left out. One that is not among the given ``outputs``
    stays as it is.
    """
    parts: dict[int, Any] = {}
    for index, part in enumerate(model.models if isinstance(model, ModelListGP) else [model]):
        if outputs is not None and index not in outputs:
            parts[index] = part
            continue
        fit = fit_of(part)
        # Under a trend, each run moves the level that all the earlier ones stand at.
        if fit is not None and not fit.trend and _expects(fit, X, Y[:, index]):
            noise = None if Yvar is None else Yvar[:, index]
            parts[index] = RoughGP(fit).condition_on_observations(X, Y[:, [index]], noise=noise)
    return parts


def _expects(fit: OutputFit, X: Tensor, y: Tensor) -> bool:
    """Tell whether the outcomes say nothing new about the kernel, or about where a jump is."""
    process = fit.output.members[0]
    mean, variance = process.marginal(X)
    g = y if fit.warping is None else fit.warping.warp(y)
    expected = (g - mean).square() <= _EXPECTED**2 * (variance + fit.noise_at(X))
    if process.boundary is not None:
        side, side_variance = process.boundary.marginal(X)
        expected &= side.square() > _EXPECTED**2 * side_variance
    return bool(torch.all(expected))
