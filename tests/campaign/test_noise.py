"""A noise that the user states, and the one that the report gives."""

import pickle
import re
from pathlib import Path

import pandas as pd
import pytest

from botorch_stable import StabilitySpec, StableCampaign
from botorch_stable.campaign.findings import Findings
from tests.models import normal

SPEC = StabilitySpec(radius={"x": 0.01}, limits={"y": (None, 0.6)})
SAVED = Path(__file__).parent


def line(deviation, noise=None, rows=41):
    """The output y is x under some noise, and the cost is exact."""
    campaign = StableCampaign({"x": (0, 1)}, SPEC, minimize="cost", noise=noise, seed=0)
    x = pd.Series(range(rows)).sample(frac=1, random_state=0).to_numpy() / (rows - 1)
    campaign.tell(pd.DataFrame({"x": x, "cost": 1 - x, "y": x + deviation * normal(rows).numpy()}))
    return campaign


def to_save():
    """format_2.json and optimizer_format_6.pickle were written once from this."""
    return line(0.05, {"y": 0.05, "cost": 0}, rows=6)


def noise_table(campaign):
    findings = Findings(campaign.model, campaign._problem, campaign.recommend().x)
    return {name: cells for name, *cells in findings.noise().rows}


@pytest.mark.quick
@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"y": -0.1}, "noise of 'y' is -0.1"),
        ({"y": float("nan")}, "noise of 'y' is nan"),
        ({"y": "low"}, "noise of 'y' is 'low'"),
        ({"x": 0.1}, r"noise names 'x', but the outputs are \['cost', 'y'\]"),
        (0.1, "noise must be a dict by output name"),
    ],
)
def test_a_noise_that_cannot_be_is_refused_by_name(noise, message):
    with pytest.raises(ValueError, match=message):
        line(0, noise)


def test_a_stated_noise_is_believed_where_the_runs_agree_better():
    learnt, stated = (line(0, noise).recommend() for noise in (None, {"y": 0.2}))
    assert learnt.settings["x"] == 0.575 and stated.settings["x"] < 0.55 and stated.caveat is None


def test_runs_that_scatter_more_than_was_stated_warn_and_widen_the_verdict():
    with pytest.warns(UserWarning, match="'y' was stated as 0.001, but the runs scatter"):
        best = line(0.1, {"y": 0.001}).recommend()
    assert best.confident and best.settings["x"] < 0.59


def test_repeats_that_differ_contradict_an_exact_output():
    campaign = line(0, {"y": 0})
    campaign.tell({"run": 42, "x": 0.5, "cost": 0.5, "y": 0.501})
    with pytest.warns(UserWarning, match="'y' was stated as 0, but its repeats differ"):
        campaign.recommend()


def test_an_output_that_is_stated_to_be_exact_is_not_repeated():
    unknown, exact = (line(0.02, noise).ask()["purpose"].item() for noise in (None, {"y": 0}))
    assert unknown == "repeat" != exact


def test_the_report_gives_the_noise_and_how_well_runs_are_predicted():
    table = noise_table(line(0.1, {"cost": 0}))
    noise, low, high = map(float, re.findall(r"[\d.]+", table["y"][0]))
    # From 41 rows, the chi-squared interval runs from 0.82 to 1.28 times the estimate.
    assert noise == pytest.approx(0.1 * normal(41).std().item(), rel=0.15)
    assert [low / noise, high / noise] == pytest.approx([0.82, 1.28], abs=0.12)
    assert float(table["y"][1]) == pytest.approx(noise, rel=0.2)
    assert 80 < int(table["y"][2][:-1]) < 95
    assert table["cost"][::2] == ["none, as stated", "99%"]


@pytest.mark.quick
def test_the_noise_is_saved_by_the_campaign_and_by_its_optimizer():
    campaign = StableCampaign.load(SAVED / "format_2.json")
    optimizer = pickle.loads((SAVED.parent / "loop" / "optimizer_format_6.pickle").read_bytes())
    pd.testing.assert_frame_equal(campaign.table, to_save().table)
    for model in (campaign.model, optimizer.model):
        part = model.models[1]
        variance = part.likelihood.noise * part.outcome_transform.stdvs.square()
        assert variance.flatten().tolist() == pytest.approx([0.05**2] * 6)
