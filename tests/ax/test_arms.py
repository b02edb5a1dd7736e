"""Batch trials, tracked metrics, and trials at or beyond the edge of the search space."""

import math

import pandas as pd
import pytest
from ax.core.arm import Arm
from ax.core.data import Data

from botorch_stable.ax import assess_trials, get_best_stable_parameterization
from botorch_stable.ax._upstream import experiment_of
from tests.ax.experiments import attach, new_client, nodes, real, step

TOLERANCE = {"max_change": 0.3, "radius": {"x": 0.02}}


def with_a_batch(xs, measured):
    client = new_client([real("x", 0, 1)], "y", **TOLERANCE)
    experiment = experiment_of(client)
    trial = experiment.new_batch_trial().add_arms_and_weights([Arm({"x": x}) for x in xs])
    trial.mark_running(no_runner_required=True).mark_completed()
    rows = [(arm.name, -((arm.parameters["x"] - 0.5) ** 2)) for arm in trial.arms[:measured]]
    frame = pd.DataFrame(rows, columns=["arm_name", "mean"])
    labels = {"trial_index": 0, "metric_name": "y", "metric_signature": "y", "sem": math.nan}
    experiment.attach_data(Data(df=frame.assign(**labels)))
    return client


def test_the_start_counts_arms():
    client = with_a_batch([i / 7 for i in range(8)], 8)
    client.get_next_trials(1)
    assert nodes(client)[-1] == "Stable"


def test_an_arm_that_was_never_measured_is_not_the_best():
    client = with_a_batch([0.0, 0.1, 0.2, 0.3, 0.45, 0.7, 0.8, 1.0, 0.5], 8)
    assert get_best_stable_parameterization(client).parameters == {"x": 0.45}


def test_trials_on_a_constraint_stay_inside_the_space():
    parameters = [real("a", 0, 100), real("b", 0, 50)]
    options = {"linear": ["a + 3*b <= 130"], "max_change": 9.0, "radius": {"a": 1.0, "b": 0.5}}
    client = new_client(parameters, "y", n_initial=6, budget=11, **options)
    points = [step(client, lambda a, b: {"y": a * b / 50})[0] for _ in range(11)]
    assert 130 - 1e-6 < max(p["a"] + 3 * p["b"] for p in points) <= 130


@pytest.mark.parametrize("infinite", [1, 11])
def test_an_infinite_value_of_a_tracked_metric_does_not_matter(infinite):
    client = new_client([real("x", 0, 1)], "y", **TOLERANCE)
    client.configure_tracking_metrics(["ratio"])
    attach(
        client,
        lambda x: {"y": -((x - 0.5) ** 2), "ratio": math.inf if x < infinite / 10 else x},
        [{"x": i / 10} for i in range(11)],
    )
    assert len(client.get_next_trials(1)) == 1
    best = get_best_stable_parameterization(client)
    assert best.confident and best.parameters == {"x": 0.5}


@pytest.mark.parametrize(("radius", "old"), [("5%", 0.0), (0.005, 0.001), (0, 0.0)])
def test_an_old_trial_below_a_log_bound(radius, old):
    parameters = [real("x", 0.01, 1, scaling="log"), real("t", 0, 1)]
    client = new_client(parameters, "y", max_change=1.0, radius={"x": radius, "t": 0.01})
    points = [{"x": 10 ** (-i / 5), "t": i * 0.37 % 1} for i in range(10)]
    attach(client, lambda x, t: {"y": x + t}, [{"x": old, "t": 0.5}, *points])
    table = assess_trials(client)
    assert len(table) == 11 and table["probability"][1:].notna().all()
    assert len(client.get_next_trials(1)) == 1


@pytest.mark.filterwarnings("ignore:No point is stable")
def test_a_parameter_that_never_varied_is_named():
    parameters, radius = [real("x", 0, 1), real("flow", 0, 1)], {"x": 0.03, "flow": 0.03}
    client = new_client(parameters, "y", max_change=0.2, radius=radius)
    attach(client, lambda x, flow: {"y": x}, [{"x": i / 10, "flow": 0.5} for i in range(11)])
    best = get_best_stable_parameterization(client)
    assert not best.confident and "'flow' never varied" in best.reason
