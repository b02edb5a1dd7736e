"""The pickles here were written once, from the functions named _to_save. Never write them again."""

import dataclasses
import pickle
from pathlib import Path

import pandas as pd
import pytest
import torch
from scipy import stats

from botorch_stable import StabilitySpec, StableOptimizer
from botorch_stable.loop.optimizer import study_of
from tests.fresh import run

pytestmark = pytest.mark.quick

HERE = Path(__file__).parent


def coater(X):
    dose, passes, resin, humidity = X.unbind(-1)
    return torch.stack([dose.log10() + resin, passes + humidity / 100], -1)


def to_save():
    """Every setting away from its default, and every kind of row."""
    names = ["dose", "passes", "resin", "humidity"]
    offsets = [[0.1, 0, 0, 5], [-0.05, 0, 0, -8], [0, 0, 0, 2], [0.02, 0, 0, 0]]
    spec = StabilitySpec.from_offsets(
        {0: 0.5}, offsets, relative=[True, False, False, False], limits={1: (1, 4)}, coverage=0.75
    )
    optimizer = StableOptimizer(
        pd.DataFrame([[0.01, 1, 0, 40], [1, 4, 1, 40]], columns=names),
        spec,
        maximize=[True, False],
        seed=5,
        n_initial=9,
        objective=[0, 1],
        constraints={0: (-3, None)},
        log_dims=[0],
        discrete_dims={1: [1, 2, 3, 4]},
        cat_dims={2: [0, 1]},
        inequality_constraints=[([0, 1], [-1, -1], -4.5)],
        exact_inputs=False,
        probe_bounds=[[0.01, 1, 0, 20], [1, 4, 1, 60]],
        ref_point=[-3, 5],
    )
    X = optimizer.ask(12)
    X[0, 3] = X[0, 3].round(decimals=1)
    Y = coater(X[:11])
    Y[1], Y[2, 0] = torch.nan, torch.nan
    with pytest.warns(UserWarning):
        optimizer.tell(
            X[:11], pd.DataFrame(Y, columns=["gloss", "cost"]), 1e-4, on_failure="continue"
        )
    return optimizer


def test_format_1_opens_and_continues():
    def bowl(X):
        return -(X[:, 0] - 0.6).square()

    stored = pickle.loads((HERE / "optimizer_format_1.pickle").read_bytes())
    for optimizer in (stored, pickle.loads(pickle.dumps(stored))):
        assert optimizer.spec == StabilitySpec(0.1, 0.1)
        assert (len(optimizer.X), len(optimizer.X_pending)) == (8, 1)
        torch.testing.assert_close(optimizer.Y[:, 0], bowl(optimizer.X))
    assert stored.run(bowl, 11, progress=False).x.item() == pytest.approx(0.6, abs=0.05)


@pytest.mark.parametrize("version", [2, 7, 8])
def test_each_opens_whole_and_continues(version):
    stored, fresh = (
        pickle.loads((HERE / f"optimizer_format_{version}.pickle").read_bytes()),
        to_save(),
    )
    for name in ("spec", "maximize", "objective", "constraints", "n_initial", "exact_inputs"):
        assert getattr(study_of(stored).problem, name) == getattr(study_of(fresh).problem, name)
    record = study_of(stored).record
    assert [*stored.ref_point] == [-3, 5] and record.output_labels == ("gloss", "cost")
    assert [len(X) for X in (stored.X, stored.X_failed, stored.X_pending)] == [10, 1, 1]
    expected = coater(stored.X)
    expected[1, 0] = torch.nan
    torch.testing.assert_close(stored.Y, expected, equal_nan=True)
    assert (record.results.Yvar[stored.Y.isfinite()] == 1e-4).all()
    dose, passes, resin, humidity = stored.ask()[0].tolist()
    assert passes in (1, 2, 3, 4) and resin in (0, 1) and dose + passes <= 4.5
    assert 20 <= humidity <= 60


def test_format_3_opens_and_is_still_done():
    """It was run on -(x - 0.6)^2 until it was done."""
    stored = pickle.loads((HERE / "optimizer_format_3.pickle").read_bytes())
    assert stored.stop_within == 0.05 and stored.done
    torch.testing.assert_close(stored.Y, -(stored.X - 0.6).square())


def factory_to_save():
    """Every field that format 4 added to a spec."""
    spec = StabilitySpec.from_distributions(
        "5%",
        [stats.lognorm(0.1, -0.1, 0.1), stats.norm(0, 0.02)],
        correlation=[[1, -0.3], [-0.3, 1]],
        limits={1: (None, 1.5)},
        coverage={0: 0.9, 1: 0.99},
        scatter={1: "noise"},
    )
    optimizer = StableOptimizer([[0, 0], [1, 1]], spec, seed=0)
    X = optimizer.ask(10)
    optimizer.tell(X, torch.stack([1 + X.sum(-1), X.square().sum(-1)], -1))
    return optimizer


def test_format_4_opens_and_continues():
    stored = pickle.loads((HERE / "optimizer_format_4.pickle").read_bytes())
    fresh = factory_to_save().spec
    assert stored.spec.radius == pytest.approx(fresh.radius)
    assert stored.spec == dataclasses.replace(fresh, radius=stored.spec.radius)
    assert len(stored.X) == 10 and stored.ask().shape == (1, 2)


def machines_to_save():
    """What format 5 added to a spec."""
    spec = StabilitySpec(0.2, 0.05, coverage=0.9, levels={1: {0: 0.75, 1: 0.25}})
    inputs = {"cat_dims": {1: [0, 1]}, "probe_bounds": [[0, 0], [1, 1]]}
    optimizer = StableOptimizer([[0, 0], [1, 0]], spec, seed=0, **inputs)
    X = optimizer.ask(10)
    optimizer.tell(X, X[:, 0] + X[:, 1] / 10)
    return optimizer


def test_format_5_opens_and_continues():
    stored = pickle.loads((HERE / "optimizer_format_5.pickle").read_bytes())
    assert stored.spec == machines_to_save().spec
    assert len(stored.X) == 10 and stored.ask().shape == (1, 2)


@pytest.mark.parametrize("version", [1, 2])
def test_earlier_formats_never_stop(version):
    stored = pickle.loads((HERE / f"optimizer_format_{version}.pickle").read_bytes())
    assert stored.stop_within is None and not stored.done


def test_the_state_has_not_changed_without_a_new_format():
    """optimizer_format_8.pickle was written from to_save."""

    class AsSaved(pickle.Unpickler):
        def find_class(self, module, name):
            is_ours = name == "StableOptimizer"
            return type("Bare", (), {}) if is_ours else super().find_class(module, name)

    with (HERE / "optimizer_format_8.pickle").open("rb") as file:
        old, new = vars(AsSaved(file).load()), to_save().__getstate__()
    assert old.keys() == new.keys() and old["_problem"].keys() == new["_problem"].keys()
    assert vars(old["_problem"]["spec"]).keys() == vars(new["_problem"]["spec"]).keys()
    assert [*map(set, old["_runs"])] == [*map(set, new["_runs"])]


@pytest.mark.parametrize(("version", "rows"), [(1, 8), (2, 10)])
def test_each_opens_in_a_process_that_has_imported_nothing(version, rows):
    code = "import pickle; result = len(pickle.loads(path.read_bytes()).X)"
    assert run(code, path=HERE / f"optimizer_format_{version}.pickle") == rows
