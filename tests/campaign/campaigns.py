"""Campaigns that the tests share."""

import pandas as pd
from scipy import stats

from botorch_stable import StabilitySpec, StableCampaign

INPUTS = {"air": (160, 220), "passes": range(1, 5), "nozzle": ["cone", "fan"]}
SPEC = StabilitySpec(radius={"air": 3}, limits={"moisture": (2.5, 4.0)})


def dryer(settings):
    """The best that holds is a fan, two passes and 173.0, where the powder is 52.7."""
    air, passes = settings["air"], settings["passes"]
    return {
        "powder": 70 - air / 10 - (passes - 2) ** 2 - 2 * (settings["nozzle"] == "cone"),
        "moisture": 4 - (air - 170) / 25,
    }


def new(spec=SPEC, inputs=INPUTS, **keywords):
    return StableCampaign(inputs, spec, **{"maximize": "powder", "seed": 0, **keywords})


def filled(sheet, f=dryer):
    return sheet.assign(**pd.DataFrame([*map(f, sheet.to_dict("records"))], index=sheet.index))


def to_save():
    """Every field of format 1. format_1.json was written once from this: never write it again."""
    spec = StabilitySpec.from_distributions(
        {"gloss": "20%"},
        {"dose": stats.norm(0, 0.02), "humidity": stats.gumbel_r(-1, 2)},
        correlation=[[1, 0.3], [0.3, 1]],
        relative={"dose": True},
        side="down",
        limits={"wear": (None, 9), "cost €": (0, 30)},
        coverage={"gloss": 0.9, "wear": 0.99, "cost €": 0.9},
        scatter={"wear": 0.1},
        levels={"line": {"north": 0.75, "süd": 0.25}},
    )
    campaign = StableCampaign(
        {"dose": (0.1, 10), "coats": [1, 2, 3], "humidity": (20, 80), "line": ["north", "süd"]},
        spec,
        maximize="gloss",
        environment={"humidity": 50},
        log=["dose"],
        constraints=[({"dose": 1, "coats": 1}, "<=", 11)],
        probe_bounds={"dose": (0.09, 11)},
        budget=40,
        stop_within="2%",
        seed=3,
        n_initial=8,
    )
    sheet = filled(campaign.ask(12).round(2), coating)
    sheet.loc[9:, ["gloss", "wear", "cost €"]] = sheet.loc[8, "wear"] = None
    sheet.loc[9, "failed"] = True
    campaign.tell(sheet.assign(operator="night shift", day=pd.Timestamp("2026-03-02")))
    campaign.abandon(12)
    return campaign


def coating(settings):
    dose, coats = settings["dose"], settings["coats"]
    wear = dose + settings["humidity"] / 50 + (settings["line"] == "süd")
    return {"gloss": 5 + dose**0.5 + coats, "wear": wear, "cost €": 1 + dose * coats}
