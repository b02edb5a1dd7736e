"""Fit one output: a plain GP if that explains it, and otherwise what does."""

from __future__ import annotations

import dataclasses

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_stable.fitting.inputs import Inputs
from botorch_stable.fitting.noise import could_be_drift, drift_effect, with_row_noise
from botorch_stable.fitting.stationary import as_model, fit_gp
from botorch_stable.fitting.structure import Structure, find_structure
from botorch_stable.gp.default.drifted import noise_beside_drift
from botorch_stable.gp.default.fit import OutputFit
from botorch_stable.gp.default.model import RoughGP
from botorch_stable.gp.output import Outliers
from botorch_stable.gp.process import Observations
from botorch_stable.gp.reader.snapshot import as_fitted

# In relevant changes: the prior deviation of an output that has been constant so far.
_FLAT = 10


def fit_output(
    X: Tensor,
    y: Tensor,
    noise: Tensor | None,
    inputs: Inputs,
    relevant_change: float,
    *,
    counted: Tensor,
) -> Model:
    """Fit ``n`` outcomes, of which those that are NaN failed.

    Args:
        X: ``n x d`` points.
        y: The outcomes.
        noise: Their variances, if those are known.
        inputs: The scales of the inputs, and their drift.
        relevant_change: The smallest change in the output that can matter to an answer.
        counted: The flags of the rows to use.
    """
    numbers, X_failed = (counted & y.isfinite()).nonzero().squeeze(-1), X[counted & y.isnan()]
    X, y, noise = X[numbers], y[numbers], None if noise is None else noise[numbers]
    Z = inputs.encoding(X)
    # Equal outcomes have no scale of their own, and BoTorch's would be 1 in any units.
    is_flat = len(y) > 1 and bool(y.min() == y.max())
    plain = fit_gp(Z, y, noise, least_spread=_FLAT * relevant_change * is_flat)
    least = torch.zeros_like(y) if noise is None else noise
    if not inputs.are_exact:
        least = least + drift_effect(plain, X, inputs).variance
    smooth = with_row_noise(plain, X, inputs, noise, relevant_change)
    structure = find_structure(plain, relevant_change, least, smooth.gain)
    if not inputs.are_exact and could_be_drift(y, structure.sides):
        structure = Structure((torch.ones_like(y, dtype=torch.bool),))
    warping, gps, noise_maps = structure.warping, [], []
    g = y if warping is None else warping.warp(y)
    if noise is not None and warping is not None:
        noise = noise / warping.derivative(g).square()
    variances = torch.zeros_like(y)
    for rows in structure.sides:
        gp, noise_map, _ = smooth
        if not structure.is_plain:
            known = None if noise is None else noise[rows]
            gp = fit_gp(Z[rows], g[rows], known, least_spread=relevant_change)
            gp, noise_map, _ = with_row_noise(gp, X[rows], inputs, known, relevant_change)
        gps.append(gp)
        noise_maps.append(noise_map)
        variances[rows] = gp.noise + (g[rows] - gp.values).square()
    kept = torch.stack(structure.sides).any(0)
    is_given = noise is not None or not inputs.are_exact
    fit = OutputFit(
        encoding=inputs.encoding,
        observations=Observations(
            X[kept], y[kept], variances[kept], is_given, True, noise_beside_drift(gps)
        ),
        gps=tuple(gps),
        boundary=structure.boundary,
        warping=warping,
        noise_maps=tuple(noise_maps),
        outliers=Outliers(X[~kept], y[~kept], numbers[~kept]),
        X_failed=X_failed,
    )
    if not structure.is_plain or smooth.gp is not plain or plain.is_large or is_flat:
        return RoughGP(fit)
    model = as_model(plain, X, inputs.transform(), noise_is_given=noise is not None)
    model.register_buffer("X_failed", X_failed)
    # BoTorch would raise a smaller noise, so that is no longer the user's own figure.
    is_given = noise is not None and bool(plain.noise.median() <= noise.median() * (1 + 1e-9))
    data = dataclasses.replace(fit.observations, noise_is_given=is_given)
    return as_fitted(model, dataclasses.replace(fit, observations=data))
