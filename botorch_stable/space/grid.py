"""Recognise points whose settings someone has rounded, and the grid that they were rounded to."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import torch
from torch import Tensor

from botorch_stable.space.search_space import SearchSpace

# As a share of the bounds' width: how far from a pending point it may really have been set.
_AS_SET = 1e-2
# As a share of the bounds' width: the most that rounding is believed to move a setting.
_COARSEST = 0.125
# As a share of the bounds' width: a step finer than this does not hinder a search.
_FINEST = 1e-3
# Fewer rounded points than this may share a step by chance.
_FEWEST = 3


def is_rounding_of(told: Tensor, asked: Tensor, space: SearchSpace, slack: float) -> Tensor:
    """Return ``a x b`` flags: whether each told point could be each asked one, written down.

    A setting may be off by ``slack``, as a share of the bounds, or by half of any round step of
    which it is a multiple: 7.25 stands for 7.125 to 7.375.
    """
    gaps, steps = space.gaps(told, asked).abs(), _round_steps(space.width_at(told))
    step = (steps * _is_multiple(told, steps)).amax(-1)
    step[:, list(space.levels)] = 0  # Their values need no rounding.
    rounded = ((told[:, None] - asked).abs() <= 0.50001 * step[:, None]) & (gaps <= _COARSEST)
    return (rounded | (gaps <= slack)).all(-1)


def on_the_grid(space: SearchSpace, rounded: Tensor) -> SearchSpace | None:
    """Make discrete the inputs in which ``n x d`` rounded points all share a coarse step."""
    if len(rounded) < _FEWEST:
        return None
    wider = space.wider and on_the_grid(space.wider, rounded)
    steps = _round_steps(space.width)
    shared = _is_multiple(rounded, steps).all(0) & (steps <= 2 * _COARSEST * space.width[:, None])
    grids, bounds = {}, space.bounds.clone()
    for index, step in enumerate((steps * shared).amax(-1)):
        is_free = index not in {*space.levels, *space.constrained}
        if is_free and step >= _FINEST * space.width[index] > 0:
            low, high = (space.bounds[:, index] / step).round(decimals=6)
            values = step * torch.arange(low.ceil(), high.floor() + 1, device=step.device).to(step)
            grids[index] = values.clamp(*space.bounds[:, index])
            bounds[:, index] = grids[index][[0, -1]]
    discrete = {**space.discrete, **grids}
    if not grids and not wider:
        return None
    return dataclasses.replace(space, bounds=bounds, discrete=discrete, wider=wider or space.wider)


def _round_steps(width: Tensor) -> Tensor:
    """List ``... x k`` steps such as 1, 2, 2.5 and 5, down seven decades from each width."""
    decades = 10 ** -torch.arange(7, device=width.device).to(width)
    steps = (decades[:, None] * width.new_tensor([1, 2, 2.5, 5])).flatten()
    return 10 ** width.clamp_min(1e-300).log10().floor()[..., None] * steps


def _is_multiple(X: Tensor, steps: Tensor) -> Tensor:
    multiples = X[..., None] / steps
    return (multiples - multiples.round()).abs() < 1e-5


def nearest_rounded(told: Tensor, asked: Tensor, space: SearchSpace) -> Iterator[int | None]:
    """Yield the index of the asked point that each told one stands for, using each at most once."""
    is_free = asked.isfinite().all(-1)
    free = int(is_free.sum())
    for x in told.split(1) if len(told) else ():
        if free and (near := is_free & is_rounding_of(x, asked, space, _AS_SET)[0]).any():
            nearest = int(space.gaps(x, asked)[0].abs().amax(-1).where(near, torch.inf).argmin())
            is_free[nearest], free = False, free - 1
            yield nearest
        else:
            yield None
