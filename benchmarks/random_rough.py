"""Tables of rough functions, drawn at random from torch's global generator."""

import math
from collections.abc import Collection
from dataclasses import replace

import torch
from botorch.utils.sampling import draw_sobol_samples
from torch import Tensor

from benchmarks.problems.problem import Function, Problem, cube, normal, uniform
from botorch_stable import StabilitySpec

# Dimension: observations, and the lengthscale of the smooth part.
SIZES = {1: (30, 0.2), 2: (70, 0.35), 4: (130, 0.7)}
RADIUS = 0.05


def smooth(d: int, lengthscale: float, features: int = 64) -> Function:
    """Draw a function of about unit variance, by Fourier features of an RBF kernel."""
    frequency = normal((d, features)) / lengthscale
    phase, weights = 2 * math.pi * torch.rand(features), torch.randn_like(frequency[0])
    return lambda X: (X @ frequency + phase).cos() @ weights * math.sqrt(2 / features)


def between(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def warped(f: Function, X: Tensor, max_change: float) -> Function:
    """Stretch the low values over one to five decades."""
    low, middle = f(X).quantile(X.new_tensor([0.0, 0.6]))
    rate = math.log(10) * between(1, 5) / (middle - low)
    return lambda X: -torch.expm1(rate * (middle - f(X))) / rate


def _zone(X: Tensor) -> Function:
    """Flag what lies beyond a curved boundary, which cuts off a tenth to a half of the rows."""
    side = smooth(X.shape[-1], 0.6)
    edge = side(X).quantile(between(0.1, 0.5))
    return lambda X: side(X) <= edge


def with_a_jump(f: Function, X: Tensor, max_change: float) -> Function:
    """Drop by 2 to 2,000 times ``max_change``, or to a penalty."""
    is_beyond, low = _zone(X), f(X).min()
    drop, is_penalty = 2 * max_change * 1000 ** between(0, 1), between(0, 1) < 0.5
    return lambda X: ((low if is_penalty else f(X)) - drop).where(is_beyond(X), f(X))


def with_failures(f: Function, X: Tensor, max_change: float) -> Function:
    is_beyond = _zone(X)
    return lambda X: f(X).masked_fill(is_beyond(X), math.nan)


def with_spikes(f: Function, X: Tensor, max_change: float) -> Function:
    """Add a peak and a pit, narrower than the radius. Each has a row on its flank."""
    width, heights = RADIUS * between(0.2, 0.6), max_change * (3 + 17 * uniform([2]))
    centres = X[:2] + width * normal(X[:2].shape) / X.shape[-1] ** 0.5

    def spiked(X: Tensor) -> Tensor:
        squares = (X[..., None, :] - centres).square().sum(-1) / width**2
        return f(X) + (-squares / 2).exp() @ (heights * X.new_tensor([1, -1]))

    return spiked


def with_jags(f: Function, X: Tensor, max_change: float) -> Function:
    """Add a sawtooth, with several teeth to a radius, of 0.2 to 0.8 of ``max_change``."""
    direction, height = normal([X.shape[-1]]), max_change * between(0.2, 0.8)
    frequency = between(3, 10) / RADIUS * direction / direction.norm()
    return lambda X: f(X) + height * ((X @ frequency) % 1 - 0.5)


_FEATURES = {
    "warp": warped,
    "jump": with_a_jump,
    "failures": with_failures,
    "spikes": with_spikes,
    "jags": with_jags,
}


def rough_table(kinds: Collection[str], seed: int) -> tuple[Problem, Tensor, Tensor]:
    """Return a problem under ``max_change``, Sobol points, and their measurements.

    The kinds are those of ``_FEATURES``, which shape the function, and ``blunders``, ``trend``,
    ``uneven noise`` and ``rounding``, which only touch its measurements.
    """
    d = [*SIZES][seed % len(SIZES)]
    (n, lengthscale), bounds = SIZES[d], cube(d)
    X, f = draw_sobol_samples(bounds, n, 1, seed=seed).squeeze(-2), smooth(d, lengthscale)
    # About the change of a typical point, so that many are close to the limit.
    change = between(0.7, 1.7) * RADIUS * d**0.5 / lengthscale
    for kind, add in _FEATURES.items():
        f = add(f, X, change) if kind in kinds else f
    y = f(X) + 0.03 * change * torch.randn(n)
    if "jags" in kinds:  # A simulator, with two runs made twice to show that it is exact.
        X = torch.cat([X[:-2], X[:2]])
        y = f(X)
    if "blunders" in kinds:
        y = y + change * 100 ** torch.rand(n) * torch.randn(n) * (torch.rand(n) < 0.06)
    if "failures" in kinds:  # Some by chance, besides.
        y = y.masked_fill(torch.rand(n) < 0.03, math.nan)
    if "trend" in kinds:  # The truth is the level at the last run.
        y = y + change * between(-6, 6) * torch.linspace(1, 0, n)
    if "uneven noise" in kinds:
        y = y + change * (4 * smooth(d, 0.6)(X) - 2).sigmoid() * torch.randn(n)
    if "rounding" in kinds:
        y = y.round(decimals=3)
    return Problem(f, bounds, StabilitySpec(change, RADIUS), n, math.nan, math.nan), X, y


def with_a_limit(problem: Problem, y: Tensor) -> Problem:
    """Ask for the least value that stays above a limit, which cuts off 20% to 70% of the rows."""
    limits = {0: (float(y.nanquantile(between(0.2, 0.7))), None)}
    return replace(problem, spec=StabilitySpec(None, RADIUS, limits=limits), maximize=False)
