"""The fast score and the verdict, against brute force."""

import dataclasses
import functools
import math

import pytest
import torch
from torch.nn.functional import normalize

from botorch_stable import StabilitySpec, VariationScore, assess
from tests import brute_force
from tests.models import fitted, normal, uniform, wave_data

LEVELS = (0.1, 0.5, 0.9)
VARIANTS = [{}, {"shape": "box"}, {"side": "down"}, {"side": "up"}, {"relative": True}]


@functools.cache
def cases(d, n, radius, both_points=False):
    """Specs under which a point is stable with each of the probabilities in LEVELS."""
    model, found = fitted(*wave_data(d, n, noise=0.05)), []
    grid = 0.15 + 0.7 * uniform(500, d)
    peak = grid[model.posterior(grid).mean.argmax()]
    for seed, variant in enumerate(VARIANTS):
        spec = StabilitySpec(1, radius, **variant)
        points = peak, uniform(d, seed=seed + 1)
        for x in points if d < 3 or both_points else [points[seed % 2]]:
            worst = brute_force.worst_changes(
                model, spec, x, count=10_000, size=1000 if d == 3 else None
            )
            for level in LEVELS:
                if (limit := worst.quantile(level)) > 0:
                    found.append((x, dataclasses.replace(spec, max_change=limit), level))
    return model, found


SETTINGS = [(1, 8, 0.1), (1, 25, 0.4), (2, 15, 0.1), (2, 50, 0.25), (3, 40, 0.12)]


@pytest.mark.parametrize("setting", SETTINGS)
def test_fast_score_is_within_0_04_on_average(setting):
    model, found = cases(*setting)
    errors = [abs(VariationScore(model, spec)(x).item() - level) for x, spec, level in found]
    assert sum(errors) / len(errors) < 0.04


@pytest.mark.parametrize("setting", SETTINGS)
def test_assess_is_within_0_03_everywhere(setting, every=4):
    """Every fourth case still has each variant, both kinds of point and each level."""
    model, found = cases(*setting)
    found = found[::every]
    errors = [assess(model, spec, x[None]).probability.item() - level for x, spec, level in found]
    assert errors == pytest.approx([0] * len(errors), abs=0.03)


def maximised_paths(model, X, Y, x, radius, count, seed):
    """Worst changes of sample paths of a default model: Fourier features and Matheron's rule."""
    d, features = len(x), 512
    scale = model.covar_module.lengthscale.detach()[0] * model.input_transform.coefficient[0]
    noise, level = model.likelihood.noise.item(), model.mean_module.constant.item()
    frequency, phase = (
        normal(d, features, seed=seed) / scale[:, None],
        2 * math.pi * uniform(features, seed=seed + 1),
    )
    prior = normal(count, features, seed=seed + 2) * (2 / features) ** 0.5

    def kernel(points):
        return (-torch.cdist(points / scale, X / scale).square() / 2).exp()

    residual = ((Y - Y.mean()) / Y.std()).T - level - prior @ (X @ frequency + phase).cos().T
    residual = residual - noise**0.5 * normal(count, len(X), seed=seed + 3)
    update = torch.linalg.solve(kernel(X) + noise * torch.eye(len(X)), residual.T).T

    def on_shared(points):
        return prior @ (points @ frequency + phase).cos().T + update @ kernel(points).T

    pool = normalize(normal(1500, d, seed=seed + 4), dim=-1)
    centre = on_shared(x[None])
    changes = on_shared(x + radius * pool) - centre
    U = pool[torch.stack([changes.argmax(-1), changes.argmin(-1)])]
    U, sign = torch.cat([U, -U]), torch.tensor([1, -1, 1, -1])[:, None]
    worst = changes.abs().amax(-1)
    for step in range(24):
        points = x + radius * U.requires_grad_()
        value = (prior * (points @ frequency + phase).cos()).sum(-1) + (
            update * kernel(points)
        ).sum(-1)
        value = sign * (value - centre[:, 0])
        worst = torch.maximum(worst, value.detach().amax(0))
        U = U.detach() + normalize(torch.autograd.grad(value.sum(), U)[0], dim=-1) * 3 * 0.9**step
        U = normalize(U, dim=-1, eps=1.0)
    return worst * Y.std()


def test_assess_is_within_0_05_of_maximised_sample_paths(d=10, n=120, radius=0.3):
    X, Y = wave_data(d, n)
    model, x = fitted(X, Y), X[Y.argmax()]
    worst = torch.cat([maximised_paths(model, X, Y, x, radius, 40, 10 * i) for i in range(30)])
    found = [assess(model, StabilitySpec(worst.quantile(p), radius), x[None]) for p in LEVELS]
    assert [verdict.probability.item() for verdict in found] == pytest.approx(LEVELS, abs=0.05)


@pytest.mark.parametrize("d", [9, 11])
def test_assess_finds_the_worst_of_many_corners(d):
    """On a peak, each corner of a box is a local worst case."""
    X = torch.cat([uniform(30, d), (0.5 + 0.08 * normal(30, d)).clamp(0, 1)])
    model = fitted(X, (-4 * (X - 0.5).square().sum(-1, keepdim=True)).exp())
    x, corners = torch.full_like(X[:1], 0.5), torch.cartesian_prod(*[X.new_tensor([-1, 1])] * d)
    draws = brute_force.joint_draws(model, torch.cat([x, x + 0.06 * corners]), 3000).detach()
    worst = (draws[:, 1:] - draws[:, :1]).abs().amax(-1)
    specs = [StabilitySpec(worst.quantile(p), 0.06, shape="box") for p in LEVELS]
    found = [assess(model, spec, x).probability.item() for spec in specs]
    assert found == pytest.approx(LEVELS, abs=0.05)
