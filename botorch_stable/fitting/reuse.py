"""Add measurements to the default model without a new fit, if they are what it expected."""

from __future__ import annotations

import torch
from botorch.models import ModelListGP
from botorch.models.model import Model
from torch import Tensor

from botorch_stable.gp.piecewise import PiecewiseProcess
from botorch_stable.gp.reader.snapshot import unchanged_fit
from botorch_stable.gp.rough import RoughFit, RoughGP

# In deviations: how far an outcome may be from its prediction, and how far from a jump it must be.
_EXPECTED = 2.0


def extended(model: Model, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> Model | None:
    """Condition a model from ``fit_model`` on ``n x m`` outcomes, unless one calls for a refit."""
    parts: list[RoughGP] = []
    for index, part in enumerate(model.models if isinstance(model, ModelListGP) else [model]):
        fit = part.fit if isinstance(part, RoughGP) else unchanged_fit(part)
        if fit is None or not _expects(fit, X, Y[:, index]):
            return None
        noise = None if Yvar is None else Yvar[:, index]
        parts.append(RoughGP(fit).condition_on_observations(X, Y[:, [index]], noise=noise))
    return parts[0] if len(parts) == 1 else ModelListGP(*parts).eval()  # type: ignore[arg-type]


def _expects(fit: RoughFit, X: Tensor, y: Tensor) -> bool:
    """Tell whether the outcomes say nothing new about the kernel, or about where a jump is."""
    process = fit.output.members[0]
    mean, variance = process.marginal(X)
    g = y if fit.compression is None else fit.compression.compress(y)
    expected = (g - mean).square() <= _EXPECTED**2 * (variance + fit.noise_at(X))
    if isinstance(process, PiecewiseProcess):
        side, doubt = process.boundary.marginal(X)
        expected &= side.square() > _EXPECTED**2 * doubt
    return bool(torch.all(expected))
