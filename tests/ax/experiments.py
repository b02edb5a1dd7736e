"""Real clients with attached data, shared by the tests."""

import copy
import functools
import math

import torch
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.core.data import Data
from ax.core.evaluations_to_data import raw_evaluations_to_data
from scipy import stats

from botorch_stable.ax import stable_generation_strategy
from botorch_stable.ax._upstream import experiment_of, strategy_of


def real(name, low, high, **options):
    return RangeParameterConfig(name, (float(low), float(high)), "float", **options)


def choice(name, values, ordered=False):
    return ChoiceParameterConfig(name, values, type(values[0]).__name__, is_ordered=ordered)


def new_client(parameters, objective, outcomes=None, linear=None, storage=None, **strategy):
    client = Client(storage_config=storage, random_seed=0)
    client.configure_experiment(parameters, linear, name="experiment")
    client.configure_optimization(objective, outcomes)
    if strategy:
        client.set_generation_strategy(stable_generation_strategy(**{"seed": 0, **strategy}))
    return client


def attach(client, f, points):
    """Complete a trial at each point. The data go in together, as Ax builds tables at each call."""
    experiment, parts = experiment_of(client), []
    for point in points:
        trial, outcome = experiment.trials[client.attach_trial(point)], f(**point) or {}
        if unknown := [name for name in outcome if name not in experiment.metrics]:
            client.configure_tracking_metrics(unknown)
        signatures = {name: metric.signature for name, metric in experiment.metrics.items()}
        readings = {trial.arm.name: [(math.nan, outcome)]}
        parts.append(raw_evaluations_to_data(readings, signatures, trial.index))
        trial.mark_completed()
    experiment.attach_data(Data.from_multiple_data(parts))
    return client


def step(client, f, count=1, **options):
    trials = client.get_next_trials(count, **options)
    for index, parameters in trials.items():
        client.complete_trial(index, f(**parameters))
    return list(trials.values())


def sobol(count, dim):
    engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=0)
    return engine.draw(count, dtype=torch.float64).tolist()


def fitted_adapter(client):
    return strategy_of(client).fit(experiment_of(client))


def nodes(client):
    """Name the node behind each generated trial."""
    return client.summarize()["generation_node"].dropna().tolist()


def dips(t):
    """Within 5 K, the dip at 400 K changes by 0.47 and the one at 600 K by 0.007."""
    sharp, broad = math.exp(-((t - 400) ** 2) / 200), math.exp(-((t - 600) ** 2) / 3600)
    return {"cost": 900 - 4 * sharp - broad, "wear": t / 100}


TOLERANCE = {"max_change": 0.2, "radius": {"t": 5.0}}


@functools.cache
def _dips_client(objective, outcomes):
    client = new_client([real("t", 350, 650)], objective, [*outcomes] or None)
    return attach(client, dips, [{"t": float(t)} for t in range(350, 651, 10)])


def dips_client(objective="-cost", outcomes=(), **strategy):
    client = copy.deepcopy(_dips_client(objective, tuple(outcomes)))
    if strategy:
        client.set_generation_strategy(stable_generation_strategy(**{"seed": 0, **strategy}))
    return client


# Every setting that is saved, each away from its default.
SAVED_SETTINGS = {
    "max_change": 0.5,
    "radius": {"t": 1.5, "flow": "5%"},
    "shape": "box",
    "side": "up",
    "acquisition": "UCBSG",
    "beta": 2.0,
    "n_initial": 6,
    "seed": 3,
}


def bowl(t, flow):
    return {"cost": 900 + ((t - 500) / 100) ** 2 + (flow - 2) ** 2 / 4}


def client_to_save(storage=None, **added):
    """Five attached trials, one from the Sobol start, and one from the search that still runs."""
    parameters = [real("t", 300, 700), real("flow", 1, 3)]
    client = new_client(parameters, "-cost", storage=storage, **SAVED_SETTINGS, **added)
    points = [(500.0, 2.0), (400.0, 2.0), (600.0, 2.0), (500.0, 1.2), (500.0, 2.8)]
    for t, flow in points:
        client.complete_trial(client.attach_trial({"t": t, "flow": flow}), bowl(t, flow))
    step(client, bowl)
    client.get_next_trials(1)
    return client


# What format 2 added, each away from its default.
ADDED_SETTINGS = {
    "max_change": {"cost": 2.0},
    "budget": 20,
    "exact_inputs": False,
    "limits": {"wear": [None, 7.0]},
    "environment": {"flow": 2.0},
    "coverage": 0.75,
    "offsets": {"t": [1.0, -2.0, 0.5, 0.0], "flow": [0.1, 0.0, -0.1, 0.05]},
}


def worn(t, flow):
    return {**bowl(t, flow), "wear": t / 100}


def stopping_to_save(storage=None):
    """What format 3 added, on the trials of client_to_save."""
    return client_to_save(storage, stop_within="1%")


def factory_to_save(storage=None):
    """What format 4 added. Five trials from the Sobol start, and one from the search."""
    client = new_client(
        [real("t", 300, 700), real("flow", 1, 3)],
        "-cost",
        storage=storage,
        n_initial=5,
        max_change="1%",
        limits={"wear": (None, 7.0)},
        offsets={"flow": stats.norm(0, 0.05), "t": stats.gumbel_r(-2, scale=4)},
        correlation=[[1, 0.5], [0.5, 1]],
        coverage={"cost": 0.9, "wear": 0.99},
        scatter={"wear": 0.1},
    )
    step(client, worn, 5)
    client.get_next_trials(1)
    return client


def front_to_save(storage=None):
    """Five trials from the Sobol start, and one from the search that still runs."""
    parameters = [real("t", 300, 700), real("flow", 1, 3)]
    client = new_client(parameters, "-cost, -wear", storage=storage, n_initial=5, **ADDED_SETTINGS)
    step(client, worn, 5)
    client.get_next_trials(1)
    return client


def on_machines(x, machine, lot):
    return {"y": x + {"old": 0.1, "new": 0.0, "spare": 0.02}[machine] + lot / 1000}


def machines_to_save(storage=None):
    """What format 5 added. Eight trials from the Sobol start, and one from the search."""
    client = new_client(
        [real("x", 0, 1), choice("machine", ["old", "new", "spare"]), choice("lot", [7, 9])],
        "y",
        storage=storage,
        n_initial=8,
        radius={"x": 0.02},
        limits={"y": (None, 0.8)},
        levels={"machine": ["old", "new"], "lot": {7: 0.25, 9: 0.75}},
        environment={"machine": "new"},
    )
    step(client, on_machines, 8)
    client.get_next_trials(1)
    return client
