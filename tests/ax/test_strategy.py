import copy
import itertools
import math

import pytest
import torch
from ax import Client, RangeParameterConfig
from ax.analysis.plotly.cross_validation import CrossValidationPlot
from ax.analysis.plotly.objective_p_feasible_frontier import ObjectivePFeasibleFrontierPlot
from ax.analysis.plotly.surface.slice import SlicePlot
from ax.core.analysis_card import ErrorAnalysisCard

from botorch_stable import StabilitySpec, fit_model, suggest
from botorch_stable.ax import get_best_stable_parameterization, stable_generation_strategy
from tests.ax.experiments import (
    TOLERANCE,
    attach,
    choice,
    dips,
    dips_client,
    new_client,
    nodes,
    real,
    sobol,
    step,
)


def hill(x):
    return {"y": math.sin(5 * x)}


def hill_client(**options):
    return new_client([real("x", 0, 1)], "y", max_change=0.2, radius={"x": 0.05}, **options)


def test_the_start_counts_attached_trials_but_not_failures():
    client = attach(hill_client(), hill, [{"x": i / 5} for i in range(6)])
    client.mark_trial_failed(*client.get_next_trials(1))
    client.mark_trial_abandoned(*client.get_next_trials(1))
    for _ in range(3):
        step(client, hill)
    assert nodes(client) == ["Sobol"] * 4 + ["Stable"]


def test_the_start_goes_on_while_results_are_outstanding():
    client = hill_client(n_initial=4)
    trials = client.get_next_trials(4) | client.get_next_trials(1)
    for index in range(2):
        client.complete_trial(index, hill(**trials[index]))
    client.get_next_trials(1)
    assert nodes(client) == ["Sobol"] * 5 + ["Stable"]


def test_the_search_is_suggest_and_leaves_the_random_state():
    points = [{"t": float(t)} for t in range(350, 651, 30)]
    client = attach(new_client([real("t", 350, 650)], "-cost", **TOLERANCE), dips, points)
    state = torch.get_rng_state()
    through_ax = client.get_next_trials(1)[len(points)]["t"]
    assert torch.equal(state, torch.get_rng_state())
    X = torch.tensor([[p["t"]] for p in points], dtype=torch.float64)
    Y, bounds = X.new_tensor([[dips(**p)["cost"]] for p in points]), X[[0, -1]]
    model = fit_model(X, Y, StabilitySpec(0.2, 5.0), bounds=bounds)
    direct = suggest(model, StabilitySpec(0.2, 5.0), bounds, maximize=False, seed=len(X))
    assert through_ax == pytest.approx(direct.item(), abs=1e-6)


@pytest.mark.parametrize("acquisition", ["LogEISG", "UCBSG"])
def test_a_batch_spreads_out(acquisition):
    client = hill_client(n_initial=4, acquisition=acquisition)
    attach(client, hill, [{"x": x} for x in (0.0, 0.15, 0.6, 1.0)])
    batch = [p["x"] for p in client.get_next_trials(3).values()]
    assert min(abs(a - b) for a, b in itertools.combinations(batch, 2)) > 1e-3


@pytest.fixture(scope="module")
def asked():
    client = attach(hill_client(n_initial=4), hill, [{"x": x} for x in (0.0, 0.15, 0.6, 1.0)])
    ((index, first),) = client.get_next_trials(1).items()
    return client, index, first


@pytest.mark.parametrize("fate", ["running", "partial", "abandoned", "failed", "nan"])
def test_no_trial_without_a_result_is_suggested_again(asked, fate):
    client, index, first = copy.deepcopy(asked)
    if fate == "partial":
        client.attach_data(index, {"y": -5.0}, progression=1)
    elif fate == "nan":
        client.complete_trial(index, {"y": math.nan})
    elif fate != "running":
        getattr(client, f"mark_trial_{fate}")(index)
    (second,) = client.get_next_trials(1).values()
    assert abs(first["x"] - second["x"]) > 1e-3


def test_the_search_obeys_parameter_and_outcome_constraints():
    def f(a, b):
        return {"y": a + 2 * b, "load": b}

    parameters, tolerance = [real("a", 0, 10), real("b", 0, 10)], {"radius": {"a": 0.1}}
    client = new_client(parameters, "y", ["load <= 4"], ["a + b <= 9"], max_change=1, **tolerance)
    attach(client, f, [{"a": 9 * u * (1 - v), "b": 9 * u * v} for u, v in sobol(10, 2)])
    (point,) = step(client, f)
    assert point["a"] + point["b"] <= 9 + 1e-6
    assert [point["a"], point["b"]] == pytest.approx([5, 4], abs=0.5)


def test_a_changed_objective_is_followed():
    client = attach(hill_client(n_initial=4), hill, [{"x": i / 6} for i in range(7)])
    assert step(client, hill)[0]["x"] == pytest.approx(0.31, abs=0.05)
    client.configure_optimization("-y")
    assert step(client, hill)[0]["x"] == pytest.approx(0.94, abs=0.05)


def test_every_kind_of_parameter_together():
    def f(x, count, site, size, gas):
        penalty = {"north": 1, "south": 0, "west": 2}[site]
        return {"y": (x - 0.4) ** 2 + (count - 4) ** 2 / 9 + penalty + math.log10(size) / 9}

    sites, sizes = ["north", "south", "west"], [1, 10, 100]
    parameters = [real("x", 0, 1), RangeParameterConfig("count", (1, 7), "int")]
    parameters += [choice("site", sites), choice("size", sizes, True), choice("gas", ["argon"])]
    client = new_client(parameters, "-y", max_change=0.3, radius={"count": 0.5, "x": 0.02})
    points = [
        {"x": x, "count": 1 + int(7 * u), "site": sites[int(3 * v)], "size": sizes[int(3 * w)]}
        for x, u, v, w in sobol(20, 4)
    ]
    attach(client, f, [{**point, "gas": "argon"} for point in points])
    (point,) = step(client, f, fixed_parameters={"size": 10})
    assert nodes(client) == ["Stable"]
    assert (point["site"], point["size"], point["gas"]) == ("south", 10, "argon")
    assert type(point["count"]) is int and abs(point["count"] - 4) <= 1


@pytest.mark.parametrize(
    ("parameter", "radius", "values", "best"),
    [
        (RangeParameterConfig("n", (1, 40), "int"), 1, range(1, 41, 5), 18),
        (RangeParameterConfig("n", (1, 40), "int", scaling="log"), "5%", range(1, 41, 5), 18),
        (RangeParameterConfig("n", (1, 4000), "int"), 100, range(1, 4001, 500), 1800),
        (choice("n", [1, 2, 4, 8, 16, 32, 64, 128], True), 1.5, [1, 2, 4, 8, 32, 64, 128], 16),
    ],
    ids=["few", "log", "many", "choice"],
)
def test_a_discrete_parameter_with_a_tolerance(parameter, radius, values, best):
    client = new_client([parameter], "-y", max_change=0.5, radius={"n": radius}, n_initial=4)
    attach(client, lambda n: {"y": math.log(1 + (n / best - 1) ** 2)}, [{"n": n} for n in values])
    (point,) = client.get_next_trials(1).values()
    assert type(point["n"]) is int and point["n"] == pytest.approx(best, rel=0.12)


def test_a_log_scale_optimum_in_a_low_decade_is_found():
    def f(rate):
        return {"y": -((math.log10(rate) + 5.4) ** 2)}

    parameters = [real("rate", 1e-7, 1, scaling="log")]
    client = new_client(parameters, "y", max_change=0.1, radius={"rate": "10%"})
    step(attach(client, f, [{"rate": 10.0**-k} for k in range(8)]), f)
    best = get_best_stable_parameterization(client)
    assert best.confident and math.log10(best.parameters["rate"]) == pytest.approx(-5.4, abs=0.05)


def test_axs_analyses_use_the_model():
    client = dips_client(**TOLERANCE)
    client.get_next_trials(1)
    analyses = [CrossValidationPlot(["cost"]), SlicePlot("t", "cost")]
    cards = [c for group in client.compute_analyses(analyses, False) for c in group.flatten()]
    assert not any(isinstance(card, ErrorAnalysisCard) for card in cards)
    assert cards[0].df["observed"].corr(cards[0].df["predicted"]) > 0.9


def test_an_analysis_with_its_own_acquisition_runs_beside_an_unfinished_trial():
    client = Client()
    client.configure_experiment([RangeParameterConfig("x", (0.0, 1.0), "float")])
    client.configure_optimization("y", outcome_constraints=["z <= 0.5"])
    client.set_generation_strategy(stable_generation_strategy(0.2, {"x": 0.05}, seed=0))
    for x in torch.linspace(0, 1, 9).tolist():
        client.complete_trial(client.attach_trial({"x": x}), {"y": x, "z": x**2})
    client.get_next_trials(1)
    (group,) = client.compute_analyses(
        [ObjectivePFeasibleFrontierPlot(num_points_to_generate=2)], False
    )
    assert [type(card).__name__ for card in group.flatten()] == ["PlotlyAnalysisCard"]
