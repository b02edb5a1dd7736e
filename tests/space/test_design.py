import itertools

import pytest
import torch

from botorch_stable._tensors import seeded
from botorch_stable.space.design import design
from botorch_stable.space.maximize import maximize
from botorch_stable.space.parsing import parse_space
from botorch_stable.space.polytope import nearest_allowed
from tests.models import uniform, unit_bounds

pytestmark = pytest.mark.quick


def first(count, bounds, **options):
    return torch.stack([*itertools.islice(design(parse_space(bounds, **options), 0), count)])


def test_every_decade_and_every_value_gets_its_share():
    bounds = torch.tensor([[1e-4, 1], [1, 1000]], dtype=torch.float64)
    X = first(16, bounds, log_dims=[0], discrete_dims={1: [1, 2, 3, 1000]})
    assert X[:, 0].log10().floor().unique(return_counts=True)[1].tolist() == [4] * 4
    assert X[:, 1].unique(return_counts=True)[1].tolist() == [4] * 4


@pytest.mark.parametrize("kind", ["equality", "inequality"])
def test_a_simplex_is_filled_evenly(kind):
    X = first(100, unit_bounds(6), **{f"{kind}_constraints": [(range(6), [-1] * 6, -1)]})
    parts = 6 if kind == "equality" else 7  # Each share is then Beta(1, parts - 1).
    assert X.sum(-1).max() < 1 + 1e-6 and X.min() >= 0
    assert X.sum(-1).mean().item() == pytest.approx(6 / parts, abs=0.05)
    assert X.median().item() == pytest.approx(1 - 0.5 ** (1 / (parts - 1)), abs=0.02)


def test_a_polytope_without_an_interior():
    X = first(5, unit_bounds(3), inequality_constraints=[([0, 1], [1, 1], 2)])
    assert X[:, :2].flatten().tolist() == pytest.approx([1] * 10) and X[:, 2].std() > 0.1


@pytest.mark.parametrize("seed", range(4))
def test_the_nearest_point_and_the_maximum_are_those_of_brute_force(seed):
    levels, weights = [0, 0.1, 0.45, 0.7, 1], uniform(3, seed=seed) + 0.2
    space = parse_space(
        unit_bounds(3),
        discrete_dims=dict.fromkeys(range(3), levels),
        inequality_constraints=[(range(3), -weights, -0.8)],
    )
    grid, x = torch.cartesian_prod(*[weights.new_tensor(levels)] * 3), uniform(3, seed=9 + seed)
    grid = grid[grid @ weights <= 0.8]
    nearest = nearest_allowed(space, x)
    assert (grid == nearest).all(-1).any()
    assert (nearest - x).abs().sum() == pytest.approx((grid - x).abs().sum(-1).min())
    with seeded(seed):
        found = maximize(lambda X: -(X - x).square().sum(-1), space, grid[:0])
    assert torch.equal(found, grid[(grid - x).square().sum(-1).argmin()])


def test_a_mixed_maximum_among_many_values():
    bounds = torch.tensor([[0, 0, 0], [1, 5000, 9]], dtype=torch.float64)
    space = parse_space(bounds, discrete_dims={1: range(5001)}, cat_dims={2: range(10)})

    def f(X):
        return 1.0 * (X[:, 2] == 6) - (X[:, 0] - X[:, 2] / 10) ** 2 - ((X[:, 1] - 1234) / 2000) ** 2

    with seeded(0):
        assert maximize(f, space, bounds[:0]).tolist() == pytest.approx([0.6, 1234, 6], abs=0.01)
