"""A sheet survives people: it is read rightly, or refused with its cell and the cure."""

import io

import pandas as pd
import pytest

from botorch_stable import StabilitySpec, StableCampaign
from tests.campaign.campaigns import filled, new

pytestmark = pytest.mark.quick

HEADER = "run,air,passes,nozzle,powder,moisture,failed\n"
ROWS = "1,170.5,2,fan,52.5,3.9,False\n2,200.25,3,cone,47.5,2.8,False\n"
OWN = {"air": 180, "passes": 1, "nozzle": "fan", "powder": 50, "moisture": 3}


def told(text, campaign=None, **options):
    campaign = campaign or new()
    campaign.tell(pd.read_csv(io.StringIO(text), **options))
    return campaign


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (HEADER.upper().replace(",", " , ") + ROWS.replace(",", " , "), {}),
        (HEADER + ",,,,,,\n" + ROWS + ",,,,,,False\n", {}),
        (HEADER + ROWS + ROWS, {}),
        (HEADER + ROWS.replace("False", "").replace("fan", "Fan\N{NO-BREAK SPACE}"), {}),
        (HEADER + ROWS.replace("False", "no").replace("\n2,", "\n2.0,"), {"dtype": str}),
        (HEADER + ROWS, {"index_col": "run"}),
        (HEADER + ROWS, {"dtype_backend": "numpy_nullable"}),
        ((HEADER + ROWS).replace("\n", ",,\n"), {}),
        ((HEADER + ROWS).replace(",", ";").replace(".", ","), {"sep": ";", "decimal": ","}),
    ],
)
def test_the_same_sheet_in_another_form(text, options):
    pd.testing.assert_frame_equal(told(text, **options).table, told(HEADER + ROWS).table)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + ROWS.replace("47.5", "lost"), r"'lost' in row 1 \(run 2\), column 'powder'"),
        (HEADER + ROWS.replace("2.8", "<0.1"), "'<0.1' .* plain number"),
        (HEADER + ROWS.replace("47.5", "4_7"), "'4_7'"),
        (HEADER + ROWS.replace("47.5", "inf"), "finite number"),
        (HEADER + ROWS.replace("47.5", '"47,5"'), "column 'powder'.*decimal=','"),
        (HEADER + ROWS.replace(".5", ",5").replace(".25", ",25"), "more cells than the header"),
        (HEADER + ROWS.replace("\n", ",\n"), "index_col=False"),
        ((HEADER + ROWS).replace(",", ";"), "one column.*sep=';'"),
        ((HEADER + ROWS).replace(",", ";").replace(".", ","), "sep=';'.*decimal=','"),
        ((HEADER + ROWS).replace(",", "\t"), r"sep='\\t'"),
        ("Dryer,,,,,,\n,,,,,,\n" + HEADER + ROWS, "below 'Dryer'.*header=2"),
        ("Dryer trial\n" + HEADER + ROWS, "title.*header=1"),
        ("Air,,,,,,\n" + HEADER + ROWS, "title.*header=1"),
        (ROWS, "none of"),
        (HEADER + ROWS.replace("cone", "cnoe"), "column 'nozzle'.*Did you mean 'cone'"),
        (HEADER + ROWS + ROWS.replace("2.8", "2.9"), "Run 2 is in rows 1 and 3.*'moisture'"),
        (HEADER + ROWS + "Mean,185,2.5,,50,3.35,\n", "'Mean' in row 2, column 'run'"),
        (
            HEADER + ROWS + "7,185,,fan,50,3.35,\n",
            r"no setting in row 2 \(run 7\), column 'passes'",
        ),
        (HEADER + ROWS.replace("False", "maybe"), "column 'failed'"),
        (HEADER.replace("powder", "powder (kg)") + ROWS, r"no column 'powder'.*'powder \(kg\)'"),
        (HEADER.replace("moisture", "moistrue") + ROWS, "no column 'moisture'"),
        (HEADER.replace("failed", "Failed?") + ROWS, "no column 'failed'"),
        (HEADER.replace("failed", "powder") + ROWS, "Two columns are headed 'powder'"),
    ],
)
def test_a_fault_is_named_and_nothing_is_recorded(text, message):
    campaign = new()
    campaign.ask(2)
    before = campaign.table
    with pytest.raises(ValueError, match=f"{message}.*Nothing was recorded"):
        told(text, campaign)
    pd.testing.assert_frame_equal(campaign.table, before)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER.replace("powder", "Pulver") + ROWS, r"no column \['powder'\].*'Pulver'"),
        (HEADER + ROWS.replace("170.5", "1705"), "1705 in row 0 .* far outside 160 to 220"),
    ],
)
def test_what_may_be_meant_is_recorded_with_a_warning(text, message):
    with pytest.warns(UserWarning, match=message):
        assert len(told(text).table) == 2


def test_columns_that_moved_by_a_whole_number_are_noticed():
    campaign = StableCampaign({"a": (0, 9), "b": (0, 9)}, StabilitySpec(1, 1), maximize="y")
    with pytest.warns(UserWarning, match="'y' is empty.*index_col=False"):
        told("a,b,y\n3,2,1.5,\n5,4,2.5,\n", campaign)


def test_a_gap_among_the_settings_is_not_filled_in_silence():
    with pytest.warns(UserWarning, match=r"blank in row 0 \(run 1\), column 'air'.*170.5"):
        told(HEADER + ROWS.replace("170.5", "n/a").replace("52.5", "53"), told(HEADER + ROWS))


def test_a_column_of_statuses_can_mark_a_failure():
    table = told(HEADER.replace("failed", "Status") + ROWS.replace("False", "Failed", 1)).table
    assert table["status"].tolist() == ["failed", "complete"]


def test_results_come_late_fail_and_are_corrected():
    campaign = new()
    plan = campaign.ask(4)
    assert [*plan] == ["run", "air", "passes", "nozzle", "powder", "moisture", "failed", "purpose"]
    campaign.tell([{"run": 1, "powder": 50}, {"run": 2, "failed": "x", "why": "clogged"}])
    campaign.abandon(4)
    campaign.tell(plan.drop(columns="failed"))  # An old sheet erases nothing.
    assert campaign.table["status"].tolist() == ["partial", "failed", "pending", "abandoned"]
    optimizer = campaign.to_optimizer()
    assert [len(X) for X in (optimizer.X, optimizer.X_failed, optimizer.X_pending)] == [1, 1, 1]
    campaign.tell(
        {"run": [1, 2, 4], "moisture": 3, "powder": [51, 40, 41], "air": [None, 165, None]}
    )
    table = campaign.table
    assert table["status"].tolist() == ["complete", "complete", "pending", "complete"]
    assert table["air"].tolist() == [plan["air"][0], 165, *plan["air"][2:]]
    assert (table["powder"][0], table["why"][1]) == (51, "clogged")
    campaign.tell(table)
    pd.testing.assert_frame_equal(campaign.table, table)


def test_a_correction_reaches_the_model():
    campaign = new()
    campaign.tell(sheet := filled(campaign.ask(12)))
    before = campaign.assess(sheet[:1])["powder"][0]
    campaign.tell(sheet.assign(powder=sheet["powder"] + 10))
    assert campaign.assess(sheet[:1])["powder"][0] == pytest.approx(before + 10, abs=0.1)


def test_rows_without_a_run_are_not_doubled_but_can_be_repeats():
    campaign, other = new(), {**OWN, "air": 190}
    for table, count in [
        ([OWN, OWN, {**other, "moisture": None}], 3),
        ([other, OWN, OWN], 3),
        ([OWN, OWN, other, OWN], 4),
        (OWN, 5),
    ]:
        campaign.tell(table)
        assert len(campaign.table) == count
    assert {*campaign.table["status"]} == {"complete"}
    with pytest.warns(UserWarning, match=r"new run, but is like run 3.*abandon\(3\)"):
        campaign.tell([OWN, {**other, "powder": 49}])
    campaign.abandon(3)
    campaign.tell([OWN, {**other, "powder": 49}])
    assert len(campaign.table) == 6 and len(campaign.to_optimizer().X) == 5


def test_an_old_copy_does_no_harm_in_silence():
    campaign = new()
    plan = campaign.ask(3)
    sheet = pd.concat([filled(plan.round()), pd.DataFrame([OWN])], ignore_index=True)
    campaign.tell(sheet)
    with pytest.warns(UserWarning, match="replaces settings and results"):
        campaign.tell([{"run": 2, "failed": True}, {"run": 4, "air": 181, "powder": 49}])
    table = campaign.table
    campaign.tell(pd.concat([plan.assign(failed=None), sheet[3:]]))
    pd.testing.assert_frame_equal(campaign.table, table)
    with pytest.warns(UserWarning, match=r"undoes a correction in row 1 .*'failed': True"):
        campaign.tell(sheet)
    with pytest.warns(UserWarning, match=f"replaces settings.*'powder': {sheet['powder'][0]}"):
        campaign.tell({**OWN, "run": 1})
    assert len(campaign.table) == 4


def test_a_failure_can_be_taken_back():
    campaign = new()
    plan = campaign.ask(1)
    campaign.tell(plan.assign(failed=True))
    with pytest.warns(UserWarning, match="pending again"):
        campaign.tell([{"run": 1, "failed": False}, {"run": 2, "failed": False}])
    assert campaign.table["status"].tolist() == ["pending"]


def test_a_plan_that_lost_its_numbers_is_not_doubled():
    campaign = new()
    sheet = filled(campaign.ask(3)).drop(columns="run")
    for rows in (sheet[:1], sheet, sheet):
        campaign.tell(rows)
    assert campaign.table["status"].tolist() == ["complete"] * 3


def test_a_table_goes_whole_into_another_campaign():
    campaign, other = told(HEADER + ROWS + "3,180,1,fan,broke,,x\n"), new()
    campaign.abandon(2)
    other.tell(campaign.table)
    assert other.table["status"].tolist() == ["complete", "abandoned", "failed"]


def test_an_output_that_never_came_is_named():
    with pytest.raises(ValueError, match=r"lacks one of the outputs \['moisture'\]"):
        told(HEADER + ROWS.replace("3.9", "").replace("2.8", "")).recommend()


def test_names_and_categories_that_pandas_or_case_would_confuse():
    inputs = {"T": (0, 9), "t": (0, 9), "lot": ["007", "12"], "aid": ["None", "wax"]}
    campaign = StableCampaign(inputs, StabilitySpec(1, {"T": 1}), maximize="y", seed=0)
    plan = campaign.ask(4).assign(y=1.0)
    assert {*plan["aid"]} == {"None", "wax"}
    told(plan.to_csv(index=False), campaign)
    pd.testing.assert_frame_equal(campaign.table[[*plan]], plan, check_exact=True)
    with pytest.raises(ValueError, match="keep_default_na=False"):
        told(plan.assign(aid="None").to_csv(index=False), campaign)


def test_a_rounded_sheet_without_its_numbers_names_the_runs_left_pending():
    campaign = new()
    sheet = filled(campaign.ask(4).round({"air": 0})).drop(columns="run")
    with pytest.warns(match=r"still pending. If they are the same, call abandon\(\[1, 2, 3\]\)"):
        campaign.tell(sheet[:3])
    campaign.abandon([1, 2, 3])
    assert campaign.table["status"][3:].tolist() == ["pending", *["complete"] * 3]
