"""Each private name of Ax that we use still does what we take it to do."""

import copy

import pytest
from ax import Client
from ax.core.arm import Arm
from ax.core.generator_run import GeneratorRun

from botorch_stable.ax import _upstream, stable_generation_strategy
from tests.ax.experiments import TOLERANCE, attach, dips_client, fitted_adapter, new_client, real

pytestmark = pytest.mark.quick


@pytest.fixture(scope="module")
def adapter():
    return fitted_adapter(dips_client("-3*cost", ["wear >= 5"], **TOLERANCE))


def test_a_clients_experiment_and_strategy():
    assert _upstream.experiment_of(Client()) is None
    client, strategy = new_client([real("t", 0, 1)], "y"), stable_generation_strategy(**TOLERANCE)
    assert _upstream.experiment_of(client).name == "experiment"
    assert _upstream.strategy_of(client) is None
    client.set_generation_strategy(strategy)
    assert _upstream.strategy_of(client) is strategy


def test_the_generators_view_is_in_raw_units(adapter):
    digest, config = _upstream.torch_arguments(adapter, adapter.experiment)
    assert (digest.feature_names, digest.bounds) == (["t"], [(350, 650)])
    assert config.objective_weights.tolist() == [[-3, 0]]
    assert [part.tolist() for part in config.outcome_constraints] == [[[0, -1]], [[-5]]]


def test_every_term_of_a_constraint_is_passed_on():
    client = new_client([real("t", 0, 9)], "y", ["a - 2*b >= 3"], n_initial=2, **TOLERANCE)
    attach(client, lambda t: {"y": t, "a": t, "b": t}, [{"t": 1.0}, {"t": 2.0}])
    adapter = fitted_adapter(client)
    A, b = _upstream.torch_arguments(adapter, adapter.experiment)[1].outcome_constraints
    assert (A.tolist(), b.tolist()) == ([[-1, 2, 0]], [[-3]])


def test_the_surrogate_holds_the_factorys_models(adapter):
    built = []

    def factory(dataset, digest):
        built.append(copy.deepcopy(adapter.fitted.parts[dataset.outcome_names[0]]))
        return built[-1]

    surrogate, generator = _upstream.FactorySurrogate(factory), adapter.generator
    surrogate.fit(generator.surrogate.training_data, generator.search_space_digest)
    assert len(built) == 2 and list(surrogate.model.models) == built


def test_the_best_arm_is_recorded():
    run, best = GeneratorRun([Arm({"t": 1.0})]), (Arm({"t": 2.0}), None)
    _upstream.record_best(run, best)
    assert run.best_arm_predictions == best


def test_the_terms_of_each_objective():
    client = new_client([real("t", 0, 1)], "a - 2*b, -c")
    objective = _upstream.experiment_of(client).optimization_config.objective
    assert _upstream.objective_terms(objective) == [{"a": 1, "b": -2}, {"c": -1}]


def test_a_refit_reads_the_goal_and_the_span_of_the_trials_anew():
    client = new_client([real("t", 0, 1)], "a", max_change={"a": 1}, radius={"t": 0.1}, n_initial=2)
    attach(client, lambda t: {"a": t, "b": -t}, [{"t": 0.0}, {"t": 1.0}])
    adapter = fitted_adapter(client)
    attach(client, lambda t: {"a": t, "b": -t}, [{"t": 2.0}])
    client.configure_optimization("a, b")
    assert fitted_adapter(client) is adapter and adapter.is_moo_problem
    assert adapter.training_in_design == [True] * 3
    client.mark_trial_failed(client.attach_trial({"t": 0.5}))
    assert [*fitted_adapter(client).botorch_model.models] == [*adapter.fitted.model.models]
