import functools
import math

import pytest
from ax import ChoiceParameterConfig
from ax.adapter.registry import Generators
from ax.core.parameter_constraint import ParameterConstraint
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from botorch.exceptions import UnsupportedError

from botorch_stable import UCBSG, LogEISG, StabilitySpec, qLogEHVISG
from botorch_stable.ax import stable_generation_strategy
from botorch_stable.ax._upstream import experiment_of, strategy_of
from tests import fresh
from tests.ax.experiments import TOLERANCE, attach, choice, dips_client, new_client, real

PARAMETERS = [
    real("temperature", 300, 700),
    real("rate", 0.01, 1, scaling="log"),
    choice("site", ["north", "south", "west"]),
    choice("grade", ["low", "middle", "high"], ordered=True),
    choice("machine", [1, 2, 3]),
    choice("lid", [True, False]),
    choice("pressure", [2.0]),
]


@pytest.mark.parametrize(
    "radius", ["5", "%", "five%", "5%%", "-5%", "nan%", "1e999%", "5,5%", -1, math.inf, True, None]
)
def test_a_malformed_radius_is_refused_at_once(radius):
    with pytest.raises(ValueError, match="radius of 'flow'"):
        stable_generation_strategy(1.0, {"temperature": 1.0, "flow": radius})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": 1.5}, "by name"),
        ({"radius": {}}, "by name"),
        ({"radius": {0: 1.5}}, "parameter names"),
        ({"radius": {"t": "0%"}}, "zero for every input"),
        ({"max_change": 0}, "max_change"),
        ({"shape": "cube"}, "shape"),
        ({"acquisition": functools.partial(UCBSG, beta=1)}, "can be saved"),
        ({"beta": 2}, "belongs to UCBSG"),
        ({"acquisition": UCBSG, "beta": -1}, "beta must"),
        ({"n_initial": 0}, "n_initial"),
        ({"budget": 2.5}, "budget"),
        ({"seed": 0.5}, "seed"),
    ],
)
def test_a_bad_option_is_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        stable_generation_strategy(**{**TOLERANCE, **options})


def assert_refused(client, message):
    with pytest.raises(ValueError, match=message):
        client.get_next_trials(1)
    assert not experiment_of(client).trials


@pytest.mark.parametrize(
    ("radius", "message"),
    [
        ({"Temp": 1}, "'Temp'.*Did you mean 'temperature'"),
        ({"site": 1}, "'site' is categorical"),
        ({"grade": 1}, "'grade' is categorical"),
        ({"machine": "5%"}, "'machine' is categorical"),
        ({"lid": 1}, "'lid' is categorical"),
        ({"pressure": 0.1}, "'pressure' is fixed"),
        ({"rate": 0.01}, "'rate' is on a log scale"),
        ({"rate": "100%"}, "'rate' is on a log scale"),
    ],
)
@pytest.mark.filterwarnings("ignore:A relative radius is a fraction")  # One of them is 100%.
def test_a_tolerance_that_does_not_fit_costs_no_trial(radius, message):
    assert_refused(new_client(PARAMETERS, "y", max_change=1, radius=radius), message)


def test_several_objectives_cost_no_trial():
    client = new_client([real("t", 0, 1)], "yield_, -cost", **TOLERANCE)
    assert_refused(client, "several objectives.*cost")


def test_a_relative_constraint_on_a_sum_costs_no_trial():
    client = new_client([real("t", 0, 1)], "y", **TOLERANCE)
    client.attach_baseline({"t": 0.5})
    client.configure_optimization("y", ["a + b <= 1.1 * baseline"])
    with pytest.raises(ValueError, match="absolute bound"):
        client.get_next_trials(1)


def test_dependent_parameters_cost_no_trial():
    switch = ChoiceParameterConfig(
        "heat", [True, False], "bool", dependent_parameters={True: ["t"]}
    )
    assert_refused(new_client([switch, real("t", 0, 1)], "y", **TOLERANCE), "'heat' has dependent")


def test_a_second_objective_is_refused_during_the_search():
    client = dips_client(**TOLERANCE)
    client.get_next_trials(1)
    client.configure_optimization("-cost, -wear")
    with pytest.raises(ValueError, match="several objectives"):
        client.get_next_trials(1)


def mixture(earlier=(), **drift):
    parameters = [real("t", 300, 700), *(real(name, 0, 1) for name in "ab")]
    client = new_client(parameters, "y", max_change=1, n_initial=4, **drift)
    if earlier:
        attach(client, lambda t, a, b: {"y": a}, earlier)
    total = ParameterConstraint(equality="a + b == 1")
    experiment_of(client).search_space.add_parameter_constraints([total])
    return client


def test_a_drift_that_breaks_an_equality_costs_no_trial():
    assert_refused(mixture(radius={"a": 0.02}), r"\['a', 'b'\] must add up to a total")


@pytest.mark.parametrize(
    "drift", [{"radius": {"t": 5}}, {"offsets": {"a": [0.02, -0.01], "b": [-0.02, 0.01]}}]
)
def test_a_drift_that_keeps_an_equality_runs(drift):
    [trial] = mixture(**drift).get_next_trials(1).values()
    assert trial["a"] + trial["b"] == pytest.approx(1)


def test_an_earlier_result_off_the_equality_lifts_the_refusal():
    client = mixture([{"t": 400.0, "a": 0.52, "b": 0.5}], radius={"a": 0.02})
    assert len(client.get_next_trials(1)) == 1


def test_an_equality_that_is_added_during_the_search_is_refused():
    parameters = [real("a", 0, 1), real("b", 0, 1)]
    client = new_client(parameters, "y", max_change=1, radius={"a": 0.02}, n_initial=3)
    attach(client, lambda a, b: {"y": a}, [{"a": a, "b": 1 - a} for a in (0.25, 0.5, 0.75)])
    client.get_next_trials(1)
    total = ParameterConstraint(equality="a + b == 1")
    experiment_of(client).search_space.add_parameter_constraints([total])
    with pytest.raises(ValueError, match="must add up to a total"):
        client.get_next_trials(1)


@pytest.mark.parametrize(
    ("kind", "objective"), [(LogEISG, "-cost"), (UCBSG, "-cost"), (qLogEHVISG, "-cost, -wear")]
)
def test_axs_modular_generator_is_refused_with_the_way_that_works(kind, objective):
    client, options = dips_client(objective), {"stability": StabilitySpec({0: 0.2}, 5.0)}
    keywords = {"botorch_acqf_class": kind, "botorch_acqf_options": options}
    node = GenerationNode("modular", [GeneratorSpec(Generators.BOTORCH_MODULAR, keywords)])
    client.set_generation_strategy(GenerationStrategy(nodes=[node]))
    with pytest.raises(UnsupportedError, match="stable_generation_strategy"):
        client.get_next_trials(1)
    assert "StandardizeY" in strategy_of(client).adapter.transforms


def test_a_surrogate_is_refused_with_the_way_that_works():
    with pytest.raises(TypeError, match=r"takes no surrogate_spec.*suggest.*attach_trial"):
        stable_generation_strategy(**TOLERANCE, surrogate_spec=SurrogateSpec())
    with pytest.raises(TypeError, match="no keyword 'sead'"):
        stable_generation_strategy(**TOLERANCE, sead=0)
    client = new_client([real("t", 0, 9)], "y", **TOLERANCE)
    [spec] = strategy_of(client).nodes_by_name["Stable"].generator_specs
    spec.generator_kwargs["surrogate_spec"] = SurrogateSpec()
    with pytest.raises(TypeError, match="takes no surrogate_spec"):
        client.get_next_trials(1)


def test_without_ax_the_core_imports_and_the_extra_is_named():
    fresh.run("import botorch_stable", without=["ax"])
    with pytest.raises(ImportError, match=r'pip install "\.\[ax\]"'):
        fresh.run("import botorch_stable.ax", without=["ax"])
