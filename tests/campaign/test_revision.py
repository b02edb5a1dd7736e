"""A campaign that changes on its way, and runs that must hold an input."""

import pandas as pd
import pytest

from botorch_stable import StabilitySpec, StableCampaign
from tests.campaign.campaigns import INPUTS, SPEC, dryer, filled, new

pytestmark = pytest.mark.quick

WITH_FINES = StabilitySpec(radius={"air": 3}, limits={"moisture": (2.5, 4), "fines": (None, 1)})


def started(runs=24):
    campaign = new()
    campaign.tell(filled(campaign.ask(runs)))
    return campaign


def reloaded(campaign, folder):
    campaign.save(folder / "c.json")
    again = StableCampaign.load(folder / "c.json")
    again.tell(campaign.table)
    pd.testing.assert_frame_equal(again.table, campaign.table)
    return again


def test_a_limit_that_moves_changes_the_answer_and_no_run():
    campaign = started()
    before = campaign.table
    campaign.revise(
        spec=StabilitySpec(radius={"air": 3}, limits={"moisture": (2.5, 3.2)}), budget=30
    )
    pd.testing.assert_frame_equal(campaign.table, before)
    best = campaign.recommend()
    assert best.confident and best.settings["air"] >= 193 and campaign.budget == 30


@pytest.mark.parametrize("is_added", [True, False])
def test_an_output_that_is_added_was_no_failure_before(is_added, tmp_path):
    """Its blanks lie together, and would otherwise be a zone to keep off."""
    first, second = (StabilitySpec(1, {"x": 0.1}, limits=own) for own in (None, {"z": (None, 5)}))
    campaign = StableCampaign({"x": (0, 9)}, first if is_added else second, maximize="y")
    campaign.tell(pd.DataFrame({"x": [5.6, 5.8, 6, 6.2, 6.4]}).eval("y = x"))
    campaign.revise(spec=second)
    campaign = reloaded(campaign, tmp_path)
    assert {*campaign.table["status"]} == {"partial"}
    campaign.tell(pd.DataFrame({"x": [0, 1, 2, 3, 4, 5, 7, 8, 9]}).eval("y = x").eval("z = x / 9"))
    assert (campaign.assess({"x": 6})["probability"][0] > 0.95) == is_added


def test_a_column_that_is_dropped_stays_and_can_come_back(tmp_path):
    campaign = started(6)
    before = campaign.table
    campaign.revise(spec=StabilitySpec(1, {"air": 3}), inputs={"air": (160, 220), "passes": [1, 4]})
    campaign = reloaded(campaign, tmp_path)
    assert campaign.table[["moisture", "nozzle"]].equals(before[["moisture", "nozzle"]])
    campaign.revise(spec=SPEC, inputs=INPUTS)
    pd.testing.assert_frame_equal(campaign.table, before)


def test_an_input_that_is_added_has_its_past_value(tmp_path):
    campaign = new()
    campaign.tell(filled(campaign.ask(4).round())[:3])
    campaign.revise(inputs={**INPUTS, "feed": (20, 70)}, earlier={"feed": 45})
    campaign = reloaded(campaign, tmp_path)
    assert campaign.table["feed"].tolist() == [45] * 4
    assert campaign.ask(2)["run"].tolist() == [5, 6] and campaign.table["feed"].nunique() == 3


def test_a_run_outside_the_new_inputs_stays_and_is_never_the_answer(tmp_path):
    campaign = started(40)
    before = campaign.table
    campaign.revise(inputs={"air": (185, 230), "passes": [1, 3, 4], "nozzle": ["jet", "cone"]})
    campaign = reloaded(campaign, tmp_path)
    pd.testing.assert_frame_equal(campaign.table, before)
    best = campaign.recommend()
    assert best.confident and best.settings["nozzle"] == "cone"
    assert best.settings["air"] >= 185 and best.settings["passes"] != 2
    assert best.outputs["powder"] == pytest.approx(dryer(best.settings)["powder"], abs=0.05)
    assert "fan" not in {*campaign.ask(2)["nozzle"]}
    with pytest.raises(ValueError, match=r"'fan' in row 0, column 'nozzle'.*no longer"):
        campaign.assess({"air": 190, "passes": 1, "nozzle": "fan"})


def test_a_log_scale_keeps_a_run_at_zero(tmp_path):
    campaign = StableCampaign({"x": (0, 9)}, StabilitySpec(1, {"x": "1%"}), maximize="y")
    campaign.tell({"x": range(10), "y": range(9, -1, -1)})
    campaign.revise(inputs={"x": (1, 9)}, log="x")
    campaign = reloaded(campaign, tmp_path)
    assert len(campaign.table) == 10 and campaign.recommend().settings == {"x": 1}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"inputs": {**INPUTS, "feed": (20, 70)}}, r"earlier=\{'feed': ...\}"),
        ({"inputs": {**INPUTS, "lot": ["a", "b"]}, "earlier": {"lot": "c"}}, "'c' for 'lot'"),
        ({"earlier": {"air": 170}}, "inputs that are added"),
        ({"inputs": {**INPUTS, "passes": ["few", "many"]}}, "numbers and categories"),
        ({"inputs": {"passes": [1, 2]}}, "'air'"),
        ({"constraints": [({"air": 1}, "<=", 0)]}, "No point"),
        ({"spec": WITH_FINES, "budget": 0}, "budget must be"),
        ({"minimize": "cost", "stop_within": 1}, "needs one objective"),
        ({"limits": {}}, "no argument 'limits'"),
    ],
)
def test_a_revision_that_is_refused_changes_nothing(keywords, message, tmp_path):
    campaign = started(4)
    campaign.save(tmp_path / "before.json")
    with pytest.raises((TypeError, ValueError), match=message):
        campaign.revise(**keywords)
    campaign.save(tmp_path / "after.json")
    assert (tmp_path / "before.json").read_bytes() == (tmp_path / "after.json").read_bytes()


@pytest.mark.parametrize("fixed", [{"nozzle": "Cone"}, {"air": 200.5, "passes": 3}])
@pytest.mark.parametrize("budget", [None, 17])
def test_runs_hold_the_inputs_that_are_fixed(fixed, budget):
    campaign = new(budget=budget)
    for q in (12, 2, 3):
        campaign.tell(filled(campaign.ask(q, fixed=fixed)))
    for name, value in fixed.items():
        assert {*campaign.table[name]} == {"cone" if name == "nozzle" else value}


def test_a_fixed_environment_leaves_the_answer_at_its_nominal_value():
    inputs = {"a": (0, 1), "b": (0, 1), "humidity": (20, 80)}
    campaign = StableCampaign(
        inputs,
        StabilitySpec(0.5, {"a": 0.02, "humidity": 5}),
        maximize="y",
        environment={"humidity": 50},
        constraints=[({"a": 1, "b": 1}, "<=", 1)],
        seed=0,
    )
    for q, fixed in [(6, {"humidity": 40}), (6, {"humidity": 60, "a": 0.8}), (3, {"humidity": 33})]:
        plan = campaign.ask(q, fixed=fixed)
        assert (plan[[*fixed]] == pd.Series(fixed)).all(axis=None)
        assert (plan["a"] + plan["b"] <= 1).all() and not plan[[*inputs]].duplicated().any()
        campaign.tell(plan.eval("y = b - (a - 0.3) ** 2 + humidity / 100"))
    assert campaign.recommend().settings["humidity"] == 50


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"aire": 170}, "Did you mean 'air'"),
        ({"air": 300}, "'air' at 300, but runs can have"),
        ({"air": "warm"}, "'air' at 'warm'"),
        ({"passes": 2.5}, "'passes' at 2.5"),
        ({"nozzle": "jet"}, "'nozzle' at 'jet'"),
        ({"air": 215}, r"constraints while \['air'\] have"),
        (["air"], "must be a dict"),
    ],
)
def test_a_fixed_value_that_no_run_can_have_is_refused(fixed, message):
    campaign = new(constraints=[({"air": 1, "passes": 1}, "<=", 210)])
    with pytest.raises(ValueError, match=message):
        campaign.ask(2, fixed=fixed)
    assert campaign.table.empty


def test_a_name_in_another_case_is_the_same_column_or_category():
    campaign = started(6)
    before = campaign.table
    campaign.revise(maximize="Powder", inputs=INPUTS | {"nozzle": ["Cone", "Fan"]})
    assert campaign.table["Powder"].equals(before["powder"]) and "powder" not in campaign.table
    assert len(campaign.to_optimizer().X) == 6


def test_a_note_becomes_a_result_or_is_pointed_out():
    campaign = new()
    campaign.tell(filled(campaign.ask(2)).assign(Fines=[0.5, "lost"]))
    with pytest.warns(match=r"notes of runs \[2\] under 'fines'"):
        campaign.revise(spec=WITH_FINES)
    assert campaign.table["status"].tolist() == ["complete", "partial"]
