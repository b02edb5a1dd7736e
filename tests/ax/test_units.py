"""What Ax reports equals what the core computes on the same data, in raw units."""

import math

import pytest
import torch
from ax.adapter.cross_validation import cross_validate
from ax.core.observation import ObservationFeatures

from botorch_stable import UCBSG, LogEISG, StabilitySpec, assess, fit_model, recommend
from botorch_stable.ax import assess_trials, get_best_stable_parameterization
from tests.ax.experiments import (
    attach,
    choice,
    fitted_adapter,
    new_client,
    real,
    sobol,
)

pytestmark = pytest.mark.quick

X = torch.tensor([[300 + 400 * u, 10 ** (2 * v - 3)] for u, v in sobol(12, 2)], dtype=torch.float64)
POINTS = [{"t": t, "rate": rate} for t, rate in X.tolist()]


def metrics(t, rate):
    return {"area": t * rate, "loss": 900 + 5 * math.sin(t / 90) + 4 * (math.log10(rate) + 2) ** 2}


def client_and_model(**strategy):
    """The objective is the second metric, minimised with a weight, beside a fixed parameter."""
    parameters = [choice("gas", ["argon"]), real("t", 300, 700)]
    parameters.append(real("rate", 1e-3, 1e-1, scaling="log"))
    client = new_client(parameters, "-3*loss", **strategy)
    attach(client, lambda gas, **p: metrics(**p), [{"gas": "argon", **p} for p in POINTS])
    Y = X.new_tensor([[metrics(**p)["loss"]] for p in POINTS])
    spec, bounds = StabilitySpec(strategy["max_change"], [8, 0]), [[300, 1e-3], [700, 1e-1]]
    return client, fit_model(X, Y, spec, bounds=bounds, log_dims=[1])


@pytest.mark.parametrize(
    ("rate", "spec"),
    [
        ("30%", StabilitySpec(1.0, [8, 0.3], relative=[False, True])),
        (5e-4, StabilitySpec(0.6, [8, 5e-4], shape="box", side="up")),
        (0, StabilitySpec(0.3, [8, 0])),
    ],
    ids=["percentage", "absolute", "exact"],
)
def test_verdicts_and_scores_are_those_of_the_core(rate, spec):
    client, model = client_and_model(
        max_change=spec.max_change, radius={"rate": rate, "t": 8}, shape=spec.shape, side=spec.side
    )
    table = assess_trials(client).sort_values("probability").iloc[[0, 6, -1]]
    direct = assess(model, spec, X[table.index.tolist()])
    assert direct.probability.min() < 0.2 and direct.probability.max() > 0.9
    assert table["value"].tolist() == pytest.approx(direct.value.tolist(), abs=1e-5)
    assert table["probability"].tolist() == pytest.approx(direct.probability.tolist(), abs=2e-3)
    assert table["change"].tolist() == pytest.approx(direct.change.tolist(), rel=1e-3)

    adapter, new = fitted_adapter(client), X[:6] * X.new_tensor([0.99, 1.1])
    assert adapter.outcomes == ["area", "loss"]
    features = [ObservationFeatures({"t": t, "rate": r}) for t, r in new.tolist()]
    scores = LogEISG(model, spec, maximize=False)(new[:, None])
    assert adapter.evaluate_acquisition_function(features) == pytest.approx(scores.tolist(), 1e-3)


def test_ucbsg_predictions_and_the_recommendation_are_those_of_the_core():
    client, model = client_and_model(max_change=0.3, radius={"t": 8}, acquisition=UCBSG, beta=9)
    spec, x = StabilitySpec(0.3, [8, 0]), X.new_tensor([[430, 0.01]])
    score = fitted_adapter(client).evaluate_acquisition_function(
        [ObservationFeatures({"t": 430.0, "rate": 0.01})]
    )
    assert score == pytest.approx(UCBSG(model, spec, 9, maximize=False)(x).tolist(), abs=1e-4)
    posterior = model.posterior(x)
    predicted = client.predict([{"gas": "argon", "t": 430.0, "rate": 0.01}])[0]["loss"]
    assert predicted == pytest.approx(
        (posterior.mean.item(), posterior.variance.sqrt().item()), abs=1e-4
    )
    best = get_best_stable_parameterization(client)
    direct = recommend(model, spec, maximize=False)
    assert [best.parameters["t"], best.parameters["rate"]] == pytest.approx(direct.x.tolist())
    assert best.value == pytest.approx(direct.value)


def test_a_weighted_sum_is_judged_as_written():
    client = new_client([real("x", 0, 1)], "2*a - b", max_change=1, radius={"x": 0.1})
    attach(client, lambda x: {"a": 3 * x, "b": 10 + x}, [{"x": i / 4} for i in range(5)])
    middle = assess_trials(client).iloc[2]
    assert [middle["value"], middle["change"]] == pytest.approx([-7.5, 0.5], abs=0.02)


@pytest.mark.parametrize("error", [None, 0.05])
def test_cross_validation_keeps_the_fitted_kernel(error):
    client = new_client([real("t", 0, 1)], "y", max_change=1, radius={"t": 0.1})
    points = [{"t": i / 9} for i in range(10)]
    attach(client, lambda t: {"y": (900 + 9 * abs(t - 0.42), error or math.nan)}, points)
    adapter = fitted_adapter(client)
    # Without a selector, Ax uses the closed-form leave-one-out formula on the whole model.
    formula, folds = (cross_validate(adapter, test_selector=s) for s in (None, lambda _: True))
    expected = {result.observed.arm_name: result.predicted for result in formula}
    assert len(folds) == 10
    for result in folds:
        other = expected[result.observed.arm_name]
        assert result.predicted.means == pytest.approx(other.means, abs=1e-4)
        assert result.predicted.covariance == pytest.approx(other.covariance, rel=1e-2)


@pytest.mark.parametrize("scaling", ["linear", "log"])
def test_standard_errors_are_the_noise(scaling):
    def deviation(error):
        parameters = [real("t", 1, 2, scaling=scaling)]
        client = new_client(parameters, "y", max_change=1, radius={"t": 0.1}, n_initial=4)
        attach(client, lambda t: {"y": (900 + 20 * t, error)}, [{"t": 1 + i / 4} for i in range(5)])
        fitted_adapter(client)
        return client.predict([{"t": 1.5}])[0]["y"][1]

    assert deviation(0.0) < 0.02
    assert 2 / math.sqrt(5) <= deviation(2.0) <= 2
