import math

import pytest
from ax import Client

from botorch_stable.ax import assess_trials, get_best_stable_parameterization
from tests.ax.experiments import (
    TOLERANCE,
    attach,
    dips,
    dips_client,
    fitted_adapter,
    new_client,
    real,
)


def test_attached_trials_are_enough():
    best = get_best_stable_parameterization(dips_client(**TOLERANCE))
    assert (best.parameters, best.trial_index, best.confident) == ({"t": 600.0}, 25, True)
    assert best.value == pytest.approx(899, abs=0.01)


def test_an_experiment_of_another_strategy_is_audited():
    client = dips_client()
    assert client.get_best_parameterization()[0] == {"t": 400.0}
    with pytest.raises(ValueError, match="Pass max_change and radius"):
        assess_trials(client, max_change=0.2)
    client.mark_trial_failed(client.attach_trial({"t": 395.0}))
    client.attach_trial({"t": 605.0})
    table = assess_trials(client, **TOLERANCE).set_index("t")
    assert table["trial_index"].tolist() == list(range(33))
    assert table["trial_status"][[600, 395, 605]].tolist() == ["COMPLETED", "FAILED", "RUNNING"]
    assert table["probability"][[400, 395]].max() < 0.05
    assert table["probability"][[600, 605]].min() > 0.95
    assert table["change"][400] == pytest.approx(dips(405)["cost"] - dips(400)["cost"], rel=0.25)


def test_a_tolerance_overrides_the_strategys():
    best = get_best_stable_parameterization(dips_client(**TOLERANCE), max_change=1.0)
    assert best.parameters == {"t": 400.0}


@pytest.mark.parametrize(
    ("outcomes", "t"),
    [
        (["-2*wear >= -11.5"], 570),
        (["wear >= 6.15", "wear <= 6.45"], 620),
        (["wear <= 1.15 * baseline"], 570),
    ],
)
def test_outcome_constraints_are_honoured(outcomes, t):
    client = dips_client()
    client.complete_trial(client.attach_baseline({"t": 500.5}), dips(500.5))
    client.configure_optimization("-cost", outcomes)
    assert get_best_stable_parameterization(client, **TOLERANCE).parameters == {"t": t}


def test_a_constraint_on_a_sum_of_metrics_is_honoured():
    client = new_client([real("x", 0, 1)], "y", ["a + 2*b <= 2.2"], max_change=1, radius={"x": 0.1})
    attach(client, lambda x: {"y": x, "a": 1 + x, "b": x**2}, [{"x": i / 6} for i in range(7)])
    assert get_best_stable_parameterization(client).parameters == {"x": 0.5}


def test_feasibility_has_its_own_column():
    client = new_client([real("t", 350, 650)], "-cost", ["wear <= 5.75"])
    attach(client, dips, [{"t": float(t)} for t in range(555, 646, 15)])
    table = assess_trials(client, **TOLERANCE).set_index("t")
    assert table["feasibility"][[570, 600]].tolist() == pytest.approx([1, 0], abs=1e-6)
    assert table["probability"][600] > 0.95


def test_a_trial_outside_the_space_is_modelled_but_not_recommended():
    client = new_client([real("value", 0, 1)], "y", max_change=1, radius={"value": 0.01})
    attach(client, lambda value: {"y": value}, [{"value": i / 4} for i in range(7)])
    assert get_best_stable_parameterization(client).parameters == {"value": 1.0}
    client.attach_trial({"value": 9.0})
    table = assess_trials(client).set_index("value_parameter")
    assert table["value"][1.5] == pytest.approx(1.5, abs=0.01)
    assert math.isnan(table["probability"][9.0])


def test_no_stable_trial_gives_a_warning():
    with pytest.warns(UserWarning, match="No point is stable"):
        best = get_best_stable_parameterization(dips_client(**TOLERANCE), max_change=1e-5)
    assert not best.confident and best.probability < 0.95


def test_axs_own_answer_is_stable_and_up_to_date(tmp_path):
    # An exact log-scale parameter does not survive the trip through its logarithm unchanged.
    parameters = [real("t", 350, 650), real("rate", 1e-3, 1, scaling="log")]
    client = new_client(parameters, "-cost", **TOLERANCE)

    def f(t, rate):
        return {"cost": dips(t)["cost"]}

    attach(client, f, [{"t": float(t), "rate": 0.03} for t in range(350, 651, 10) if t != 600])
    client.get_next_trials(1)
    then = get_best_stable_parameterization(client).parameters
    assert abs(then["t"] - 600) == 10
    attach(client, f, [{"t": 600.0, "rate": 0.03}])
    assert client.get_best_parameterization()[0] == {"t": 600.0, "rate": 0.03}

    # The documented exceptions.
    assert client.get_best_parameterization(use_model_predictions=False)[0]["t"] == 400
    client.save_to_json_file(path := str(tmp_path / "saved.json"))
    assert Client.load_from_json_file(path).get_best_parameterization()[0]["t"] == 400
    client.get_next_trials(1)
    client.save_to_json_file(path)
    assert Client.load_from_json_file(path).get_best_parameterization()[0]["t"] == 600


def test_ax_falls_back_on_the_raw_best_when_it_distrusts_the_fit():
    client = new_client([real("t", 350, 650)], "-cost", n_initial=4, **TOLERANCE)
    attach(client, dips, [{"t": t} for t in (390.0, 400.0, 410.0, 500.0, 600.0)])
    fitted_adapter(client)
    assert client.get_best_parameterization()[0] == {"t": 400.0}
    assert assess_trials(client)["probability"][1] < 0.5


def test_unfinished_trials_are_not_modelled_and_the_last_reading_counts():
    client = dips_client(**TOLERANCE)
    for t, finish in ((598.0, client.mark_trial_early_stopped), (602.0, lambda _: None)):
        client.attach_data(index := client.attach_trial({"t": t}), {"cost": 0.0}, progression=1)
        finish(index)
    client.attach_data(index := client.attach_trial({"t": 594.0}), {"cost": 0.0}, progression=1)
    client.complete_trial(index, dips(594.0), progression=2)
    best = get_best_stable_parameterization(client)
    assert best.confident and best.value == pytest.approx(899, abs=0.01)


def test_standard_errors_on_only_some_trials_give_a_warning():
    client = dips_client(**TOLERANCE)
    client.complete_trial(client.attach_trial({"t": 505.0}), {"cost": (dips(505)["cost"], 0.01)})
    with pytest.warns(UserWarning, match="standard error for 'cost'"):
        assert get_best_stable_parameterization(client).parameters == {"t": 600.0}


def test_missing_or_infinite_data_are_named():
    client = new_client([real("t", 350, 650)], "-cost", ["wear <= 6"], **TOLERANCE)
    client.complete_trial(client.attach_trial({"t": 400.0}), {"cost": 1.0})
    with pytest.raises(ValueError, match="No completed trial has a value of 'wear'"):
        get_best_stable_parameterization(client)
    client.complete_trial(index := client.attach_trial({"t": 500.0}), {"cost": math.inf, "wear": 1})
    with pytest.raises(ValueError, match="infinite value of 'cost'"):
        get_best_stable_parameterization(client)
    client.attach_data(index, {"cost": math.nan})
    assert assess_trials(client)["value"][0] == pytest.approx(1)
