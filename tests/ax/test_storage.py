"""The files in saved/ were written once, from the functions in experiments.py that end in _to_save.

Never write them again.
"""

import copy
import dataclasses
import itertools
import json
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from ax import Client, StorageConfig
from ax.storage.json_store.encoder import object_to_json
from ax.storage.json_store.registry import CORE_ENCODER_REGISTRY
from ax.storage.sqa_store.db import create_all_tables, get_engine, init_engine_and_session_factory
from scipy import stats

from botorch_stable import StabilitySpec
from botorch_stable.ax import (
    assess_trials,
    get_best_stable_parameterization,
    stable_generation_strategy,
)
from botorch_stable.ax._upstream import strategy_of
from botorch_stable.ax.strategy import BotorchStableDone, settings_of
from tests import fresh
from tests.ax.experiments import (
    ADDED_SETTINGS,
    SAVED_SETTINGS,
    attach,
    bowl,
    client_to_save,
    new_client,
    nodes,
    on_machines,
    real,
    step,
    worn,
)

SAVED = Path(__file__).parent / "saved"

RESUME = """
from ax import Client, StorageConfig
import botorch_stable.ax

clients = [Client.load_from_json_file(path)]
clients.append(Client.load_from_database("experiment", StorageConfig(url=url)))
result = [
    [botorch_stable.ax.assess_trials(client)["change"].tolist(), client.get_next_trials(1)[7]]
    for client in clients
]
"""


def connect(path):
    """Ax keeps one connection for the whole process, so replace it."""
    init_engine_and_session_factory(url=f"sqlite:///{path}", force_init=True)
    return StorageConfig(url=f"sqlite:///{path}")


def load_saved(suffix, folder, edit=lambda text: text, version=1):
    text, path = edit((SAVED / f"format_{version}.{suffix}").read_text()), folder / "saved"
    if suffix == "json":
        path.write_text(text)
        return Client.load_from_json_file(str(path))
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(text)
    return Client.load_from_database("experiment", connect(path))


@pytest.fixture(scope="module")
def unsaved():
    return client_to_save()


def test_a_new_process_continues_as_the_old_one_would(unsaved, tmp_path):
    storage, path = connect(tmp_path / "ax.db"), str(tmp_path / "ax.json")
    create_all_tables(get_engine())
    client = client_to_save(storage)
    client.save_to_json_file(path)
    from_json, from_sql = fresh.run(RESUME, path=path, url=storage.url)

    changes = assess_trials(client)["change"].tolist()
    following = copy.deepcopy(unsaved).get_next_trials(1)[7]
    for resumed_changes, resumed_trial in (from_json, from_sql):
        assert resumed_changes == pytest.approx(changes, rel=1e-3)
        assert resumed_trial == pytest.approx(following, rel=1e-3)


@pytest.mark.quick
@pytest.mark.parametrize("suffix", ["json", "sql"])
def test_format_1_opens_and_continues(suffix, tmp_path):
    client = load_saved(suffix, tmp_path)
    settings = dataclasses.asdict(settings_of(strategy_of(client)))
    assert {name: settings[name] for name in SAVED_SETTINGS} == SAVED_SETTINGS
    step(client, bowl)
    assert nodes(client) == ["Sobol", "Stable", "Stable"]
    client.save_to_json_file(path := str(tmp_path / "again.json"))
    assert len(assess_trials(Client.load_from_json_file(path))) == 8


@pytest.mark.quick
@pytest.mark.parametrize("suffix", ["json", "sql"])
def test_format_2_opens_and_continues(suffix, tmp_path):
    client = load_saved(suffix, tmp_path, version=2)
    settings = dataclasses.asdict(settings_of(strategy_of(client)))
    assert {name: settings[name] for name in ADDED_SETTINGS} == ADDED_SETTINGS
    assert settings["stop_within"] is None
    step(client, worn)
    assert nodes(client) == ["Sobol"] * 5 + ["Stable"] * 2


@pytest.mark.quick
@pytest.mark.parametrize("suffix", ["json", "sql"])
def test_format_3_opens_and_continues(suffix, tmp_path):
    client = load_saved(suffix, tmp_path, version=3)
    strategy = strategy_of(client)
    assert settings_of(strategy).stop_within == "1%"
    assert [type(each) for each in strategy.current_node.transition_criteria] == [BotorchStableDone]
    assert not strategy.optimization_complete
    step(client, bowl)
    assert nodes(client) == ["Sobol", "Stable", "Stable"]


@pytest.mark.quick
@pytest.mark.parametrize("suffix", ["json", "sql"])
def test_format_4_opens_and_continues(suffix, tmp_path):
    client = load_saved(suffix, tmp_path, version=4)
    assert settings_of(strategy_of(client)).spec == (
        StabilitySpec.from_distributions(
            "1%",
            {"flow": stats.norm(0, 0.05), "t": stats.gumbel_r(-2, 4)},
            correlation=[[1, 0.5], [0.5, 1]],
            limits={"wear": (None, 7.0)},
            coverage={"cost": 0.9, "wear": 0.99},
            scatter={"wear": 0.1},
        )
    )
    step(client, worn)
    assert nodes(client) == ["Sobol"] * 5 + ["Stable"] * 2
    if suffix == "json":  # The other file has the same spec and trials.
        assert assess_trials(client)["failing_by_scatter"].between(0, 1).all()


@pytest.mark.quick
@pytest.mark.parametrize("suffix", ["json", "sql"])
def test_format_5_opens_with_its_levels(suffix, tmp_path):
    settings = settings_of(strategy_of(load_saved(suffix, tmp_path, version=5)))
    assert settings.spec.levels == {"machine": ("old", "new"), "lot": {7: 0.25, 9: 0.75}}
    assert settings.nominal == {"machine": "new", "lot": 9}


def test_format_5_continues_to_an_answer_that_holds_on_every_level(
    tmp_path, told=(0.55, 0.75), steps=4
):
    client = load_saved("json", tmp_path, version=5)
    runs = itertools.product(told, ["old", "new"], [7, 9])
    if told:  # The first holds, and the second only on the nominal machine.
        attach(client, on_machines, [{"x": x, "machine": m, "lot": lot} for x, m, lot in runs])
    for _ in range(steps):
        step(client, on_machines)
    best = get_best_stable_parameterization(client)
    assert best.confident and 0.62 < best.parameters["x"] <= 0.671
    assert (best.parameters["machine"], best.parameters["lot"]) == ("new", 9)
    assert assess_trials(client)["worst_level"][best.trial_index]["machine"] == "old"
    for levels, message in [
        ({"machine": ["olde"]}, "levels has 'olde' for 'machine', which is not among the choices"),
        ({"x": [0.5]}, "not among the choices"),
        ({"mashine": ["old"]}, "Did you mean 'machine'"),
        ({"lot": {7: 0.5}}, "sum to 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            assess_trials(client, levels=levels)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"offsets": {"t": stats.poisson(2)}}, "input 't' is discrete"),
        ({"offsets": {"t": stats.norm}}, "input 't' is not frozen"),
        (
            {"offsets": dict.fromkeys("ab", stats.norm()), "correlation": np.ones((2, 2))},
            "definite",
        ),
        ({"radius": {"t": 1}, "correlation": [[1]]}, "joins distributions"),
        ({"radius": {"t": 1}, "scatter": {"y": 1}, "coverage": 1}, "coverage below 1"),
    ],
)
def test_what_could_not_be_saved_or_honoured_is_refused_at_once(keywords, message):
    with pytest.raises(ValueError, match=message):
        stable_generation_strategy(**{"limits": {"y": (0, 1)}, "coverage": 0.9, **keywords})


@pytest.mark.parametrize("suffix", ["json", "sql"])
def test_a_newer_format_is_refused_on_loading(suffix, tmp_path):
    with pytest.raises(ValueError, match=r"newer botorch_stable, in format 99.*Upgrade"):
        load_saved(suffix, tmp_path, lambda text: text.replace('"format": 1', '"format": 99'))


def test_saving_needs_no_encoder_of_ours(unsaved):
    # A RegistryBundle made before our import holds only Ax's encoders.
    axs = {k: v for k, v in CORE_ENCODER_REGISTRY.items() if "botorch_stable" not in k.__module__}
    saved = json.dumps(object_to_json(strategy_of(unsaved), encoder_registry=axs))
    assert '{"__type": "BotorchStableStart"}' in saved


def test_numpy_arguments_survive_saving_during_the_start(tmp_path):
    options = {"radius": {np.str_("x"): np.float32(0.5)}, "n_initial": 2, "seed": np.int64(1)}
    options["budget"] = np.int64(30)
    client = new_client([real("x", 0, 9)], "y", max_change=np.array([2]), **options)
    step(client, lambda x: {"y": x})
    client.save_to_json_file(path := str(tmp_path / "ax.json"))
    client = Client.load_from_json_file(path)
    for _ in range(2):
        step(client, lambda x: {"y": x})
    assert nodes(client) == ["Sobol", "Sobol", "Stable"]
    assert settings_of(strategy_of(client)).spec.radius == {"x": 0.5}
    assert settings_of(strategy_of(client)).budget == 30


def test_a_percentage_for_max_change_survives_saving(tmp_path):
    client = new_client([real("x", 0, 9)], "-y", max_change={"y": "8%"}, radius={"x": 0.5})
    attach(client, lambda x: {"y": 1 + x}, [{"x": float(x)} for x in range(10)])
    client.save_to_json_file(path := str(tmp_path / "ax.json"))
    best = get_best_stable_parameterization(Client.load_from_json_file(path))
    assert best.confident and best.parameters == {"x": 6.0}
