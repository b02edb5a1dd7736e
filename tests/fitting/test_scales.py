"""The default model finds power laws, and the floor that a process falls to."""

import pickle

import pytest
import torch

from botorch_stable import DerivativeGP, DerivativeScore, StabilitySpec, assess, fit_model
from botorch_stable.gp.reader import read
from tests.models import uniform

pytestmark = pytest.mark.quick

BOUNDS = torch.tensor([[0.1] * 3, [10] * 3], dtype=torch.float64)
X = 0.1 * 100 ** uniform(40, 3)
# The radius reaches zero at the lower bounds.
SPEC = StabilitySpec(radius=0.1, shape="box", limits={0: (None, 3.0)})


def stress(X):
    return X[..., 0] ** 0.5 / (X[..., 1] * X[..., 2] ** 2)


def logs_of(model):
    return read(model).output(0).encoding.soft_log_dims


def test_a_power_law_is_predicted_closely_over_six_decades():
    model, points = fit_model(X, stress(X), SPEC, bounds=BOUNDS), 0.4 + uniform(50, 3)
    output = read(model).output(0)
    with_logs, without = (
        (each.moments(points)[0] / stress(points) - 1).abs().median()
        for each in (output, output.for_derivatives)
    )
    assert logs_of(model) == (0, 1, 2)
    assert with_logs < min(0.1, without / 3)


def test_its_verdicts_are_those_of_the_law_even_where_a_region_reaches_zero():
    points = X.new_tensor([[1, 2, 2], [1, 0.6, 0.8], [0.1, 0.1, 0.1]])
    worst = stress(points + X.new_tensor([0.1, -0.1, -0.1]))
    found = assess(fit_model(X, stress(X), SPEC, bounds=BOUNDS), SPEC, points).probability
    assert stress(points[1]) < 3
    assert found.tolist() == pytest.approx((worst <= 3).double().tolist(), abs=0.05)


def test_a_plane_keeps_its_scales():
    assert logs_of(fit_model(X, X.sum(-1), SPEC, bounds=BOUNDS)) == ()


def test_derivatives_need_no_log_dims_and_survive_pickling():
    x, spec = torch.linspace(1, 20, 30).double()[:, None], StabilitySpec(0.02, 0.2)
    model = pickle.loads(pickle.dumps(fit_model(x, x.log(), spec)))
    points = x.new_tensor([[5.0], [16.0]])
    assert logs_of(model) == (0,)
    assert DerivativeGP(model).posterior(points).mean.allclose(1 / points, rtol=0.05)
    assert DerivativeScore(model, spec)(points).tolist() == pytest.approx([0, 1], abs=0.05)


def test_a_small_fall_to_a_floor_is_found_beside_a_wide_range():
    points = uniform(60, 2)
    heat = points.sum(-1) - 0.7
    y = torch.where(heat > 0, 0.3 * (5 * heat).exp(), 1e-12 * points[:, 0])
    model = fit_model(points, y, StabilitySpec(0.1, 0.02))
    sides = points.new_tensor([[0.25, 0.25], [0.45, 0.45]])
    assert read(model).output(0).members[0].boundary is not None
    assert model.posterior(sides).mean[:, 0].tolist() == pytest.approx([0, 0.815], abs=0.03)
