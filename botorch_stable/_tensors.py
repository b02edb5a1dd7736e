"""Checks, seeding, chunking and factorisation, shared by every layer."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np
import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from scipy.linalg.lapack import dpstrf
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from botorch_stable._labels import Labels, in_order
from botorch_stable._warnings import warn

Levels = Mapping[int, Sequence[float] | Tensor]

# Entries in the largest intermediate of one chunk: 4 MB, small enough to stay in cache.
CHUNK_ENTRIES = 2**19
BOUNDS_LAYOUT = (
    "The layout is a row of lower bounds, then a row of upper bounds: transpose the (low, high) "
    "pairs that SciPy takes."
)


def as_double(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Copy a tensor, array or nested list into a float64 tensor."""
    if isinstance(value, Tensor):
        return value.detach().to(device=device, dtype=torch.float64, copy=True)
    try:
        return torch.tensor(np.array(value, dtype=float), device=device)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error


def check_count(value: int, name: str) -> None:
    """Refuse anything but a positive integer."""
    if not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a positive integer, but is {value!r}.")


def check_points(X: Tensor, dim: int, name: str = "X") -> None:
    """Refuse anything but a finite ``... x dim`` tensor."""
    if not isinstance(X, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(X).__name__}. Use torch.as_tensor.")
    if X.ndim == 0 or X.shape[-1] != dim:
        raise ValueError(
            f"{name} has shape {tuple(X.shape)}, but its last dimension must be the number of "
            f"inputs, {dim}."
        )
    if not math.isfinite(X.detach().sum()) and not X.isfinite().all():  # The sum is quicker.
        raise ValueError(f"{name} contains NaN or infinite values. Remove or fill in those rows.")


def as_rows(
    X: Any, dim: int, name: str, device: torch.device | None = None, labels: Labels = None
) -> Tensor:
    """Convert ``X`` to a finite float64 ``n x dim`` tensor, in the order of any ``labels``."""
    rows = as_double(in_order(X, labels, name), name, device)
    if rows.ndim != 2:
        raise ValueError(
            f"{name} has shape {tuple(rows.shape)}, but must be n x {dim}, one point to a row."
        )
    check_points(rows, dim, name)
    return rows


def is_among(X: Tensor, others: Tensor) -> Tensor:
    """Tell which of ``n x d`` points equal one of the others."""
    known = set(map(tuple, others.tolist()))
    return X.new_tensor([tuple(x) in known for x in X.tolist()], dtype=torch.bool)


def some_rows(count: int, most: int) -> Tensor:
    """Return up to ``most`` of ``count`` indices, ascending: at random, but always the same."""
    generator = torch.Generator().manual_seed(0)
    return torch.randperm(count, generator=generator, device="cpu")[:most].sort().values


def merged(X: Tensor, more: Tensor) -> Tensor:
    """Return ``n x d`` points, followed by those of ``more`` that are not among them."""
    return torch.cat([X, more[~is_among(more, X)]])


def as_bounds(
    bounds: Any,
    dim: int | None = None,
    device: torch.device | None = None,
    labels: Labels = None,
    name: str = "bounds",
) -> Tensor:
    """Convert and check ``2 x d`` bounds."""
    box = as_double(in_order(bounds, labels, name), name, device)
    if box.ndim != 2 or len(box) != 2 or dim not in (None, box.shape[-1]):
        raise ValueError(
            f"{name} has shape {tuple(box.shape)}, but must be 2 x {dim or 'd'}. {BOUNDS_LAYOUT}"
        )
    if not box.isfinite().all() or (box[0] > box[1]).any():
        raise ValueError(
            f"{name} must be finite, with the lower row first, but are {box.tolist()}. "
            + BOUNDS_LAYOUT
        )
    are_tuples = isinstance(bounds, list | tuple) and all(isinstance(b, tuple) for b in bounds)
    if are_tuples and box.shape == (2, 2) and (box[:, 0] < box[:, 1]).all():
        first, second = box.T.tolist()
        warn(
            f"These bounds put input 0 in {first} and input 1 in {second}. {BOUNDS_LAYOUT} If "
            "that is what you meant, write the rows as lists."
        )
    return box


def as_index(index: int, dim: int) -> int:
    """Check the index of an input, and count a negative one from the end."""
    if not isinstance(index, Integral | Tensor) or not -dim <= int(index) < dim:
        raise ValueError(f"There is no input {index!r}: they are numbered from 0 to {dim - 1}.")
    return int(index) % dim


def as_log_dims(log_dims: Sequence[int] | None, bounds: Tensor) -> tuple[int, ...]:
    """Check the inputs that are on a log scale."""
    if isinstance(log_dims, Integral):
        raise TypeError(f"log_dims must be a list of inputs, such as [{log_dims}].")
    logs = sorted({as_index(i, bounds.shape[-1]) for i in (() if log_dims is None else log_dims)})
    if wrong := [index for index in logs if bounds[0, index] <= 0]:
        raise ValueError(
            f"The inputs {wrong} in log_dims need positive bounds, but reach zero or below. "
            "Raise their lower bounds, or use a linear scale."
        )
    return tuple(logs)


def as_levels(levels: Levels | None, bounds: Tensor, name: str) -> dict[int, Tensor]:
    """Convert the values of discrete inputs to ascending tensors."""
    form = f"{name} must give the numeric values of each input, as in {{0: [1, 2, 3]}}"
    if levels is not None and not isinstance(levels, Mapping):
        raise TypeError(f"{form}, but is {levels!r}.")
    converted = {}
    for index, listed in (levels or {}).items():
        values = as_double(listed, name, bounds.device)
        if values.ndim != 1 or not len(values) or not values.isfinite().all():
            raise ValueError(f"{form}, but input {index} has {listed!r}.")
        converted[as_index(index, bounds.shape[-1])] = values.unique()
    return converted


def nearest_level(x: Tensor, values: Tensor) -> Tensor:
    """Return the rank of the nearest of some ascending values, for each entry of ``x``."""
    return torch.bucketize(x.detach().contiguous(), (values[1:] + values[:-1]) / 2)


def per_input(
    value: float | tuple[float, ...], dim: int, name: str, device: torch.device
) -> Tensor:
    """Spread a spec's radius or flags over ``dim`` inputs."""
    if isinstance(value, tuple) and len(value) != dim:
        raise ValueError(
            f"{name} has {len(value)} entries, but there are {dim} inputs. "
            "Give one value for all of them, or one for each."
        )
    return torch.tensor(np.asarray(value), device=device).expand(dim)


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Seed torch, or start from its present state, and put that state back afterwards."""
    with torch.random.fork_rng(devices=[]):
        if seed is not None:
            torch.default_generator.manual_seed(operator.index(seed))
        yield


def in_chunks(function: Callable[[Tensor], Tensor], X: Tensor, entries_per_row: int) -> Tensor:
    """Apply ``function`` to the rows of ``X`` in bounded memory, backward pass included."""
    rows = max(1, CHUNK_ENTRIES // entries_per_row)
    if len(X) <= rows:
        return function(X)
    # Recomputing a chunk in the backward pass costs time, so keep a modest graph whole.
    if X.requires_grad and torch.is_grad_enabled() and len(X) > 16 * rows:
        return torch.cat([checkpoint(function, x, use_reentrant=False) for x in X.split(rows)])
    return torch.cat([function(x) for x in X.split(rows)])


def log_mean(logs: Sequence[Tensor]) -> Tensor:
    """Average over the members of a model, in log space. There is usually just one."""
    return logs[0] if len(logs) == 1 else torch.stack([*logs]).logsumexp(0) - math.log(len(logs))


@lru_cache(maxsize=32)
def normal_draws(count: int, dim: int, device: torch.device) -> Tensor:
    """Return the same ``dim x count`` quasi-random standard normals on every call."""
    with torch.inference_mode(False), torch.device("cpu"):
        draws = draw_sobol_normal_samples(dim, count, device=device, dtype=torch.float64, seed=0)
        return draws.T.contiguous()


def jittered_cholesky(covariance: Tensor, jitter: Tensor | float, share: float = 0.0) -> Tensor:
    """Factor a covariance with a raised diagonal, raised further only for matrices that need it.

    Args:
        covariance: ``... x m x m``.
        jitter: What to add: a number or ``... x 1 x 1``. GPyTorch's own ignores the units.
        share: The share of each variance to add as well.
    """
    eye = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    raised = torch.addcmul(jitter * eye, covariance, (share * eye).add_(1))
    for _ in range(8):
        factor, failed = torch.linalg.cholesky_ex(raised)
        if not failed.any():
            return factor
        eye = eye * torch.where(failed > 0, 30, 1).to(covariance)[..., None, None]
        raised = covariance + (jitter + share * covariance.relu()) * eye
    raise ValueError(
        "The model's posterior covariance is not positive semi-definite. Refit it in float64, "
        "with normalised inputs and standardised outcomes."
    )


def pivoted_cholesky(
    covariance: Tensor, tolerance: float, rounding: float
) -> tuple[Tensor, Tensor]:
    """Return an ``m x r`` factor that misses no variance above ``tolerance``, and its pivots."""
    raised = covariance.numpy(force=True).copy()
    raised.flat[:: len(raised) + 1] += rounding
    packed, order, rank, _ = dpstrf(raised, tol=max(tolerance, 10 * rounding), lower=1)
    order = torch.as_tensor(order - 1, dtype=torch.long, device=covariance.device)
    factor = covariance.new_empty(len(covariance), rank)
    factor[order] = torch.as_tensor(packed[:, :rank], device=covariance.device).tril()
    return factor, order[:rank]
