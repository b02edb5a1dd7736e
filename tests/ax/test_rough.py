"""Ax's own tools, on a metric that gets a rough model."""

import pytest
import torch
from ax import Client
from ax.adapter.cross_validation import cross_validate

from botorch_stable import StabilitySpec, fit_model
from botorch_stable.ax import assess_trials, get_best_stable_parameterization
from tests.ax.experiments import attach, fitted_adapter, new_client, real, sobol, step
from tests.models import grid, uniform


def reactor(x, y):
    return {"output": 40 + 30 * x + 20 * y if x + y < 1.2 else -1e4}


@pytest.fixture(scope="module")
def client():
    parameters = [real("x", 0, 1), real("y", 0, 1)]
    client = new_client(parameters, "output", max_change=4.0, radius={"x": 0.05, "y": 0.05})
    attach(client, reactor, [{"x": x, "y": y} for x, y in sobol(50, 2)])
    client.get_next_trials(1)
    return client


def test_predictions_are_in_raw_units(client):
    good, bad = client.predict([{"x": 0.3, "y": 0.4}, {"x": 0.9, "y": 0.9}])
    assert (good["output"][0], bad["output"][0]) == pytest.approx((57, -1e4), abs=0.5)


def test_cross_validation_predicts_each_side(client):
    results = cross_validate(fitted_adapter(client), folds=10)
    errors = sorted(abs(r.observed.data.means[0] - r.predicted.means[0]) for r in results)
    assert len(errors) == 50 and errors[45] < 0.5


def test_the_best_trial_keeps_off_the_cliff_and_the_table_says_why_others_do_not(client):
    best, table = get_best_stable_parameterization(client), assess_trials(client)
    assert best.confident and 0.9 < sum(best.parameters.values()) < 1.2 - 0.05 * 2**0.5
    close = table[(table["x"] + table["y"] - 1.2).abs() < 0.05]
    assert len(close) and close["reason"].str.contains("jump").all()


def test_drift_during_the_trials_is_saved_and_reaches_the_model(tmp_path):
    X, spec = grid(40), StabilitySpec(0.2, 0.06)
    y = (9 * (X + 0.06 * (2 * uniform(40, 1) - 1))).sin()[:, 0]
    options = {"max_change": 0.2, "radius": {"x": 0.06}, "exact_inputs": False}
    client, outcomes = new_client([real("x", 0, 1)], "y", **options), iter(y.tolist())
    attach(client, lambda x: {"y": next(outcomes)}, [{"x": x} for x in X[:, 0].tolist()])
    client.save_to_json_file(path := str(tmp_path / "ax.json"))
    found = torch.tensor(assess_trials(Client.load_from_json_file(path))["value"])
    drifting, exact = (
        fit_model(X, y, spec, exact_inputs=flag).posterior(X).mean[:, 0] for flag in (False, True)
    )
    assert (found - drifting).abs().max() < 1e-3 < 0.02 < (found - exact).abs().max()


def test_a_sum_of_a_rough_and_a_smooth_metric():
    options = {"max_change": 0.3, "radius": {"x": 0.03}}
    client = new_client([real("x", 0, 1)], "a + 2*b", **options)
    points = [{"x": i / 24} for i in range(25)]
    attach(client, lambda x: {"a": x if x < 0.7 else -1e4, "b": x}, points)
    assert len(client.get_next_trials(1)) == 1
    best = get_best_stable_parameterization(client)
    assert best.confident and 0.55 < best.parameters["x"] < 0.67
    assert best.value == pytest.approx(3 * best.parameters["x"], abs=0.01)
    assert len(cross_validate(fitted_adapter(client), folds=5)) == 25


@pytest.mark.filterwarnings("ignore:No point is stable", "ignore:.*evaluation.*failed")
def test_ax_learns_from_nan():
    client = new_client([real("x", 0, 1)], "y", max_change=0.1, radius={"x": 0.05}, budget=20)
    xs = [step(client, lambda x: {"y": x if x <= 0.6 else torch.nan})[0]["x"] for _ in range(20)]
    failed, best = [x for x in xs if x > 0.6], get_best_stable_parameterization(client)
    assert len(set(failed)) == len(failed) and max(xs[-6:]) < 0.7
    assert best.confident and 0.5 < best.parameters["x"] <= 0.55


def test_a_trend_with_the_order_of_the_trials_is_found():
    client = new_client([real("x", 0, 1)], "y", limits={"z": (None, 1.4)}, radius={"x": 0.03})
    client.configure_tracking_metrics(["z"])
    for number, (x,) in enumerate(sobol(22, 1)):
        client.complete_trial(client.attach_trial({"x": x}), {"y": x, "z": 2 * x + 0.01 * number})
    with pytest.warns(UserWarning, match="'z' has a trend"):
        best = get_best_stable_parameterization(client)
    assert best.confident and "trend" in best.caveat
    assert 2 * (best.parameters["x"] + 0.03) + 0.21 <= 1.4
