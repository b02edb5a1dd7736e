"""A spec with levels and no radius: it holds on every level, and the inputs are exact."""

import pickle

import pandas as pd
import pytest
import torch

from botorch_stable import (
    StabilitySpec,
    StableCampaign,
    StableOptimizer,
    assess,
    confirm,
    fit_model,
    recommend,
    suggest,
)
from botorch_stable.analysis import drift_margin, price_of_stability

GAINS = {"A": 1.0, "B": 1.02, "C": 0.96}
COAT, LISTED = {"coat": (40, None)}, {"machine": [*GAINS]}
# The coat reaches 40 at a flow of 100 on A, 96.1 on B and 108.5 on C.
FLOWS = [60, 70, 80, 90, 98, 102, 107, 110, 120, 130, 140]
RUNS = pd.DataFrame(
    {"flow": float(flow), "machine": name, "paint": flow, "coat": 4 * gain * flow**0.5}
    for name, gain in GAINS.items()
    for flow in FLOWS
)
X = torch.cartesian_prod(torch.tensor(FLOWS), torch.arange(3)).double()
NUMBERED = StabilitySpec(limits={1: (40, None)}, levels={1: [0, 1, 2]})


def coater(X):
    gains = X.new_tensor([*GAINS.values()])[X[:, 1].long()]
    return torch.stack([-X[:, 0], 4 * gains * X[:, 0].sqrt()], -1)


def campaign_of(spec, runs=RUNS):
    campaign = StableCampaign({"flow": (60, 140), **LISTED}, spec, minimize="paint", seed=0)
    campaign.tell(runs)
    return campaign


@pytest.mark.parametrize(
    ("options", "flow"),
    [
        ({"levels": LISTED}, 110),
        ({"levels": LISTED, "radius": {}, "shape": "box"}, 110),
        ({"levels": {"machine": {"A": 0.6, "B": 0.35, "C": 0.05}}, "coverage": 0.9}, 102),
    ],
)
def test_a_campaign_finds_the_least_flow_and_is_saved(options, flow, tmp_path):
    campaign_of(StabilitySpec(limits=COAT, **options)).save(tmp_path / "coater.json")
    campaign = StableCampaign.load(tmp_path / "coater.json")
    best = campaign.recommend()
    assert best.confident and best.settings["flow"] == flow


def test_the_report_says_that_the_inputs_are_exact():
    report = campaign_of(StabilitySpec(limits=COAT, levels=LISTED)).report()
    assert "Every input is taken to be exact" in report._repr_html_()


def test_a_level_that_was_not_run_near_the_answer_is_not_vouched_for():
    runs = RUNS[(RUNS["machine"] != "C") | (RUNS["flow"] == 140)]
    campaign = campaign_of(StabilitySpec(limits=COAT, levels=LISTED), runs)
    assert campaign.assess({"flow": 102, "machine": "A"})["probability"][0] < 0.95


def test_the_functions_on_a_model():
    model, nominal = fit_model(X, coater(X), NUMBERED, cat_dims={1: [0, 1, 2]}), X[::3]
    holds = assess(model, NUMBERED, nominal).probability > 0.95
    assert holds.tolist() == [flow > 108.5 for flow in FLOWS]
    # Machine C is 4% below A, which is 1.5 at a flow of 87.9.
    steady = StabilitySpec({1: 1.5}, levels=NUMBERED.levels)
    holds = assess(model, steady, nominal).probability > 0.95
    assert holds.tolist() == [flow < 87.9 for flow in FLOWS]
    assert recommend(model, NUMBERED).x[0] == 110
    bounds = torch.tensor([[60.0, 0], [140, 2]]).double()
    assert suggest(model, NUMBERED, bounds, cat_dims={1: [0, 1, 2]}, seed=0).isfinite().all()
    with pytest.raises(ValueError, match="no drift to grow"):
        drift_margin(model, NUMBERED, nominal[-1])
    with pytest.raises(ValueError, match="no radius to vary"):
        price_of_stability(model, NUMBERED, vary="radius")


def test_an_optimizer_is_pickled_and_goes_on():
    bounds, wider = (torch.tensor([[60.0, 0], [140, top]]).double() for top in (0, 2))
    optimizer = StableOptimizer(
        bounds, NUMBERED, cat_dims={1: [0, 1, 2]}, probe_bounds=wider, seed=0
    )
    optimizer.tell(X, coater(X))
    optimizer = pickle.loads(pickle.dumps(optimizer))
    optimizer.run(coater, len(X) + 4, progress=False)
    best = optimizer.recommend()
    assert best.confident and 108.5 < best.x[0] <= 110


@pytest.mark.parametrize(("flow", "outcome"), [(108.0, "refuted"), (109.0, "confirmed")])
def test_a_confirmation_runs_the_exact_setting_on_each_level(flow, outcome):
    def recording(points):
        seen.update(map(tuple, points.tolist()))
        return coater(points)

    seen, x = set(), X.new_tensor([flow, 0])
    assert confirm(recording, NUMBERED, x, runs=30, progress=False).outcome == outcome
    assert seen == {(flow, level) for level in range(3)}
