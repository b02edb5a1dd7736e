"""The default model's features, and their hand-written gradient."""

import pickle

import pytest
import torch

from botorch_stable.gp.encoding import InputEncoding
from tests.models import normal, uniform

pytestmark = pytest.mark.quick

BOUNDS = torch.tensor([[-1, 0.01, 2, 0, 0], [3, 10, 50, 2, 1]], dtype=torch.float64)
CATEGORIES = {3: torch.tensor([0.0, 1, 2]), 4: torch.tensor([0.0, 1])}


@pytest.mark.parametrize("logs", [[], [1]])
@pytest.mark.parametrize("soft_logs", [[], [2]])
@pytest.mark.parametrize("categories", [{}, CATEGORIES])
def test_the_bounds_map_to_the_cube_and_the_gradient_is_autograds(logs, soft_logs, categories):
    encoding = InputEncoding(BOUNDS, logs, categories, soft_logs)
    torch.testing.assert_close(encoding(BOUNDS)[:, :3], BOUNDS.new_tensor([[0] * 3, [1] * 3]))
    X = BOUNDS[0] + BOUNDS.diff(dim=0) * uniform(2, 6, 5)
    X[0, 0, 0], X[0, :2, 2] = 0, X.new_tensor([0, -1])  # A region can reach past zero.
    features = encoding(X.requires_grad_())
    gradient = normal(*features.shape)
    (expected,) = torch.autograd.grad(features, X, gradient)
    torch.testing.assert_close(encoding.pull_back(X, gradient), expected)
    assert torch.autograd.gradcheck(lambda X: encoding.pull_back(X, gradient), X)
    torch.testing.assert_close(encoding(X.float()), features.float())


def test_it_takes_integers_refuses_another_width_and_pickles_no_cache():
    encoding = InputEncoding(BOUNDS, [1], CATEGORIES, [2])
    fresh, X = pickle.dumps(encoding), torch.tensor([[1, 2, 7, 2, 0]])
    torch.testing.assert_close(encoding(X), encoding(X.double()).float())
    assert pickle.dumps(encoding) == fresh
    with pytest.raises(ValueError, match="has 5 inputs, but X has 1"):
        encoding(X[:, :1])
