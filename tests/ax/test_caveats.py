"""What an answer rests on reaches every function that gives one."""

from botorch_stable.ax import (
    assess_trials,
    get_best_stable_parameterization,
    get_stable_pareto_frontier,
)
from tests.ax.experiments import attach, choice, new_client, real


def line(x):
    return {"y": x, "wear": x}


def test_extrapolation_is_named_in_the_answer_the_table_and_the_front():
    client = new_client([real("x", 0, 1)], "y", max_change={"y": 1}, radius={"x": 0.05})
    attach(client, line, [{"x": i / 8} for i in range(9)])
    best = get_best_stable_parameterization(client)
    assert best.parameters == {"x": 1} and "extrapolation" in best.caveat
    table = assess_trials(client)
    assert table["x"][table["caveat"].notna()].tolist() == [0, 1]
    client.configure_optimization("y, -wear", ["y >= -1", "wear <= 2"])
    front = get_stable_pareto_frontier(client)
    assert {each.parameters["x"] for each in front if each.caveat} == {0, 1} and len(front) == 9

    client.configure_optimization("y")
    best = get_best_stable_parameterization(attach(client, line, [{"x": 1.05}]))
    assert best.parameters == {"x": 1} and best.caveat is None


def test_a_region_between_listed_values_is_named():
    values = [*map(float, range(9))]
    client = new_client([choice("x", values, True)], "y", max_change=1, radius={"x": 0.2})
    attach(client, lambda x: {"y": -((x - 4) ** 2)}, [{"x": x} for x in values])
    best = get_best_stable_parameterization(client)
    assert best.confident and "Nothing was measured inside" in best.caveat
