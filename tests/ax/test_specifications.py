"""Limits, environments, random drift and several objectives, through Ax."""

import pandas as pd
import pytest
import torch
from ax import Client
from ax.core.observation import ObservationFeatures
from ax.storage.sqa_store.db import create_all_tables, get_engine

from botorch_stable.ax import (
    assess_trials,
    get_best_stable_parameterization,
    get_stable_pareto_frontier,
    stable_generation_strategy,
)
from botorch_stable.ax._upstream import strategy_of
from botorch_stable.ax.strategy import settings_of
from tests.ax.experiments import attach, fitted_adapter, new_client, real, step
from tests.ax.test_storage import connect

LINE = [{"x": x / 10} for x in range(11)]


def line(x):
    return {"rate": x, "wear": x**2, "acid": 2 * x}


def line_client(objective="rate", outcomes=None, **strategy):
    return attach(new_client([real("x", 0, 1)], objective, outcomes, **strategy), line, LINE)


def drying(heat, humidity):
    return {"cost": heat, "dryness": heat - humidity / 100}


def dryer(storage=None, **strategy):
    options = {"limits": {"dryness": (0, None)}, "environment": {"humidity": 40}, **strategy}
    options.setdefault("radius", {"heat": 0.05, "humidity": 10})
    return new_client(
        [real("heat", 0, 1), real("humidity", 20, 60)], "-cost", storage=storage, **options
    )


def test_an_environment_is_varied_in_trials_and_nominal_in_the_answer():
    client = dryer(shape="box", budget=16)
    humidity = [step(client, drying)[0]["humidity"] for _ in range(16)]
    best = get_best_stable_parameterization(client)
    assert best.confident
    assert best.parameters == {"heat": pytest.approx(0.56, abs=0.011), "humidity": 40.0}
    assert 50 in [pytest.approx(value, abs=0.5) for value in humidity[10:]]
    table = assess_trials(client)
    assert (table.query("probability > 0.5")["heat"] > 0.549).all()
    assert set(table["binding"]) == {"limits on output 'dryness'"}


def test_limits_hold_across_the_region_and_outcome_constraints_at_the_point():
    def best(outcomes=None, **strategy):
        client = line_client("rate", outcomes, radius={"x": 0.15}, **strategy)
        return get_best_stable_parameterization(client).parameters["x"]

    assert best(["acid <= 1.25"], max_change=1) == 0.6
    assert best(limits={"acid": (None, 1.25)}) == 0.4
    assert best(max_change={"wear": 0.13, "rate": 1}) == 0.3


def test_another_strategys_trials_can_be_audited_under_random_drift():
    client, limits = line_client(), {"acid": (None, 1.25)}
    normal = {"radius": {"x": 0.1}, "shape": "normal", "coverage": 0.98, "limits": limits}
    assert get_best_stable_parameterization(client, **normal).parameters == {"x": 0.4}
    assert assess_trials(client, **normal)["coverage"][4] == pytest.approx(0.9878, abs=0.002)
    record = pd.DataFrame({"x": [0.3] + [-0.1] * 19})
    for coverage, x in ((1.0, 0.3), (0.95, 0.7)):
        best = get_best_stable_parameterization(
            client, offsets=record, coverage=coverage, limits=limits
        )
        assert best.parameters == {"x": x}


def test_a_conflict_is_named_by_its_metrics():
    client = line_client(radius={"x": 0.01}, limits={"wear": (0.5, None), "acid": (None, 1)})
    with pytest.warns(UserWarning, match="'acid' together with the limits on output 'wear'"):
        assert not get_best_stable_parameterization(client).confident


def test_a_limited_metric_that_fails_marks_where_runs_fail():
    client = new_client([real("x", 0, 1)], "rate", radius={"x": 0.12}, limits={"acid": (None, 9)})
    attach(client, lambda x: {**line(x), "acid": x if x < 0.65 else float("nan")}, LINE)
    assert get_best_stable_parameterization(client).parameters["x"] < 0.55


def test_objectives_go_either_way_and_thresholds_are_the_reference_point():
    client = line_client(
        "rate, -wear",
        ["rate >= 0.15", "wear <= 0.2"],
        max_change={"wear": 0.058},
        radius={"x": 0.05},
    )
    front = get_stable_pareto_frontier(client)
    assert [(member.parameters["x"], member.trial_index) for member in front] == [
        (0.4, 4),
        (0.3, 3),
        (0.2, 2),
    ]
    assert front[0].values == pytest.approx({"rate": 0.4, "wear": 0.16}, abs=2e-3)
    assert all(0.15 < trial["x"] < 0.45 for trial in step(client, line, 2))
    assert len(client.get_pareto_frontier()) >= 3
    points = [[ObservationFeatures({"x": x})] for x in (0.42, 0.9)]
    inside, outside = fitted_adapter(client).evaluate_acquisition_function(points)
    assert inside > outside
    assert len(assess_trials(client)) == 13
    with pytest.raises(ValueError, match="call get_stable_pareto_frontier"):
        get_best_stable_parameterization(client)


def test_without_thresholds_the_whole_stable_front_is_found():
    client = line_client("-wear, rate", limits={"acid": (None, 0.75)}, radius={"x": 0.05})
    assert [member.parameters["x"] for member in get_stable_pareto_frontier(client)] == [
        0,
        0.1,
        0.2,
        0.3,
    ]
    assert step(client, line)[0]["x"] < 0.45
    with pytest.warns(UserWarning, match="front is empty"):
        assert get_stable_pareto_frontier(client, limits={"acid": (5, None)}) == []


@pytest.mark.parametrize(
    "strategy",
    [
        {"max_change": {"cost": 1}, "shape": "normal", "coverage": 0.9},
        {"radius": None, "offsets": {"heat": torch.tensor([0.1, -0.05]), "humidity": [1, 8]}},
    ],
)
def test_new_settings_survive_json_and_sqlite(strategy, tmp_path):
    storage, path = connect(tmp_path / "ax.db"), str(tmp_path / "ax.json")
    create_all_tables(get_engine())
    client = dryer(storage, n_initial=5, **strategy)
    if "max_change" in strategy:
        client.configure_optimization("-cost, dryness")
    step(client, drying, 5)
    client.get_next_trials(1)
    client.save_to_json_file(path)
    for loaded in (
        Client.load_from_json_file(path),
        Client.load_from_database("experiment", storage),
    ):
        assert settings_of(strategy_of(loaded)) == settings_of(strategy_of(client))
        assert len(loaded.get_next_trials(1)) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": {"dryness": (1, 0)}}, "limit on output 'dryness'"),
        ({"limits": {1: (0, 1)}}, "by name"),
        ({}, "requires nothing"),
        ({"max_change": 1, "environment": {"heat": float("nan")}}, "finite number"),
        ({"max_change": 1, "coverage": 99}, "give 0.99"),
        ({"max_change": 1, "offsets": {"heat": [0.5]}}, "not as both"),
        ({"max_change": 1, "radius": None, "offsets": {"a": [1], "b": [1, 2]}}, "equally long"),
    ],
)
def test_bad_settings_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        stable_generation_strategy(**{"radius": {"heat": 1}, **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": {"cots": (0, 1)}}, "not a metric. Did you mean 'cost'"),
        ({"environment": {"humid": 40}}, "not a parameter. Did you mean 'humidity'"),
        ({"environment": {"humidity": 70}}, "no trial can have"),
    ],
)
def test_unknown_names_are_refused_before_the_first_trial(options, message):
    with pytest.raises(ValueError, match=message):
        dryer(**options).get_next_trials(1)


def test_a_metric_that_the_first_result_lacks_is_refused():
    client = dryer(limits={"moisture": (0, 1)})
    step(client, drying)
    with pytest.raises(ValueError, match="'moisture', which is not a metric"):
        client.get_next_trials(1)
