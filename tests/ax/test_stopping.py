import pytest
from ax import Client
from ax.analysis.plotly.cross_validation import CrossValidationPlot
from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner
from ax.core.analysis_card import ErrorAnalysisCard
from ax.core.trial_status import TrialStatus
from ax.exceptions.core import OptimizationComplete

from botorch_stable.ax import get_best_stable_parameterization, stable_generation_strategy
from botorch_stable.ax._upstream import strategy_of
from tests.ax.experiments import attach, new_client, real, step


def bowl(t):
    return {"cost": 900 + ((t - 500) / 100) ** 2, "wear": t / 100}


def stopping_client(objective="-cost", max_change=0.2):
    options = {"max_change": max_change, "radius": {"t": 10.0}, "stop_within": 0.05}
    return new_client([real("t", 300, 700)], objective, **options)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A hand-written loop that asks the strategy whether to go on."""
    client = stopping_client()
    for _ in range(30):
        if not strategy_of(client).optimization_complete:
            step(client, bowl)
    client.save_to_json_file(path := str(tmp_path_factory.mktemp("done") / "ax.json"))
    return path


def test_a_loop_can_ask_and_a_loaded_client_agrees(saved):
    client = Client.load_from_json_file(saved)
    count, best = len(client.summarize()), get_best_stable_parameterization(client)
    assert count < 22 and best.confident and abs(best.parameters["t"] - 500) < 22
    assert best.ended.startswith(f"Done after {count} evaluations")
    assert get_best_stable_parameterization(client, max_change=0.3).ended is None
    assert strategy_of(client).optimization_complete
    with pytest.raises(OptimizationComplete):
        client.get_next_trials(1)


def test_a_loaded_client_that_is_done_can_be_analysed_and_stays_done(saved):
    client = Client.load_from_json_file(saved)
    [group] = client.compute_analyses([CrossValidationPlot(["cost"])], display=False)
    assert not any(isinstance(card, ErrorAnalysisCard) for card in group.flatten())
    with pytest.raises(OptimizationComplete):
        client.get_next_trials(1)


@pytest.mark.parametrize("change", ["result", "objective", "constraint"])
def test_a_change_that_disturbs_the_answer_undoes_it(saved, change):
    client = Client.load_from_json_file(saved)
    assert strategy_of(client).optimization_complete
    if change == "result":
        attach(client, lambda t: {"cost": 890.0}, [{"t": 690.0}])
    elif change == "objective":
        client.configure_optimization("cost")
    else:
        client.configure_optimization("-cost", ["wear <= 4.55"])
    assert not strategy_of(client).optimization_complete
    assert len(client.get_next_trials(1)) == 1


class Runner(IRunner):
    def run_trial(self, trial_index, parameterization):
        return bowl(**parameterization)

    def poll_trial(self, trial_index, trial_metadata):
        return TrialStatus.COMPLETED


class Metric(IMetric):
    def fetch(self, trial_index, trial_metadata):
        return 0, trial_metadata[self.name]


def test_run_trials_ends_by_itself(monkeypatch):
    monkeypatch.setattr("ax.orchestration.orchestrator.sleep", lambda seconds: None)
    client = stopping_client()
    client.configure_runner(Runner())
    client.configure_metrics([Metric("cost")])
    client.run_trials(30, parallelism=2, initial_seconds_between_polls=0)
    assert len(client.summarize()) < 25
    assert get_best_stable_parameterization(client).ended is not None


def test_a_front_and_a_bad_value_are_refused():
    with pytest.raises(ValueError, match="stop_within needs one objective"):
        stopping_client("-cost, -wear", {"cost": 1.0}).get_next_trials(1)
    with pytest.raises(ValueError, match="Give a positive, finite number"):
        stable_generation_strategy(1.0, {"t": 1.0}, stop_within=0)
