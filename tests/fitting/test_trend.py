"""An output that moves with the order of the runs is judged at its latest level."""

import itertools

import pytest
import torch

from botorch_stable import StabilitySpec, StableOptimizer, assess, fit_model, recommend
from tests.models import grid, normal, two, uniform, unit_bounds, waves

SPEC = StabilitySpec(0.3, 0.03)
ORDERS = ["as drawn", "by an input", "by the outcome"]


def test_a_run_holds_at_the_level_of_its_last_evaluation(seed=0, n_initial=16):
    number = itertools.count()

    def f(X):
        return torch.cat([X, 2 * X + 0.01 * next(number)], -1)

    spec = StabilitySpec(None, 0.03, limits={1: (None, 1.4)})
    optimizer = StableOptimizer(unit_bounds(1), spec, seed=seed, n_initial=n_initial)
    with pytest.warns(UserWarning, match="Output 1 has a trend with run order.*0.01 a run"):
        best = optimizer.run(f, 22, progress=False)
    assert best.confident and 1.3 < 2 * (best.x.item() + 0.03) + 0.01 * 21 <= 1.4


@pytest.mark.parametrize(("slope", "noise"), [(0.01, 0), (-0.01, 0.03), (0.003, 0.01)])
@pytest.mark.parametrize("step", [0, 3])
def test_the_value_is_that_of_the_last_run(slope, noise, step):
    X = uniform(60, 2)

    def f(X):
        return (2 * X).sin().sum(-1) + step * (X[:, 0] > 0.8)

    y = f(X) + slope * torch.arange(60) + noise * normal(60)
    x = X.new_tensor([[0.4, 0.5]])
    found = assess(fit_model(X, y, SPEC), SPEC, x)
    assert "trend with run order" in found.caveat[0]
    assert found.value.item() == pytest.approx(f(x).item() + 59 * slope, abs=0.01 + 1.5 * noise)


@pytest.mark.parametrize("order", ORDERS)
def test_noise_and_sorting_are_no_trend(order, seed=0):
    X = uniform(40, 2, seed=seed)
    y = waves(X) + 0.2 * normal(40, seed=seed)
    rows = {"as drawn": torch.arange(40), "by an input": X[:, 0], "by the outcome": y}[
        order
    ].argsort()
    assert "trend" not in (assess(fit_model(X[rows], y[rows], SPEC), SPEC, X[:1]).caveat[0] or "")


def test_a_grid_is_no_run_order():
    X = grid(41)
    assert recommend(fit_model(X, two(X) + X[:, 0], SPEC), SPEC, X=[[0.8]]).caveat is None
