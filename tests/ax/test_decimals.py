"""Ax saves results with ten decimals."""

import warnings

import pytest
from ax import Client
from ax.storage.sqa_store.db import create_all_tables, get_engine

from botorch_stable.ax import (
    assess_trials,
    get_best_stable_parameterization,
    get_stable_pareto_frontier,
)
from botorch_stable.ax._upstream import experiment_of, strategy_of
from botorch_stable.ax.columns import Columns
from botorch_stable.ax.decimals import check_decimals
from botorch_stable.ax.runs import runs_of
from botorch_stable.ax.strategy import settings_of
from tests.ax.experiments import attach, new_client, real, step
from tests.ax.test_storage import connect

LIMIT = {"limits": {"leak": (None, 2e-11)}, "radius": {"x": 0.05}}
POINTS = [{"x": i / 14} for i in range(15)]


def leaky(x):
    return {"rate": x, "leak": 4e-11 * x}


def reloaded(client, folder):
    client.save_to_json_file(path := str(folder / "ax.json"))
    return Client.load_from_json_file(path)


def said(client):
    """Tell which of the two warnings are given, without fitting a model."""
    experiment, settings = experiment_of(client), settings_of(strategy_of(client))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_decimals(experiment, settings, runs_of(experiment, Columns(experiment, settings)))
    ours = [str(each.message) for each in caught if each.category is UserWarning]
    return ["lost" if "look rounded" in text else "will" for text in ours]


def test_a_warning_before_and_no_confidence_after(tmp_path):
    client = attach(new_client([real("x", 0, 1)], "rate", stop_within=0.5, **LIMIT), leaky, POINTS)
    with pytest.warns(UserWarning, match="Saving will spoil the results of 'leak'"):
        best = get_best_stable_parameterization(client)
    assert best.confident and best.parameters == {"x": 6 / 14}

    client = reloaded(client, tmp_path)
    with pytest.warns(UserWarning, match="'leak' look rounded"):
        best, table = get_best_stable_parameterization(client), assess_trials(client)
        client.configure_optimization("rate, -leak")
        assert get_stable_pareto_frontier(client, radius={"x": 0.05}) == []
    assert not best.confident and "'leak'" in best.reason and best.ended is None
    assert set(table["probability"]) == {0} and set(table["reason"]) == {best.reason}


def test_the_warning_comes_after_the_first_result():
    client = new_client([real("x", 0, 1)], "rate", **LIMIT)
    step(client, leaky)
    with pytest.warns(UserWarning, match="Saving will spoil"):
        client.get_next_trials(1)


@pytest.mark.filterwarnings("ignore:Saving will spoil")
def test_a_database_rounds_too_and_later_results_do_not_hide_it(tmp_path):
    storage = connect(tmp_path / "ax.db")
    create_all_tables(get_engine())
    client = new_client([real("x", 0, 1)], "rate", storage=storage, **LIMIT)
    [(late, parameters)] = client.get_next_trials(1).items()
    step(client, leaky, 2)
    client = Client.load_from_database("experiment", storage)
    client.complete_trial(late, leaky(**parameters))
    assert said(attach(client, leaky, POINTS[1:4])) == ["lost"]


@pytest.mark.parametrize(
    ("leak", "objective", "outcomes", "asked", "is_spoilt"),
    [
        (lambda x: 4e-11 * x, "rate", ["leak <= 0.00000000002"], {"max_change": 1}, True),
        (lambda x: 4e-11 * x, "-leak", None, {"max_change": 1e-12}, True),
        (lambda x: 4e-11 * x, "rate + 100000000000*leak", None, {"max_change": 0.1}, True),
        (lambda x: 4e-10 * (1 + x), "rate", None, {"max_change": {"leak": "5%"}}, True),
        (lambda x: 1 + 9e-10 * x, "rate", None, {"limits": {"leak": (None, 1 + 2e-10)}}, True),
        (lambda x: 1e-12 * 1e8**x, "rate", None, {"limits": LIMIT["limits"]}, True),
        (lambda x: 4e-11 * x, "rate", None, {"max_change": 1}, False),  # It is only tracked.
        (lambda x: 4e-11 * x, "rate", None, {"limits": {"leak": (None, 1)}}, False),
        (lambda x: 4e-6 * x, "rate", None, {"limits": {"leak": (0, 2e-6)}}, False),
        (lambda x: 4e-20 * x, "rate", None, {"limits": {"leak": (None, 2e-20)}}, False),
        (lambda x: 0.0, "rate", None, {"limits": {"leak": (None, 0)}}, False),
    ],
)
def test_which_metrics_are_at_risk(leak, objective, outcomes, asked, is_spoilt, tmp_path):
    client = new_client([real("x", 0, 1)], objective, outcomes, radius={"x": 0.05}, **asked)
    attach(client, lambda x: {"rate": x, "leak": leak(x)}, POINTS[::4])
    assert said(client) == ["will"] * is_spoilt
    loaded = reloaded(client, tmp_path)
    assert said(loaded) == ["lost"] * is_spoilt
    if "limits" in asked and leak(1) < 1e-15:
        exact = [leak(**point) for point in POINTS[::4]]
        assert loaded.summarize()["leak"].tolist() == pytest.approx(exact, rel=1e-8, abs=0)
