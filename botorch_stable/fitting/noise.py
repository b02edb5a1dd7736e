"""Noise that differs from row to row: by place and level, or because the inputs drifted."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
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
# The share to which one round may lower the noise. Too high a noise overstates the function's own
# uncertainty, which then seems to leave none for a quiet neighbourhood.
_QUIETEST = 0.25
_OFFSETS = 16


class NoisyFit(NamedTuple):
    """A surface with a noise variance for each row.

    Attributes:
        surface: That surface.
        noise_map: The variance anywhere else, if it was learnt from the residuals.
        gain: How much better it predicts each row from the others than before, in log likelihood.
    """

    surface: Surface
    noise_map: NoiseMap | None = None
    gain: float = 0.0


def with_row_noise(
    surface: Surface, X: Tensor, inputs: Inputs, known: Tensor | None, tolerance: float
) -> NoisyFit:
    """Allow for drift during the experiments, or else for uneven noise, if that is unknown."""
    resolution = RESOLUTION * tolerance
    is_noisy = len(X) >= _FEWEST and surface.noise.max().sqrt() >= resolution / 2
    if inputs.are_exact and (known is not None or not is_noisy):
        return NoisyFit(surface)
    even = surface.leave_one_out().log_density(resolution)

    def gain(fitted: Surface) -> float:
        return fitted.leave_one_out().log_density(resolution) - even

    if not inputs.are_exact:
        drifting = _with_drift(surface, X, inputs, known)
        return NoisyFit(drifting, None, gain(drifting))
    fits = [NoisyFit(s, noise_map, gain(s)) for s, noise_map in _noise_maps(surface)]
    best = max(fits, key=lambda fit: fit.gain)
    return best if best.gain > MARGIN else NoisyFit(surface)


def _noise_maps(surface: Surface) -> Iterator[tuple[Surface, NoiseMap]]:
    """Let the noise vary with the place and the output's level, more widely each time.

    The kernel is kept. Refitted, it would shrink to suit the quiet rows, and call the rest noise.
    """
    for _ in range(_ROUNDS):
        floor = _QUIETEST * float(surface.noise.min())
        residuals, variance = surface.leave_one_out()
        level, excess = surface.values - residuals, residuals.square() - variance + surface.noise
        noise_map = NoiseMap(surface.Z, level, excess, surface.lengthscale, floor)
        surface = dataclasses.replace(surface, noise=noise_map.at_rows())
        yield surface, noise_map


class Drift(NamedTuple):
    """What unrecorded offsets add to each of ``n`` measurements."""

    bias: Tensor
    variance: Tensor


def drift_effect(surface: Surface, X: Tensor, inputs: Inputs) -> Drift:
    """Average the surface over the drift of ``n x d`` points.

    The bias matters as much as the variance: drift rounds off a peak, which then looks stable.
    """
    process, U = surface.over_inputs(inputs.encoding, X), _unit_offsets(inputs, X)

    def moments(x: Tensor) -> Tensor:
        points = x.unsqueeze(-2) + inputs.steps(x).unsqueeze(-2) * U
        mean, covariance = process.increments(x, points, with_level=False)
        unknown = covariance.diagonal(dim1=-1, dim2=-2).mean(-1).relu()
        return torch.stack([mean.mean(-1), mean.var(-1) + unknown], -1)

    return Drift(*in_chunks(moments, X, len(U) * len(X)).unbind(-1))


def _unit_offsets(inputs: Inputs, X: Tensor) -> Tensor:
    """Return a few equally likely offsets, in radii. A hard tolerance is taken to be uniform."""
    if (record := inputs.spec.unit_offsets) is not None:
        order = torch.randperm(len(record), generator=torch.Generator().manual_seed(0))
        U, every = X.new_tensor([record[i] for i in order[: 4 * _OFFSETS]]), X.new_tensor(record)
        return U - U.mean(0) + every.mean(0)
    d, free = X.shape[-1], (inputs.radii(X) != 0).any(0)
    cube = SobolEngine(d + 1, scramble=True, seed=0).draw(_OFFSETS, dtype=X.dtype)
    U = (2 * cube[:, :d] - 1) * free
    if inputs.spec.shape == "ball":
        U = normalize(U.erfinv(), dim=-1) * cube[:, d:] ** (1 / free.sum().clamp_min(1))
    elif inputs.spec.shape == "normal":
        U = normalize(U.erfinv(), dim=0) * _OFFSETS**0.5
    return torch.cat([U, -U])


def _with_drift(surface: Surface, X: Tensor, inputs: Inputs, noise: Tensor | None) -> Surface:
    """Fit the true function to measurements that were made at unrecorded offsets from ``X``."""
    measured = surface.values
    for _ in range(_ROUNDS):
        bias, variance = drift_effect(surface, X, inputs)
        surface = fit_surface(surface.Z, measured - bias, noise, extra_noise=variance, near=surface)
    return surface
