"""Fixed environments, rounded ranges, and spaces or objectives that change during a run."""

import math

import pytest
from ax.api.configs import DerivedParameterConfig
from ax.core.metric import Metric
from ax.core.observation import ObservationFeatures
from ax.core.parameter import ParameterType, RangeParameter
from ax.core.parameter_constraint import ParameterConstraint

from botorch_stable.ax import (
    assess_trials,
    get_best_stable_parameterization,
    get_stable_pareto_frontier,
)
from botorch_stable.ax._upstream import experiment_of
from tests.ax.experiments import attach, choice, fitted_adapter, new_client, real, sobol, step

LINE = [{"x": i / 10} for i in range(11)]


def drying(heat, humidity, **_):
    return {"y": -((heat - humidity / 100) ** 2)}


def dryer(parameters=None, derived=lambda **_: {}):
    parameters = parameters or [real("heat", 0, 1), real("humidity", 20, 60)]
    options = {"radius": {"heat": 0.02, "humidity": 5}, "environment": {"humidity": 40}}
    client = new_client(parameters, "y", max_change=0.1, n_initial=6, **options)
    points = [{"heat": h, "humidity": u} for h in (0.0, 0.3, 0.6) for u in (20.0, 30.0, 60.0)]
    return attach(client, drying, [{**point, **derived(**point)} for point in points])


@pytest.mark.parametrize(
    "parameters",
    [None, [real("heat", 0, 1, step_size=0.1), real("humidity", 20, 60, step_size=5.0)]],
    ids=["continuous", "discrete"],
)
def test_the_days_environment_can_be_fixed(parameters):
    client = dryer(parameters)
    trials = step(client, drying, 2, fixed_parameters={"humidity": 55.0})
    assert [trial["humidity"] for trial in trials] == [55, 55]
    assert trials[0]["heat"] == pytest.approx(0.4, abs=0.07)  # The best at the nominal humidity.
    assert abs(trials[0]["heat"] - trials[1]["heat"]) > 1e-4
    assert get_best_stable_parameterization(client).parameters["humidity"] == 40


def test_a_fixed_environment_obeys_the_parameter_constraints():
    client = dryer()
    constraint = ParameterConstraint("100*heat + humidity <= 85")
    experiment_of(client).search_space.set_parameter_constraints([constraint])
    (trial,) = client.get_next_trials(1, {"humidity": 55.0}).values()
    assert trial["humidity"] == 55 and 0.2 < trial["heat"] <= 0.3


@pytest.mark.parametrize(
    ("fixed", "message"),
    [({"humidity": 70.0}, "'humidity' at 70.0, outside"), ({"humid": 50.0}, "Did you mean")],
)
def test_a_bad_fixed_parameter_is_named(fixed, message):
    with pytest.raises(ValueError, match=message):
        dryer().get_next_trials(1, fixed)


def test_a_derived_parameter_follows_the_nominal_environment():
    total = DerivedParameterConfig("total", "heat + humidity", "float")
    parameters = [real("heat", 0, 1), real("humidity", 20, 60), total]
    client = dryer(parameters, derived=lambda heat, humidity: {"total": heat + humidity})
    (trial,) = step(client, drying, fixed_parameters={"humidity": 55.0})
    assert trial["total"] == pytest.approx(55 + trial["heat"])
    best = get_best_stable_parameterization(client).parameters
    assert best["total"] == pytest.approx(40 + best["heat"])
    with pytest.raises(ValueError, match="'total' is derived"):
        client.get_next_trials(1, {"total": 50.0})


def rounded(parameters, digits, linear=None, **strategy):
    client = new_client(parameters, "y", None, linear, n_initial=4, **strategy)
    for parameter in experiment_of(client).search_space.parameters.values():
        parameter.set_digits(digits)
    return client


@pytest.mark.parametrize(("scaling", "radius"), [("linear", {"x": 0.5}), ("log", {"t": 0.5})])
def test_the_search_knows_the_rounding(scaling, radius):
    parameters = [real("x", 1, 20, scaling=scaling), real("t", 0, 1)]
    client = rounded(parameters, 0, max_change=50.0, radius=radius)
    points = [{"x": x, "t": t} for x in (1.0, 4.0, 12.0, 16.0, 20.0) for t in (0.0, 1.0)]
    attach(client, lambda x, t: {"y": t - (x - 8.3) ** 2}, points)
    ((index, failed),) = client.get_next_trials(1).items()
    client.mark_trial_failed(index)
    trials = [failed, *client.get_next_trials(2).values()]
    assert len({tuple(trial.values()) for trial in trials}) == 3


@pytest.mark.parametrize("digits", [3, 7])
def test_a_fine_rounding_keeps_to_the_constraints(digits):
    parameters, linear = [real("a", 0, 1), real("b", 0, 1)], ["3*a + 7*b <= 4.00371234"]
    client = rounded(parameters, digits, linear, max_change=1.0, radius={"a": 0.01})
    points = [{"a": round(u, 3), "b": round(v * (4 - 3 * u) / 7, 3)} for u, v in sobol(10, 2)]
    attach(client, lambda a, b: {"y": a * b}, points)
    (trial,) = client.get_next_trials(1).values()
    assert 3.98 < 3 * trial["a"] + 7 * trial["b"] <= 4.00371234


def test_rows_are_those_of_axs_transforms():
    parameters = [real("x", 0.1, 1, scaling="log"), real("rate", 0.1, 9, scaling="log")]
    parameters += [real("share", 0.1, 0.9), choice("size", [1, 10, 100], True)]
    parameters += [choice("site", ["west", "north", "east"]), choice("lid", [True, False])]
    client = new_client(parameters, "y", max_change=1, radius={"x": "1%"}, n_initial=4)
    experiment_of(client).search_space["share"].set_logit_scale(True)
    points = step(client, lambda x, **_: {"y": x}, 4)
    adapter = fitted_adapter(client)
    theirs = adapter.transform_observation_features([*map(ObservationFeatures, points)])
    assert adapter.parameters == adapter.fitted.columns.names
    assert theirs.equal(adapter.fitted.record.X)


def plane(points):
    parameters = [real("x", 0, 1), real("b", 0, 1)]
    client = new_client(parameters, "y", max_change=0.2, radius={"x": 0.02}, n_initial=4)
    return attach(client, lambda x, b: {"y": b - (x - 0.5) ** 2}, points)


@pytest.mark.parametrize("value", [0.5, 0.3], ids=["tried", "between trials"])
def test_the_answer_has_the_value_of_a_disabled_parameter(value):
    client = plane([{"x": i / 4, "b": j / 2} for i in range(5) for j in range(3)])
    fitted_adapter(client)
    experiment_of(client).disable_parameters_in_search_space({"b": value})
    best = get_best_stable_parameterization(client)
    assert best.confident and best.parameters == {"x": 0.5, "b": value}
    assert best.value == pytest.approx(value, abs=0.01)
    assert [trial["b"] for trial in client.get_next_trials(1).values()] == [value]


def test_no_answer_is_moved_along_a_parameter_that_never_varied():
    client = plane([{**point, "b": 0.0} for point in LINE])
    experiment_of(client).disable_parameters_in_search_space({"b": 1.0})
    with pytest.raises(ValueError, match="values of any disabled parameters"):
        get_best_stable_parameterization(client)


def test_earlier_trials_have_the_backfill_value_of_an_added_parameter():
    client = new_client([real("x", 0, 1)], "y", max_change=0.2, radius={"x": 0.02})
    attach(client, lambda x: {"y": -((x - 0.5) ** 2)}, LINE)
    client.mark_trial_failed(client.attach_trial({"x": 0.95}))
    fitted_adapter(client)
    added = RangeParameter("b", ParameterType.FLOAT, 0, 1, backfill_value=0.25)
    experiment_of(client).add_parameters_to_search_space([added])
    assert get_best_stable_parameterization(client).parameters == {"x": 0.5, "b": 0.25}
    assert set(assess_trials(client)["b"]) == {0.25}
    assert set(*client.get_next_trials(1).values()) == {"x", "b"}
    assert fitted_adapter(client).fitted.record.X_failed.tolist() == [[0.95, 0.25]]


def three(x):
    return {"a": x, "b": 2 * x, "c": 4 - 4 * x}


@pytest.mark.parametrize(
    ("objective", "outcomes", "front"),
    [
        ("a + b, c", ["c >= 2.2"], [0, 0.1, 0.2, 0.3, 0.4]),
        ("-c, a - b", ["c <= 1"], [0.8, 0.9, 1]),
        ("a - b, c", None, [0]),
    ],
)
def test_a_sum_is_one_objective_of_a_front(objective, outcomes, front):
    options = {"max_change": {"c": 1.0}, "radius": {"x": 0.02}}
    client = attach(new_client([real("x", 0, 1)], objective, outcomes, **options), three, LINE)
    if objective.startswith("-c"):
        experiment_of(client).update_metric(Metric("c", signature_override="third"))
    members = get_stable_pareto_frontier(client)
    assert sorted(member.parameters["x"] for member in members) == front
    assert members[0].values == pytest.approx(three(**members[0].parameters), abs=0.01)


def stepped(x):
    """The step in b is small beside its range, so only a fit under its tolerance looks for it."""
    return {"a": -x, "b": 100 * x + 2 * (x > 0.61), "c": math.nan if x > 0.9 else x}


@pytest.mark.parametrize(
    ("before", "after", "outcomes", "max_change"),
    [("a", "b", ["c <= 2"], 1), ("a", "a, b", None, {"a": 1})],
)
def test_a_new_goal_is_fitted_as_if_it_were_the_first(before, after, outcomes, max_change):
    def judged(client):
        goal = fitted_adapter(client).goal()
        X = goal.output.train_X
        return [len(goal.each), len(goal.X_failed), *goal.score(X).tolist()]

    def started(*goal):
        client = new_client([real("x", 0, 1)], *goal, radius={"x": 0.005}, max_change=max_change)
        return attach(client, stepped, [{"x": i / 40} for i in range(41)])

    client = started(before)
    fitted_adapter(client)
    client.configure_optimization(after, outcomes)
    assert judged(client) == pytest.approx(judged(started(after, outcomes)), abs=1e-6)


def test_a_front_can_become_one_objective():
    options = {"max_change": {"c": 1.0}, "radius": {"x": 0.02}}
    client = attach(new_client([real("x", 0, 1)], "a, c", **options), three, LINE)
    fitted_adapter(client)
    client.configure_optimization("c")
    (index,) = client.get_next_trials(1)
    arm, _ = experiment_of(client).trials[index].generator_run.best_arm_predictions
    assert arm.parameters == {"x": 0}


def test_a_goal_without_results_or_without_a_fit_is_refused():
    client = new_client([real("x", 0, 1)], "a", max_change=1, radius={"x": 0.02})
    adapter = fitted_adapter(attach(client, three, LINE))
    client.configure_optimization("b")
    with pytest.raises(ValueError, match="fitted for another objective"):
        adapter.gen(1)
    client.configure_optimization("d")
    with pytest.raises(ValueError, match="No completed trial has a value of 'd'"):
        client.get_next_trials(1)
