"""Expectation propagation, against rejection sampling from the prior."""

import pytest
import torch
from torch.special import ndtr

from botorch_stable.fitting.boundary import fit_boundary
from tests.models import grid, normal, uniform

pytestmark = pytest.mark.quick


def test_the_chance_of_each_side_matches_rejection_sampling():
    Z, between = grid(6), torch.tensor([[0.3], [0.44], [0.5], [0.56], [0.7]], dtype=torch.float64)
    positive = Z[:, 0] < 0.5
    gp = fit_boundary(Z, positive, torch.zeros_like(positive)).gp
    r = 5**0.5 * torch.cdist(*[torch.cat([Z, between]) / gp.lengthscale] * 2)
    prior = (1 + r + r**2 / 3) * (-r).exp() + 1e-9 * torch.eye(len(r))
    signs = normal(400_000, len(r)) @ torch.linalg.cholesky(prior).T > 0
    expected = signs[(signs[:, :6] == positive).all(-1), 6:].double().mean(0)
    mean, variance = gp.over_features().marginal(between)
    assert ndtr(mean / variance.sqrt()).tolist() == pytest.approx(expected.tolist(), abs=0.06)


@pytest.mark.parametrize("seed", range(3))
def test_a_lone_label_among_the_others_is_a_stray(seed):
    Z = uniform(80, 2, seed=seed)
    positive = Z.sum(-1) < 1.3
    lone = (Z - 0.3).norm(dim=-1).argmin()
    positive[lone] = False
    gp, outliers, _ = fit_boundary(Z, positive, ~positive)
    assert outliers.nonzero().flatten().tolist() == [lone]
    assert (gp.over_features().marginal(Z)[0] > 0).equal(Z.sum(-1) < 1.3)
