"""The report says what the campaign found, and keeps the user's text as text."""

import html
import re
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest
from matplotlib import pyplot

from botorch_stable import StabilitySpec, StableCampaign
from botorch_stable.campaign.findings import Findings, chance
from tests.campaign.campaigns import filled, new

FULLERENES = Path(__file__).parents[3] / "shared" / "data" / "fullerenes.csv"
HOSTILE = r'<script>alert("{{ 7 * 7 }}")</script> $\nothing$'


def text_of(report):
    body = report.html[report.html.index("<main>") :]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def line(spec, name="x", **keywords):
    """The output y is the input itself, which is known at every tenth."""
    campaign = StableCampaign({name: (0, 1)}, spec, **{"maximize": "y", **keywords})
    campaign.tell([{name: x / 10, "y": x / 10, "cost": x**2, "note": HOSTILE} for x in range(11)])
    return campaign


def test_a_confident_answer(tmp_path):
    campaign = line(StabilitySpec(radius={HOSTILE: 0.1}, limits={"y": (None, 0.75)}), HOSTILE)
    report, tags = campaign.report(HOSTILE), set()
    text = text_of(report)
    assert f"Set {HOSTILE} = 0.6 Expect y = 0." in text and "The chance is over 99%" in text
    assert re.search(r"y be at most 0.75 0.(7|69)\d* 6\d% over 99\.9%.*measured in run 7", text)
    assert re.search(r"could be (4\d|50)% larger.* 0.6 ±0.1 ±0.1(4\d|5) ", text)
    assert re.search(r"Noise \(95% interval\) Typical miss Variation predicted y 0.0\d+ \(", text)
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.add(tag)
    parser.feed(report.html)
    assert "img" in tags and not tags & {"script", "link", "a"}
    assert {*re.findall(r'src="([^,]*)', report.html)} == {"data:image/png;base64"}
    report.save(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text("utf-8") == report.html
    assert "<" not in report._repr_html_()[1:].removesuffix("</iframe>")
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("runs", [0, 3])
def test_doubt_comes_first_with_what_to_run_next(runs):
    campaign = new()
    if runs:
        campaign.tell(filled(campaign.ask(runs)))
    text = text_of(campaign.report())
    assert text.index("Not confident") < text.index("What to run next") < text.index("The runs")
    assert "Set " not in text and len(campaign.table) == runs
    assert f"{campaign.ask(3)['air'][0]:.5g}" in text


def test_a_yield():
    keywords = {"shape": "normal", "limits": {"y": (None, 0.75)}, "coverage": 0.99}
    spec = StabilitySpec(None, {"x": 0.04}, scatter={"y": 0.03}, **keywords)
    text = text_of(line(spec).report())
    assert "Set x = 0.6 " in text and "at least 99% of production meets" in text
    assert re.search(r"About 99.8\d% of production is expected to pass", text)


@pytest.mark.parametrize(("limit", "start"), [(0.55, "5 settings hold"), (-1, "Not confident")])
def test_a_front(limit, start):
    spec = StabilitySpec(radius={"x": 0.1}, limits={"y": (None, limit)})
    text = text_of(line(spec, minimize="cost").report("Front"))
    assert text.startswith(f"Front {start}") and "The trade-off" in text
    assert ("first tried in runs 1, 2, 3, 4, 5. " in text) == (limit > 0)


def test_a_chance_is_never_rounded_up():
    assert [*map(chance, (0.9499, 0.95, 1, 0))] == ["94%", "95%", "over 99%", "under 1%"]


@pytest.mark.skipif(not FULLERENES.exists(), reason="The laboratory data is not in ../shared/data.")
def test_an_audit_from_the_file_to_the_report(every=6):
    inputs = {"reaction_time": (3, 31), "sultine": (1.5, 6), "temperature": (100, 150)}
    spec = StabilitySpec(0.02, {"reaction_time": 1, "sultine": "5%", "temperature": 2})
    campaign = StableCampaign(inputs, spec, maximize="product")
    campaign.tell(pd.read_csv(FULLERENES)[::every])
    text = text_of(campaign.report())
    assert "Set reaction_time = " in text and f"{246 // every} complete" in text


def test_the_chances_in_a_report_can_be_reconciled():
    assert [chance(p, 1) for p in (0.9931, 0.9862, 0.9995, 0.5)] == [
        "99.3%",
        "98.6%",
        "over 99.9%",
        "50%",
    ]
    campaign = new(StabilitySpec(5, {"air": 3}, limits={"moisture": (2.5, 4.0)}))
    campaign.tell(filled(campaign.ask(20)))
    best = campaign.recommend()
    rows = Findings(campaign.model, campaign._problem, best.x).requirements().rows
    assert [row[0] for row in rows] == ["powder", "moisture", "All"]
    assert rows[-1][-1] == chance(best.probability, 1)
