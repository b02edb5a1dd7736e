"""What a trial without a value means, and which rows reach the model."""

import math

import pandas as pd
import pytest
from ax import Client
from ax.core.arm import Arm
from ax.core.data import Data
from ax.core.metric import Metric

from botorch_stable.ax import assess_trials, get_best_stable_parameterization
from botorch_stable.ax._upstream import experiment_of
from botorch_stable.loop import models
from tests.ax.experiments import attach, choice, fitted_adapter, new_client, real

LINE = [{"x": i / 10} for i in range(11)]
LIMITED = {"radius": {"x": 0.05}, "limits": {"spread": (None, 5)}}


def measured(x):
    return {"y": 10 * x, "spread": 1 + x}


def blank_above(blank):
    client = new_client([real("x", 0, 1)], "y", **LIMITED)
    return attach(client, lambda x: measured(x) if x <= 0.7 else blank(x), LINE)


def failures(client):
    return fitted_adapter(client).fitted.record.X_failed.tolist()


@pytest.mark.parametrize(
    ("left_out", "with_nan"),
    [
        (lambda x: {"y": 10 * x}, lambda x: {"y": 10 * x, "spread": math.nan}),
        (lambda x: None, lambda x: {"y": math.nan, "spread": math.nan}),
    ],
    ids=["one metric", "every metric"],
)
def test_a_metric_that_is_left_out_is_nan(left_out, with_nan):
    first, second = blank_above(left_out), blank_above(with_nan)
    best = get_best_stable_parameterization(first)
    assert best.confident and best.parameters["x"] <= 0.7
    assert best == get_best_stable_parameterization(second)
    if left_out(1.0) is None:  # Ax lists a trial without the objective as pending.
        assert first.get_next_trials(1) == second.get_next_trials(1)


@pytest.mark.parametrize(("blank_at", "number_at"), [(None, None), (None, 1), (2, 1)])
def test_a_later_number_fills_the_blank(blank_at, number_at, tmp_path):
    client = attach(new_client([real("x", 0, 1)], "y", **LIMITED), measured, LINE[:-1])
    index = client.attach_trial({"x": 1.0})
    client.complete_trial(index, {"y": 10.0, "spread": math.nan}, progression=blank_at)
    assert fitted_adapter(client).goal().X_failed.tolist() == [[1.0]]
    client.attach_data(index, {"spread": 2.0}, progression=number_at)
    client.save_to_json_file(path := str(tmp_path / "ax.json"))
    for each in (client, Client.load_from_json_file(path)):
        adapter = fitted_adapter(each)
        assert adapter.fitted.record.Y[-1].tolist() == [2, 10]
        assert not len(adapter.goal().X_failed)


def test_a_progression_that_ends_in_nan_has_failed():
    client = attach(new_client([real("x", 0, 1)], "y", **LIMITED), measured, LINE[:-1])
    client.attach_data(index := client.attach_trial({"x": 1.0}), measured(1.0), progression=1)
    client.complete_trial(index, {"y": math.nan, "spread": math.nan}, progression=2)
    assert failures(client) == [[1.0]]


@pytest.mark.parametrize(
    ("parameter", "failed"),
    [
        (real("x", 0, 8), [8.1, 8.2, 8.3]),
        (real("x", 1, 8, scaling="log"), [8.1, 8.2, 8.3]),
        (real("x", 0, 8, step_size=1.0), [8.1, 8.2, 8.3]),
    ],
    ids=["range", "log", "steps"],
)
def test_failures_outside_the_space_count(parameter, failed):
    client = new_client([parameter], "y", max_change=2.0, radius={"x": 0.5}, n_initial=4)
    attach(client, lambda x: {"y": x}, [{"x": float(x)} for x in range(1, 9)])
    fitted_adapter(client)
    for x in failed:
        client.mark_trial_failed(client.attach_trial({"x": x}))
    assert failures(client) == [[x] for x in failed]
    assert get_best_stable_parameterization(client).parameters["x"] < 8


def test_a_value_that_misses_the_grid_by_rounding_is_on_it():
    client = new_client([real("x", 0, 1, step_size=0.1)], "y", max_change=1, radius={"x": 0.12})
    attach(client, lambda x: {"y": -abs(x - 0.3) / 9}, LINE[:6])
    assert get_best_stable_parameterization(client).trial_index == 3
    for x in (0.6, 0.7):
        client.mark_trial_failed(client.attach_trial({"x": x}))
    assert assess_trials(client)["probability"][5:].max() < 0.5


def test_a_run_that_no_row_can_express_only_counts_against_the_budget():
    parameters = [real("x", 0, 1), real("rate", 0.1, 1, scaling="log"), choice("gas", ["argon"])]
    parameters.append(choice("site", ["north", "south", "west"]))
    client = new_client(parameters, "y", max_change=1, radius={"x": 0.05}, n_initial=4)
    usual = {"x": 0.5, "rate": 0.5, "gas": "argon", "site": "west"}
    attach(client, lambda x, **_: {"y": x}, [{**usual, **point} for point in LINE])
    for odd in ({"rate": 0.0}, {"gas": "neon"}, {"site": "east"}, {"rate": 10.0}):
        client.mark_trial_failed(client.attach_trial({**usual, **odd}))
    record = fitted_adapter(client).fitted.record
    assert record.X_failed.tolist() == [[0.5, 1.0, 2.0]] and record.budget(20).left == 5


def add_batch(client, values, abandoned=()):
    experiment = experiment_of(client)
    trial = experiment.new_batch_trial().add_arms_and_weights([Arm({"x": x}) for x in values])
    trial.mark_running(no_runner_required=True)
    rows = [(arm.name, values[arm.parameters["x"]]) for arm in trial.arms]
    labels = {"trial_index": trial.index, "metric_name": "y", "metric_signature": "y"}
    frame = pd.DataFrame(rows, columns=["arm_name", "mean"])
    experiment.attach_data(Data(df=frame.assign(sem=math.nan, **labels)))
    for position in abandoned:
        trial.mark_arm_abandoned(trial.arms[position].name)
    return trial


@pytest.mark.parametrize(
    ("value", "end"),
    [(math.nan, "mark_completed"), (math.inf, "mark_completed"), (0, "mark_failed")],
)
def test_an_abandoned_arm_is_no_failure_and_no_result(value, end):
    client = new_client([real("x", 0, 1)], "y", max_change=1, radius={"x": 0.05})
    attach(client, lambda x: {"y": x}, LINE)
    getattr(add_batch(client, {0.05: 0.05, 0.98: value}, abandoned=[1]), end)()
    record = fitted_adapter(client).fitted.record
    assert record.X[11:].tolist() == [[0.05]] and record.pending.tolist() == [[0.98]]
    assert get_best_stable_parameterization(client).parameters == {"x": 1.0}


def test_rows_reach_the_fit_in_trial_order_with_repeats_and_failures(monkeypatch):
    client = new_client([real("x", 0, 1)], "y", max_change=1, radius={"x": 0.05})
    batch = {(7 * i % 12) / 12: i / 100 for i in range(12)}
    add_batch(client, batch).mark_completed()
    late, failed, early = (client.attach_trial({"x": x}) for x in (0.5, 0.3, 0.5))
    client.complete_trial(early, {"y": 0.14}, progression=1)
    client.mark_trial_failed(failed)
    client.complete_trial(late, {"y": 0.12}, progression=9)
    records, fit_record = [], models.fit_record

    def spy(record, *arguments, **keywords):
        records.append(record)
        return fit_record(record, *arguments, **keywords)

    monkeypatch.setattr(models, "fit_record", spy)
    fitted_adapter(client)
    client.attach_trial({"x": 0.9})
    fitted_adapter(client)
    (record,) = records
    assert record.X[:, 0].tolist() == [*batch, 0.5, 0.3, 0.5]
    assert record.Y[:, 0].nan_to_num(0.13).tolist() == [i / 100 for i in range(15)]


def test_each_metric_has_its_own_kind_of_noise():
    client = new_client([real("x", 0, 1)], "y", **LIMITED)
    attach(client, lambda x: {"y": (10 * x, 2.0), "spread": 1 + x}, LINE)
    fitted_adapter(client)
    (predicted,) = client.predict([{"x": 0.5}])
    assert predicted["y"][1] > 0.5 and predicted["spread"] == pytest.approx((1.5, 0), abs=0.01)


def with_a_sum_constraint(tracked):
    options = {"max_change": 2.0, "radius": {"x": 0.5}}
    client = new_client([real("x", 0, 8)], "y", ["a + b <= 100"], **options)
    points = [{"x": float(x)} for x in range(9)]
    attach(client, lambda x: {"y": x, "a": x, "b": 2 * x, **tracked(x)}, points)
    client.complete_trial(client.attach_trial({"x": -30.0}), tracked(-30.0) or None)
    return client


@pytest.mark.filterwarnings("error::UserWarning")
def test_tracked_metrics_have_no_effect():
    def tracked(x):
        return {
            "_infinite": math.inf if x > 5 else x,
            "_blank": math.nan,
            "_cliff": x if x < 7.5 else -1e6,
            "_huge": 1e300 * x,
            "_some_errors": (x, 0.1) if x > 3 else x,
            **({"_once": 1.0} if x == 2 else {}),
        }

    plain, cluttered = with_a_sum_constraint(lambda x: {}), with_a_sum_constraint(tracked)
    best = get_best_stable_parameterization(plain)
    assert best.confident and best.parameters == {"x": 8.0}
    assert get_best_stable_parameterization(cluttered) == best
    assert cluttered.get_next_trials(1) == plain.get_next_trials(1)
    assert cluttered.predict([{"x": 3.0}])[0]["_infinite"][0] == pytest.approx(3, abs=0.05)


def test_metrics_go_by_name_whatever_their_signatures():
    client = new_client([real("x", 0, 1)], "y", ["load <= 0.65"], max_change=2, **LIMITED)
    attach(client, lambda x: {**measured(x), "load": x}, LINE[:5])
    for name, signature in {"y": "spread", "spread": "y", "load": "a"}.items():
        experiment_of(client).update_metric(Metric(name, signature_override=signature))
    attach(client, lambda x: {**measured(x), "load": x}, LINE[5:])
    best = get_best_stable_parameterization(client)
    assert best.confident and (best.parameters["x"], best.value) == pytest.approx((0.6, 6), 1e-2)
    first, second = (trial["x"] for trial in client.get_next_trials(2).values())
    assert first == pytest.approx(0.65, abs=0.03) and abs(first - second) > 1e-5


def test_metrics_that_count_need_signatures_of_their_own():
    client = attach(new_client([real("x", 0, 1)], "y", **LIMITED), measured, LINE)
    experiment_of(client).update_metric(Metric("spread", signature_override="y"))
    with pytest.raises(ValueError, match="'spread' and 'y' share the signature"):
        get_best_stable_parameterization(client)


def test_a_baseline_that_no_row_can_express_still_sets_a_relative_bound():
    parameters = [real("x", 0, 1), choice("site", ["north", "south", "west"])]
    client = new_client(parameters, "y", max_change=1, radius={"x": 0.02})
    client.complete_trial(client.attach_baseline({"x": 0.5, "site": "old"}), {"y": 0, "load": 0.5})
    attach(client, lambda x, site: {"y": x, "load": x}, [{**p, "site": "west"} for p in LINE])
    client.configure_optimization("y", ["load <= 1.3 * baseline"])
    assert get_best_stable_parameterization(client).parameters["x"] == 0.6
