"""Noise that differs from row to row: by place and level, or because the inputs drifted."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.quasirandom import SobolEngine

from botorch_stable._tensors import in_chunks
from botorch_stable.fitting.inputs import Inputs
from botorch_stable.fitting.screen import MARGIN, RESOLUTION
from botorch_stable.fitting.stationary import fit_surface
from botorch_stable.gp.noise_map import NoiseMap
from botorch_stable.gp.surface import Surface

# The noise and the function are fitted in turn, this many times.
_ROUNDS = 3
_FEWEST = 20
# As a share of the even noise: the least that a quiet neighbourhood is believed to have.
_QUIETEST = 0.25
_OFFSETS = 16


class UnevenNoise(NamedTuple):
    """A surface with a noise variance for each row, and the map of that variance."""

    surface: Surface
    noise_map: NoiseMap | None


def with_uneven_noise(surface: Surface, tolerance: float) -> UnevenNoise:
    """Let the noise vary with the place and the output's level, if that predicts the rows better.

    The kernel is kept. Refitted, it would shrink to suit the quiet rows, and call the rest noise.
    """
    even = UnevenNoise(surface, None)
    if len(surface.Z) < _FEWEST or surface.noise.max().sqrt() < RESOLUTION * tolerance / 2:
        return even
    left_out, floor = surface.leave_one_out(), _QUIETEST * float(surface.noise.max())
    to_beat = left_out.log_density + MARGIN
    for _ in range(_ROUNDS):
        residuals, variance = left_out
        level, excess = surface.values - residuals, residuals.square() - variance + surface.noise
        noise_map = NoiseMap(surface.Z, level, excess, surface.lengthscale, floor)
        surface = dataclasses.replace(surface, noise=noise_map.at_rows())
        left_out = surface.leave_one_out()
    return UnevenNoise(surface, noise_map) if left_out.log_density > to_beat else even


class Drift(NamedTuple):
    """What unrecorded offsets add to each of ``n`` measurements."""

    bias: Tensor
    variance: Tensor


def drift_effect(surface: Surface, X: Tensor, inputs: Inputs) -> Drift:
    """Average the surface over uniform offsets in the tolerance region of ``n x d`` points.

    The bias matters as much as the variance: drift rounds off a peak, which then looks stable.
    """
    radii, d = inputs.radii(X), X.shape[-1]
    free = (radii != 0).any(0)
    cube = SobolEngine(d + 1, scramble=True, seed=0).draw(_OFFSETS, dtype=X.dtype)
    U = (2 * cube[:, :d] - 1) * free
    if inputs.spec.shape == "ball":
        U = normalize(U.erfinv(), dim=-1) * cube[:, d:] ** (1 / free.sum().clamp_min(1))
    process, U = surface.over_inputs(inputs.encoding, X), torch.cat([U, -U])

    def moments(x: Tensor) -> Tensor:
        points = x.unsqueeze(-2) + inputs.radii(x).unsqueeze(-2) * U
        mean, covariance = process.increments(x, points, with_level=False)
        unknown = covariance.diagonal(dim1=-1, dim2=-2).mean(-1).relu()
        return torch.stack([mean.mean(-1), mean.var(-1) + unknown], -1)

    return Drift(*in_chunks(moments, X, len(U) * len(X)).unbind(-1))


def with_drift(surface: Surface, X: Tensor, inputs: Inputs, noise: Tensor | None) -> Surface:
    """Fit the true function to measurements that were made at unrecorded offsets from ``X``."""
    measured = surface.values
    for _ in range(_ROUNDS):
        bias, variance = drift_effect(surface, X, inputs)
        surface = fit_surface(surface.Z, measured - bias, noise, extra_noise=variance, near=surface)
    return surface
