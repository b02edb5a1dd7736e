"""References that share no code with the package: plain draws from ``model.posterior``."""

import functools
import itertools
import math

import torch

from tests.models import normal, uniform

kept_normal = functools.lru_cache(maxsize=4)(normal)


def region_sample(spec, x, size=None):
    """A dense sample of the tolerance region of ``x``, with ``x`` itself first."""
    radius = torch.tensor(spec.radius, dtype=x.dtype).expand(len(x))
    radius = torch.where(torch.tensor(spec.relative), radius * x.abs(), radius)
    k = int((radius > 0).sum())
    if k == 1:
        line = torch.linspace(-1, 1, size or 101, dtype=x.dtype)[:, None]
        U = torch.cat([line, line[::2] / 25])  # A nearby summit can fall between coarse points.
    elif spec.shape == "box":
        axis = torch.linspace(-1, 1, round((size or 200 * k) ** (1 / k)) | 1).tolist()
        U = torch.tensor(list(itertools.product(axis, repeat=k)), dtype=x.dtype)
    else:
        count = size or (120 if k == 2 else 600)
        turn = torch.arange(count, dtype=x.dtype)
        if k == 2:
            angle = 2 * math.pi * turn / count
            rim = torch.stack([angle.cos(), angle.sin()], -1)
        else:  # A Fibonacci sphere.
            height, angle = 1 - 2 * (turn + 0.5) / count, turn * math.pi * (3 - 5**0.5)
            ring = (1 - height**2).sqrt()
            rim = torch.stack([ring * angle.cos(), ring * angle.sin(), height], -1)
        inner = torch.nn.functional.normalize(normal(150, k), dim=-1) * uniform(150, 1) ** (1 / k)
        U = torch.cat([rim, inner])
    offsets = x.new_zeros(len(U) + 1, len(x))
    offsets[1:, radius > 0] = U * radius[radius > 0]
    return x + offsets


def joint_draws(model, points, count, weights=None):
    """``count x m`` draws of the output, pooled over the members of an ensemble."""
    posterior = model.posterior(points)
    inner = getattr(posterior, "_posterior", posterior)
    mvn, m = inner.distribution, len(points)
    mean, covariance = inner.mean.double(), mvn.covariance_matrix.double()
    outputs = mean.shape[-1]
    if outputs > 1:
        eye, w = torch.eye(m).double(), torch.tensor([weights], dtype=torch.float64)
        mix = torch.kron(eye, w) if mvn._interleaved else torch.kron(w, eye)
        mean, covariance = mean @ w.T, mix @ covariance @ mix.T
    values, vectors = torch.linalg.eigh(covariance)
    factor = vectors * values.clamp_min(0).sqrt()[..., None, :]
    # The columns that are only rounding error come first, and add nothing.
    zeros = int((values <= 1e-12 * values[..., -1:]).sum(-1).min())
    draws = (mean + factor[..., zeros:] @ kept_normal(m, count)[zeros:]).mT
    draws = draws.reshape(-1, m)
    return draws if inner is posterior else draws.exp()  # The one transform in the tests is Log.


@torch.no_grad()
def smooth_draws(model, points, count, seed=0):
    """``count x m`` draws from the 40 leading eigenvectors, found without solving for the rest."""
    posterior = model.posterior(points).distribution
    covariance = posterior.covariance_matrix
    basis = torch.linalg.qr(covariance @ normal(len(points), 80)).Q
    values, vectors = torch.linalg.eigh(basis.T @ covariance @ basis)
    root = (basis @ vectors * values.relu().sqrt())[:, -40:]
    assert root.square().sum() > 0.9999 * covariance.trace()
    return posterior.mean + normal(count, 40, seed=seed) @ root.T


@torch.no_grad()
def worst_changes(model, spec, x, count=6000, size=None, weights=None):
    draws = joint_draws(model, region_sample(spec, x, size), count, weights)
    up, down = draws.amax(-1) - draws[:, 0], draws[:, 0] - draws.amin(-1)
    return {"both": up.maximum(down), "up": up, "down": down}[spec.side]


def probability(model, spec, x, **options):
    return float((worst_changes(model, spec, x, **options) <= spec.max_change).double().mean())
