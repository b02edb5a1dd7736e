"""A slide ends on its best step, wherever SLSQP stops."""

import pytest
import torch
from scipy.optimize import minimize

from botorch_stable.space.parsing import parse_space
from botorch_stable.space.slide import slide

pytestmark = pytest.mark.quick

SPACE = parse_space(torch.tensor([[0.0, 0], [1, 1]], dtype=torch.float64))
START = torch.tensor([0.3, 0.2], dtype=torch.float64)


def height(X):
    return X @ X.new_tensor([3, 4])


def inside_a_disc(X):
    return 0.25 - X.square().sum(-1, keepdim=True)


def test_it_ends_where_a_plane_touches_a_disc():
    steps = slide(height, [inside_a_disc], SPACE, START)
    assert steps[-1].tolist() == pytest.approx([0.3, 0.4], abs=0.01)


@pytest.mark.parametrize("stray", [0.0, 30.0], ids=["lower", "past the edge"])
def test_a_stray_last_trial_is_not_its_end(monkeypatch, stray):
    def straying(function, start, **keywords):
        minimize(function, start, **keywords)
        function(0 * start + stray)

    monkeypatch.setattr("botorch_stable.space.slide.minimize", straying)
    steps = slide(height, [inside_a_disc], SPACE, START)
    assert steps[-1].tolist() == pytest.approx([0.3, 0.4], abs=0.01)
