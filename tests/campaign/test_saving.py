"""The campaign's file. format_1.json was written once, from to_save: never write it again."""

import json
import math
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

from botorch_stable import StabilitySpec, StableCampaign
from botorch_stable.campaign import saving
from botorch_stable.tolerance.marginals import checked_marginal
from botorch_stable.tolerance.plain import plain_marginal
from tests import fresh
from tests.campaign.campaigns import filled, new, to_save

pytestmark = pytest.mark.quick

FIXTURE = Path(__file__).with_name("format_1.json")


def loaded(contents, folder, **keywords):
    (path := folder / "edited.json").write_bytes(
        contents if isinstance(contents, bytes) else json.dumps(contents).encode()
    )
    return StableCampaign.load(path, **keywords)


@pytest.mark.filterwarnings("ignore:No point is stable")
def test_format_1_opens_whole_and_continues(tmp_path):
    stored, rebuilt = StableCampaign.load(FIXTURE), to_save()
    pd.testing.assert_frame_equal(stored.table, rebuilt.table, check_exact=False)
    assert stored.table["status"][8:].tolist() == ["partial", "failed", "pending", "abandoned"]
    assert stored.spec.radius == pytest.approx(rebuilt.spec.radius)
    assert {**vars(stored.spec), "radius": 0} == {**vars(rebuilt.spec), "radius": 0}
    stored.save(tmp_path / "again.json")
    again, first = (json.loads(path.read_bytes()) for path in (tmp_path / "again.json", FIXTURE))
    assert again == first | {"format": 2, "noise": {}, "checksum": again["checksum"]}
    (run,) = stored.ask().to_dict("records")
    assert run["run"] == 13 and run["dose"] + run["coats"] <= 11


def test_a_loaded_campaign_asks_for_the_same_points(tmp_path):
    log = pd.DataFrame({"passes": [0.1, -0.1, 0], "air": [1, -3, 2.2]})
    campaign = new(StabilitySpec.from_offsets(None, log, limits={"moisture": (2.5, 4)}), seed=None)
    for q in (6, 7, 1):
        campaign.save(tmp_path / "c.json")
        document = json.dumps(json.loads((tmp_path / "c.json").read_bytes()), sort_keys=True)
        again, plan = loaded(document.encode("utf-16"), tmp_path), campaign.ask(q)
        pd.testing.assert_frame_equal(again.ask(q), plan, check_exact=True)
        campaign.tell(filled(plan.round({"air": 0}))[1:])


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: "[" * 100_000, "not valid JSON"),
        (lambda text: "[]", "no campaign"),
        (lambda text: text.replace('"format": 1', '"format": 3'), "newer .* format 3.*Upgrade"),
        (lambda text: text.replace('"seed": 3', '"seed": 3, "seed": 4'), "occurs twice"),
        (lambda text: text.replace('"gumbel_r"', '"__class__"'), "scipy.stats lacks"),
        (lambda text: text.replace('"run": 2,', '"run": 1,'), "same number"),
        (lambda text: text.replace('"line": "north"', '"line": "west"'), "'west'"),
        (lambda text: text.replace('"failed": true', '"failed": "no"'), "Run 10 has"),
        (lambda text: text.replace('"budget": 40', '"budget": 41'), "checksum.*allow_edits"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(edit, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        loaded(edit(FIXTURE.read_text("utf-8")).encode(), tmp_path)


def test_every_missing_or_mistyped_entry_is_refused(tmp_path):
    document = json.loads(FIXTURE.read_bytes())
    for part in (document, document["spec"], document["runs"][0], document["inputs"][0]):
        for key, value in [*part.items()]:
            for wrong in ([], [{"a": [None]}], ["text"]):
                del part[key]
                part.update(dict.fromkeys([key][: len(wrong)], *wrong))
                with pytest.raises(ValueError, match="damaged"):
                    loaded(document, tmp_path)
                part[key] = value
    assert loaded(document | {"budget": 50}, tmp_path, allow_edits=True).budget == 50


def test_a_file_past_the_limit_is_neither_read_nor_written(tmp_path, monkeypatch):
    campaign = StableCampaign.load(FIXTURE)
    monkeypatch.setattr(saving, "MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="larger than the limit"):
        StableCampaign.load(FIXTURE)
    with pytest.raises(ValueError, match="the limit is 1,000"):
        campaign.save(tmp_path / "c.json")


def test_a_save_that_fails_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    campaign = new()
    campaign.save(path := tmp_path / "c.json")
    campaign.ask(3)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        campaign.save(path)
    assert StableCampaign.load(path).table.empty and [*tmp_path.iterdir()] == [path]


@pytest.mark.parametrize(("seed", "count", "lost"), [(0, 0, 6), (0, 4, 2), (1, 6, 6)])
def test_a_script_that_starts_anew_loses_no_saved_result(tmp_path, seed, count, lost):
    first, second, path = new(), new(seed=seed), tmp_path / "dryer.json"
    first.tell(filled(first.ask(6)))
    first.save(path)
    second.tell(filled(second.ask(6))[:count])
    with pytest.warns(match=f"had {lost} finished runs that this campaign lacks") as caught:
        second.save(path)
    (copy,) = {*tmp_path.iterdir()} - {path}
    assert copy.name in str(caught[0].message)
    pd.testing.assert_frame_equal(StableCampaign.load(copy).table, first.table)
    pd.testing.assert_frame_equal(StableCampaign.load(path).table, second.table)


def test_a_campaign_that_goes_on_keeps_no_copy(tmp_path):
    campaign, path = new(), tmp_path / "dryer.json"
    campaign.tell(filled(campaign.ask(6)).assign(moisture=None))
    for row in ({"moisture": 3}, {"powder": 1}, {"powder": 2}, {"air": 170}, {"failed": True}):
        campaign.save(path)
        campaign = StableCampaign.load(path)
        campaign.tell({"run": 1, **row})
    campaign.abandon(2)
    campaign.save(path)
    assert [*tmp_path.iterdir()] == [path]


@pytest.mark.parametrize("earlier", ["another", "damaged", "newer"])
def test_whatever_else_a_file_held_is_kept_with_its_permissions(tmp_path, earlier):
    other, campaign, path = new(seed=1), new(), tmp_path / "dryer.json"
    other.tell(filled(other.ask(1)))
    other.save(path)
    text = path.read_text()
    edits = {"damaged": text[:-20], "newer": text.replace('"format": 2', '"format": 99')}
    path.write_text(text := edits.get(earlier, text))
    path.chmod(0o640)
    campaign.tell(filled(campaign.ask(1)))
    campaign.tell({"run": 1, "powder": 1.0})
    with pytest.warns(match="first copied to"):
        campaign.save(path)
    (copy,) = {*tmp_path.iterdir()} - {path}
    assert copy.read_text() == text and copy.stat().st_mode == path.stat().st_mode


def add_runs(path, writer):
    for turn in range(15):
        campaign = StableCampaign.load(path)
        own = {"air": 170 + turn, "passes": writer, "nozzle": "fan", "moisture": 3}
        campaign.tell(own | {"powder": 100 * writer + turn})
        with warnings.catch_warnings(action="ignore"):
            campaign.save(path)


def test_two_processes_that_share_a_file_lose_nothing(tmp_path):
    new().save(path := tmp_path / "dryer.json")
    with ProcessPoolExecutor(2, fresh.context()) as pool:
        [*pool.map(add_runs, [path] * 2, [1, 2])]
    kept = {v for file in tmp_path.iterdir() for v in StableCampaign.load(file).table["powder"]}
    assert kept == {100 * writer + turn for writer in (1, 2) for turn in range(15)}


def test_a_path_may_start_at_home(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    campaign = new()
    campaign.save_table("~/a.csv", filled(campaign.ask(2)))
    campaign.tell("~/a.csv")
    campaign.save("~/a.json")
    assert {*StableCampaign.load("~/a.json").table["status"]} == {"complete"}
    assert {path.name for path in tmp_path.iterdir()} == {"a.csv", "a.json"}


def test_the_file_is_strict_json_and_its_counts_may_gain_a_point(tmp_path):
    drift = {"air": stats.truncnorm(-1, math.inf)}
    campaign = new(StabilitySpec.from_distributions(1, drift, coverage=0.9), budget=9)
    campaign.ask(2)
    campaign.save(path := tmp_path / "c.json")
    document = json.loads(path.read_bytes(), parse_constant=pytest.fail, parse_int=float)
    again = loaded(document, tmp_path)
    assert again.spec == campaign.spec
    pd.testing.assert_frame_equal(again.table, campaign.table, check_dtype=False)


def test_a_stable_distribution_keeps_its_parameterisation():
    given = stats.levy_stable(1.5, 0.5, loc=0.2, scale=0.3)
    given.parameterization = "S0"
    saved = stats.levy_stable(**plain_marginal(checked_marginal(given, "air"))["parameters"])
    assert saved.cdf([-1, 0.2, 1]) == pytest.approx(given.cdf([-1, 0.2, 1]), abs=1e-6)
