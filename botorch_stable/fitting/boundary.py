"""Learn where one side of a boundary ends, from points that are labelled by their side.

The side is the sign of a latent GP ``h``. Expectation propagation (Rasmussen and Williams,
"Gaussian Processes for Machine Learning", section 3.6) replaces each label by a noisy observation
of ``h``, so the result is an ordinary surface. A label may also be a stray: a run that failed by
chance, or a blunder that looks like the other side.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.special import log_ndtr

from botorch_stable._tensors import some_rows
from botorch_stable.gp.exact import half_square_distance
from botorch_stable.gp.kernels import Matern52
from botorch_stable.gp.surface import Surface

# Lengthscales to try, in the unit cube and over sqrt(d), with their log priors. A boundary is
# usually smooth.
_LENGTHSCALES = {0.1: -3.0, 0.25: -1.0, 0.6: 0.0, 1.5: 0.0}
# The chances of a stray label to try, with their log priors.
_STRAY_RATES = {0.02: 0.0, 0.15: -2.0}
# The variance of h within which a label is a toss-up. It keeps the sites finite.
_BLUR = 1e-3**2
_SAMPLE, _WHOLE = 250, 500
_ROUNDS, _ADDED = 2, 100
_DAMPING, _ITERATIONS, _CONVERGED = 0.6, 30, 0.05


class Boundary(NamedTuple):
    """What the labels show.

    Attributes:
        surface: ``h``, unless the strays are all that there is of one side.
        strays: ``n`` flags, for labels that chance explains better than their place does.
        evidence: The log probability of the labels.
    """

    surface: Surface | None
    strays: Tensor
    evidence: float


def fit_boundary(
    Z: Tensor, positive: Tensor, may_stray: Tensor, needed: float = -math.inf
) -> Boundary:
    """Fit ``n`` encoded points, of which those flagged ``positive`` are on one side.

    No surface is fitted unless the evidence exceeds ``needed``. Of a large table, only a sample is
    fitted, and the rows near the boundary.
    """
    if len(Z) <= _WHOLE:
        return _fit(Z, positive, may_stray, needed)
    # A sample could miss a small side, which shows as rare labels next to one another.
    is_rare = positive if positive.double().mean() < 0.5 else ~positive
    neighbours = KDTree(points := Z.numpy(force=True)).query(points, k=2)[1]
    clustered = is_rare[neighbours].all(-1).nonzero().squeeze(-1)
    is_used = torch.zeros_like(positive)
    is_used[some_rows(len(Z), _SAMPLE)] = is_used[is_rare.double().argmax()] = True
    is_used[clustered[some_rows(len(clustered), _ADDED // 2)]] = True
    for round_ in range(_ROUNDS + 1):
        surface, strays, evidence = _fit(Z[is_used], positive[is_used], may_stray[is_used], needed)
        if surface is None:
            return Boundary(None, is_rare, evidence)
        mean, variance = surface.moments(Z)
        if round_ < _ROUNDS:  # Add the rows whose side is least sure.
            doubt = (mean.abs() / variance.sqrt()).masked_fill(is_used, torch.inf)
            is_used[doubt.topk(_ADDED, largest=False).indices] = True
    missed = ((mean > 0) != positive) & (may_stray | ~positive)
    return Boundary(surface, missed.masked_scatter(is_used, strays), evidence)


def _fit(Z: Tensor, positive: Tensor, may_stray: Tensor, needed: float) -> Boundary:
    signs, shape = torch.where(positive, 1.0, -1.0).to(Z), torch.ones_like(Z[0])
    grid = [(size, rate) for size in _LENGTHSCALES for rate in _STRAY_RATES]
    sizes, rates = Z.new_tensor(grid).T.unsqueeze(-1)
    priors = Z.new_tensor([_LENGTHSCALES[size] + _STRAY_RATES[rate] for size, rate in grid])
    # A label that cannot stray is still one that could have, had it been on the other side.
    others = torch.where(positive, may_stray[~positive].any(), may_stray[positive].any())
    lengthscales, wrong = sizes * len(shape) ** 0.5 * shape, rates * may_stray
    _, sites = _likeliest(Z, lengthscales, signs, wrong, rates * others, priors)
    strays, evidence = sites.stray > 0.5, sites.evidence
    Z, signs = Z[~strays], signs[~strays]
    if evidence <= needed or len(signs.unique()) < 2:
        return Boundary(None, strays, float(evidence))
    surface, score = _separate(Z, signs, shape)
    if len(shape) > 2:  # Few of many inputs usually matter, and the first fit shows which.
        slopes = surface.over_features().slope(Z, shape).square().mean(0).sqrt()
        rival, rival_score = _separate(
            Z, signs, (slopes.square().mean().sqrt() / slopes).clamp_max(30)
        )
        if rival_score > score + 1:
            surface = rival
    return Boundary(surface, strays, float(evidence))


def _separate(Z: Tensor, signs: Tensor, shape: Tensor) -> tuple[Surface, float]:
    """Fit labels that are all right, with lengthscales in the proportions of ``shape``."""
    sizes, priors = Z.new_tensor([*_LENGTHSCALES.items()]).T
    lengthscales = sizes[:, None] * len(shape) ** 0.5 * shape
    never = signs.new_zeros(len(sizes), len(signs))
    best, sites = _likeliest(Z, lengthscales, signs, never, never, priors)
    noise = 1 / sites.precision.clamp_min(1e-8)
    values, mean, score = sites.shift * noise, sites.mean, sites.evidence
    # Labels say nothing of the scale of h, and a Gaussian that doubts the scale gives weight to a
    # negative one, which swaps the sides. Fixing one value fixes the scale.
    anchor = (mean * (signs > 0)).argmax()
    values[anchor], noise[anchor] = mean[anchor], _BLUR
    return Surface(Matern52(), lengthscales[best], 1.0, 0.0, Z, values, noise), float(score)


class _Sites(NamedTuple):
    """For each of ``k`` settings: ``n`` sites, posterior means and chances of being a stray."""

    precision: Tensor
    shift: Tensor
    mean: Tensor
    stray: Tensor
    evidence: Tensor


def _likeliest(
    Z: Tensor, lengthscales: Tensor, signs: Tensor, wrong: Tensor, lost: Tensor, priors: Tensor
) -> tuple[int, _Sites]:
    """Return the best of ``k`` settings, and its sites. In a large table, a sample chooses it."""
    rows = slice(None, None, len(Z) // _SAMPLE + 1)
    sites = _propagate(Z[rows], lengthscales, signs[rows], wrong[:, rows], lost[:, rows])
    best = row = int((sites.evidence + priors).argmax())
    if len(Z) >= _SAMPLE:
        sites, row = _propagate(Z, lengthscales[[best]], signs, wrong[[best]], lost[[best]]), 0
    found = _Sites(*(part[row] for part in sites))
    return best, found._replace(evidence=found.evidence + priors[best])


def _propagate(
    Z: Tensor, lengthscales: Tensor, signs: Tensor, wrong: Tensor, lost: Tensor
) -> _Sites:
    """Update all sites at once, for ``k x d`` lengthscales.

    A label has probability ``wrong`` on the other side, and ``1 - lost`` on its own.
    """
    K = Matern52().derivative(half_square_distance((Z - Z.mean(0)) / lengthscales[:, None]), 0)
    precision, shift = K.new_zeros(2, *K.shape[:-1])
    eye, previous = torch.eye(len(Z)).to(K), K.new_tensor(math.inf)
    for _ in range(_ITERATIONS):
        root = precision.sqrt().unsqueeze(-1)
        factor = torch.linalg.cholesky(eye + root * K * root.mT)
        V = torch.linalg.solve_triangular(factor, root * K, upper=False)
        mean = (K @ shift.unsqueeze(-1) - V.mT @ (V @ shift.unsqueeze(-1))).squeeze(-1)
        variance = (1 - V.square().sum(-2)).clamp_min(1e-12)
        cavity = (1 / variance - precision).clamp_min(1e-3)
        cavity_shift = mean / variance - shift

        deviation = (1 / cavity + _BLUR).sqrt()
        z = signs * cavity_shift / cavity / deviation
        log_stray = wrong.log() + log_ndtr(-z)
        log_label = torch.logaddexp(log_stray, (1 - lost).log() + log_ndtr(z))
        margins = (mean / variance.sqrt()).clamp(-4, 4)
        if (margins - previous).abs().max() < _CONVERGED:
            break
        previous = margins
        pull = (1 - lost - wrong) * (-z.square() / 2 - log_label).exp() / math.sqrt(2 * math.pi)
        new_mean = (cavity_shift + signs * pull / deviation) / cavity
        kept = (1 - pull * (z + pull) / (cavity * deviation.square())).clamp(1e-3, 1)
        precision = precision.lerp(cavity / kept - cavity, _DAMPING)
        shift = shift.lerp(new_mean * cavity / kept - cavity_shift, _DAMPING)
    precision, shift = 1 / variance - cavity, mean / variance - cavity_shift
    quadratic = (
        precision * cavity_shift.square() / cavity - 2 * cavity_shift * shift - shift.square()
    )
    terms = shift * mean + quadratic * variance - (cavity * variance).log()
    evidence = (log_label + terms / 2 - factor.diagonal(dim1=-1, dim2=-2).log()).sum(-1)
    return _Sites(precision, shift, mean, (log_stray - log_label).exp(), evidence)
