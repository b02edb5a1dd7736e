"""Rough functions drawn at random, which serve only to measure calibration."""

import math
from collections.abc import Callable, Iterator

import torch
from botorch.utils.sampling import draw_sobol_samples
from torch import Tensor

from benchmarks.processes.rough import Problem, scan
from botorch_stable import StabilitySpec, assess, fit_model

Function = Callable[[Tensor], Tensor]

# Dimension: observations, and the lengthscale of the smooth part.
SIZES = {1: (30, 0.2), 2: (70, 0.35), 4: (130, 0.7)}
RADIUS, FEATURES, BEST, OTHERS = 0.05, 64, 4, 4


def smooth(d: int, lengthscale: float) -> Function:
    """Draw a function of about unit variance, by Fourier features of an RBF kernel."""
    frequency = torch.randn(d, FEATURES, dtype=torch.float64) / lengthscale
    phase, weights = 2 * math.pi * torch.rand(FEATURES), torch.randn_like(frequency[0])
    return lambda X: (X @ frequency + phase).cos() @ weights * math.sqrt(2 / FEATURES)


def warped(f: Function, X: Tensor) -> Function:
    """Stretch the low values over one to five decades."""
    low, middle = f(X).quantile(X.new_tensor([0.0, 0.6]))
    rate = math.log(10) * (1 + 4 * torch.rand(())) / (middle - low)
    return lambda X: -torch.expm1(rate * (middle - f(X))) / rate


def with_a_jump(f: Function, X: Tensor, max_change: float) -> Function:
    """Drop by 2 to 2,000 times ``max_change``, or to a penalty, beyond a curved boundary."""
    side = smooth(X.shape[-1], 0.6)
    edge = side(X).quantile(0.1 + 0.4 * float(torch.rand(())))
    drop, is_penalty = 2 * max_change * 1000 ** torch.rand(()), torch.rand(()) < 0.5
    low = f(X).min()
    return lambda X: f(X).where(side(X) > edge, (low if is_penalty else f(X)) - drop)


def on_random_functions(
    kinds: set[str], seeds: range, with_limits: bool = False
) -> Iterator[tuple[Tensor, Tensor]]:
    """Fit Sobol points, and judge the best observations, some others, and some new points.

    A limit is a lower one, and the observations judged are then those just above it.
    """
    for seed in seeds:
        torch.manual_seed(seed)
        d = [*SIZES][seed % len(SIZES)]
        (n, lengthscale), bounds = SIZES[d], torch.tensor([[0.0] * d, [1.0] * d]).double()
        X, f = draw_sobol_samples(bounds, n, 1, seed=seed).squeeze(-2), smooth(d, lengthscale)
        # About the change of a typical point, so that many are close to the limit.
        spec = StabilitySpec((0.7 + float(torch.rand(()))) * RADIUS * d**0.5 / lengthscale, RADIUS)
        f = warped(f, X) if "warp" in kinds else f
        f = with_a_jump(f, X, spec.max_change) if "jump" in kinds else f
        y = f(X) + 0.03 * spec.max_change * torch.randn(n)
        if "blunders" in kinds:
            sizes = spec.max_change * 100 ** torch.rand(n) * torch.randn(n)
            y = y + sizes * (torch.rand(n) < 0.06)
        points = torch.cat([X[y.topk(BEST).indices], X[:OTHERS], torch.rand_like(X[:OTHERS])])
        if with_limits:
            lower = float(y.quantile(0.2 + 0.5 * float(torch.rand(()))))
            spec = StabilitySpec(None, RADIUS, limits={0: (lower, None)})
            ranks = int((y < lower).sum()) + torch.arange(2 * BEST) * max(n // 40, 1)
            points = torch.cat([X[y.argsort()[ranks]], points[-OTHERS:]])
        probability = assess(fit_model(X, y, spec, bounds=bounds), spec, points).probability
        if with_limits:
            yield probability, torch.stack([f(x + RADIUS * scan(d)).min() for x in points]) >= lower
        else:
            changes = map(Problem(f, bounds, spec, n, -math.inf).worst_change, points)
            yield probability, torch.tensor([*changes]) <= spec.max_change
