"""Learn where one side of a boundary ends, from points that are labelled by their side.

The side is the sign of a latent GP ``h``. Expectation propagation (Rasmussen and Williams,
"Gaussian Processes for Machine Learning", section 3.6) replaces each label by a noisy observation
of ``h``, so the result is an ordinary GP. A label may be an outlier: a run that failed by chance,
or a gross error that looks like the other side.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from scipy.special import betaln
from torch import Tensor
from torch.special import log_ndtr

from botorch_stable._tensors import some_rows
from botorch_stable.gp.default.stationary import StationaryGP
from botorch_stable.gp.exact import half_square_distance
from botorch_stable.gp.kernels import Matern52
from botorch_stable.gp.sparse import LARGE_TABLE

# Lengthscales to try, in the unit cube and over sqrt(d), with their log priors. A boundary is
# usually smooth.
_LENGTHSCALES = {0.1: -3.0, 0.25: -1.0, 0.6: 0.0, 1.5: 0.0}
# The rates of outlying labels to try, with their log priors.
_OUTLIER_RATES = {0.02: 0.0, 0.15: -2.0}
# More rates, for a zone among labels that are often outliers, as when an assay is often skipped.
_HIGH_RATES = {0.4: -2.0, 0.7: -2.0}
# The probit likelihood is Phi(h / sqrt(_BLUR)): nearly a step, but with finite sites.
_BLUR = 1e-3**2
# Expectation propagation factorises at every iteration, so it takes a smaller sample than a fit.
_SAMPLE = LARGE_TABLE // 2
# A large table's sample grows this many times, by the rows whose side is least sure.
_ROUNDS = 2
_ADDED = 100
# The share of each parallel update of the sites that is taken. Undamped, they oscillate.
_DAMPING = 0.6
_ITERATIONS = 30
# In deviations: the sites have converged once no posterior mean moves by more.
_CONVERGED = 0.05


class Boundary(NamedTuple):
    """A classifier of the two sides.

    Attributes:
        gp: ``h``, unless the outliers are all that there is of one side.
        outliers: ``n`` flags, for labels that chance explains better than their place does.
        evidence: The log marginal likelihood of the labels.
    """

    gp: StationaryGP | None
    outliers: Tensor
    evidence: float


def fit_boundary(
    Z: Tensor,
    positive: Tensor,
    may_be_outlier: Tensor,
    needed: float = -math.inf,
    *,
    often: bool = False,
) -> Boundary:
    """Fit ``n`` encoded points, of which those flagged ``positive`` are on one side.

    No GP is fitted unless the evidence exceeds ``needed``. Of a large table, only a sample is
    fitted, and the rows near the boundary. If labels may ``often`` be outliers, their positions
    must also explain them better than chance does.
    """
    if len(Z) <= LARGE_TABLE:
        return _fit(Z, positive, may_be_outlier, needed, often)
    # A sample could miss a small side, which shows as rare labels next to one another.
    is_rare = positive if positive.double().mean() < 0.5 else ~positive
    neighbours = KDTree(points := Z.numpy(force=True)).query(points, k=2)[1]
    clustered = is_rare[neighbours].all(-1).nonzero().squeeze(-1)
    is_used = torch.zeros_like(positive)
    is_used[some_rows(len(Z), _SAMPLE)] = is_used[is_rare.double().argmax()] = True
    is_used[clustered[some_rows(len(clustered), _ADDED // 2)]] = True
    for round_ in range(_ROUNDS + 1):
        gp, outliers, evidence = _fit(
            Z[is_used], positive[is_used], may_be_outlier[is_used], needed, often
        )
        if gp is None:
            return Boundary(None, is_rare, evidence)
        mean, variance = gp.moments(Z)
        if round_ < _ROUNDS:  # Add the rows whose side is least sure.
            sureness = (mean.abs() / variance.sqrt()).masked_fill(is_used, torch.inf)
            is_used[sureness.topk(_ADDED, largest=False).indices] = True
    missed = ((mean > 0) != positive) & (may_be_outlier | ~positive)
    return Boundary(gp, missed.masked_scatter(is_used, outliers), evidence)


def _fit(
    Z: Tensor, positive: Tensor, may_be_outlier: Tensor, needed: float, often: bool
) -> Boundary:
    """Find the outliers over a grid of hyperparameters, then fit the other labels as certain."""
    signs, shape = torch.where(positive, 1.0, -1.0).to(Z), torch.ones_like(Z[0])
    rate_priors = _OUTLIER_RATES | (_HIGH_RATES if often else {})
    if often:  # The evidence of labels that fall anywhere alike, at a uniformly distributed rate.
        needed = max(needed, betaln(1 + int(positive.sum()), 1 + int((~positive).sum())))
    grid = [(size, rate) for size in _LENGTHSCALES for rate in rate_priors]
    sizes, rates = Z.new_tensor(grid).T.unsqueeze(-1)
    priors = Z.new_tensor([_LENGTHSCALES[size] + rate_priors[rate] for size, rate in grid])
    # A label also loses the probability that its point would have been an outlier instead.
    others = torch.where(positive, may_be_outlier[~positive].any(), may_be_outlier[positive].any())
    lengthscales, wrong = sizes * len(shape) ** 0.5 * shape, rates * may_be_outlier
    _, sites = _likeliest(Z, lengthscales, signs, wrong, rates * others, priors)
    outliers, evidence = sites.outlier > 0.5, sites.evidence
    Z, signs = Z[~outliers], signs[~outliers]
    if evidence <= needed or len(signs.unique()) < 2:
        return Boundary(None, outliers, float(evidence))
    gp, score = _separate(Z, signs, shape)
    if len(shape) > 2:  # Few of many inputs usually matter, and the first fit shows which.
        slopes = gp.over_features().slope(Z, shape).square().mean(0).sqrt()
        rival, rival_score = _separate(
            Z, signs, (slopes.square().mean().sqrt() / slopes).clamp_max(30)
        )
        if rival_score > score + 1:
            gp = rival
    return Boundary(gp, outliers, float(evidence))


def _separate(Z: Tensor, signs: Tensor, shape: Tensor) -> tuple[StationaryGP, float]:
    """Fit labels that are all right, with lengthscales in the proportions of ``shape``."""
    sizes, priors = Z.new_tensor([*_LENGTHSCALES.items()]).T
    lengthscales = sizes[:, None] * len(shape) ** 0.5 * shape
    never = signs.new_zeros(len(sizes), len(signs))
    best, sites = _likeliest(Z, lengthscales, signs, never, never, priors)
    noise = 1 / sites.precision.clamp_min(1e-8)
    values, mean, score = sites.shift * noise, sites.mean, sites.evidence
    # Labels say nothing of the scale of h, and a Gaussian over that scale has weight on negative
    # ones, which swap the sides. Fixing one value fixes the scale.
    anchor = (mean * (signs > 0)).argmax()
    values[anchor], noise[anchor] = mean[anchor], _BLUR
    return StationaryGP(Matern52(), lengthscales[best], 1.0, 0.0, Z, values, noise), float(score)


class _Sites(NamedTuple):
    """For each of ``k`` settings: ``n`` sites, posterior means and outlier probabilities."""

    precision: Tensor
    shift: Tensor
    mean: Tensor
    outlier: Tensor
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
    """Run parallel expectation propagation for each of ``k x d`` lengthscales.

    With ``s`` a label's sign, its likelihood is ``wrong Phi(-s h / b) + (1 - lost) Phi(s h / b)``,
    where ``b^2`` is ``_BLUR``, and ``wrong`` and ``lost`` are ``k x n``.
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
        log_outlier = wrong.log() + log_ndtr(-z)
        log_label = torch.logaddexp(log_outlier, (1 - lost).log() + log_ndtr(z))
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
    return _Sites(precision, shift, mean, (log_outlier - log_label).exp(), evidence)
