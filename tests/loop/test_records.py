"""Ordinary records, as people keep them: labelled, rounded, or pasted twice."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from botorch_stable import StabilitySpec, StableOptimizer, assess, fit_model, recommend, suggest
from botorch_stable.analysis import change_shares
from botorch_stable.gp.copies import pasted
from tests.models import normal, two, uniform, unit_bounds

pytestmark = pytest.mark.quick

BENZYLATION = Path(__file__).parents[3] / "shared" / "data" / "benzylation.csv"
SPEC = StabilitySpec(1.0, [0.1, 2.0])
BOUNDS = pd.DataFrame({"a": [0, 10], "b": [20, 80]})
FRAME = pd.DataFrame(uniform(20, 2).numpy() * [10, 60] + [0, 20], columns=["a", "b"])
FRAME = FRAME.assign(y=FRAME["a"] - FRAME["b"] / 10, z=FRAME["a"] * 0.1)
X, Y = (torch.tensor(FRAME[names].to_numpy()) for names in (["a", "b"], ["y", "z"]))


def test_scipys_pairs_are_pointed_out():
    with pytest.warns(UserWarning, match=r"input 0 in \[0.0, 20.0\].*SciPy") as caught:
        StableOptimizer([(0, 10), (20, 80)], SPEC)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        StableOptimizer([[0, 10], [20, 80]], SPEC)
        StableOptimizer(((0, 0), (20, 80)), SPEC)


@pytest.mark.filterwarnings("ignore:These bounds")
@pytest.mark.parametrize("pairs", [[(0, 1)], [(0, 1)] * 2, [(0, 1)] * 3, [(20, 80), (0, 10)]])
def test_errors_in_bounds_name_the_layout(pairs):
    with pytest.raises(ValueError, match=r"a row of lower bounds.*SciPy"):
        StableOptimizer(pairs, StabilitySpec(1, 0.1))


@pytest.mark.parametrize("bounds", [BOUNDS, BOUNDS.to_numpy()], ids=["bounds", "first told"])
def test_tell_matches_labels(bounds):
    optimizer = StableOptimizer(bounds, SPEC)
    optimizer.tell(FRAME[:5][["a", "b"]], FRAME[:5][["y", "z"]])
    optimizer = pickle.loads(pickle.dumps(optimizer))
    optimizer.tell(FRAME[5:19][["b", "a"]], FRAME[5:19][["z", "y"]][::-1])
    optimizer.tell(FRAME.loc[19, ["b", "a"]], FRAME.loc[19, ["z", "y"]])
    assert optimizer.X.equal(X) and optimizer.Y.equal(Y)
    verdict = assess(optimizer.model, SPEC, FRAME[:2][["b", "a"]], output_index=0)
    torch.testing.assert_close(verdict.value, Y[:2, 0], atol=0.01, rtol=0)


def test_labels_that_do_not_match():
    optimizer = StableOptimizer(BOUNDS, SPEC)
    with pytest.raises(ValueError, match=r"\['b', 'A'\], where \['a', 'b'\]"):
        optimizer.tell(FRAME[["b", "a"]].rename(columns={"a": "A"}), FRAME["y"])
    with pytest.warns(UserWarning, match="read by position"):
        optimizer.tell(FRAME[["a", "b"]].add_prefix("set_"), FRAME["y"])
    with pytest.warns(UserWarning, match="matched to those of X by their index"):
        optimizer.tell(FRAME[["a", "b"]], FRAME["y"].sort_values())
    assert optimizer.X.equal(X) and optimizer.Y.equal(Y[:, :1])  # The second was the first again.


def test_an_extra_labelled_output_is_refused_and_not_dropped():
    optimizer = StableOptimizer(BOUNDS, SPEC)
    optimizer.tell(FRAME[:5][["a", "b"]], FRAME[:5][["y"]])
    with pytest.raises(ValueError, match="Y has 2 outputs"):
        optimizer.tell(FRAME[5:][["a", "b"]], FRAME[5:][["y", "z"]])


def test_a_loop_of_ones_own_matches_labels():
    spec = StabilitySpec(1.0, pd.Series({"b": 2.0, "a": 0.1}))
    assert StableOptimizer(BOUNDS, spec).spec == SPEC
    model = fit_model(FRAME[["b", "a"]], FRAME["y"], spec, bounds=BOUNDS)
    plain = fit_model(X, Y[:, 0], SPEC, bounds=BOUNDS.to_numpy())
    shares = change_shares(model, spec, FRAME.loc[0, ["b", "a"]])
    assert shares.tolist() == pytest.approx([0.1, 0.2], rel=0.1)
    assert recommend(model, spec, X=FRAME[["b", "a"]]).x.equal(recommend(plain, SPEC).x)
    swapped = recommend(plain, spec, X=FRAME[["b", "a"]], bounds=BOUNDS)
    assert swapped.x.equal(recommend(plain, SPEC, bounds=BOUNDS.to_numpy()).x)
    verdicts = assess(plain, spec, FRAME[:2][["a", "b"]]), assess(plain, SPEC, X[:2])
    assert verdicts[0].change.equal(verdicts[1].change)
    assert suggest(model, spec, BOUNDS[["b", "a"]], seed=0).equal(
        suggest(plain, SPEC, BOUNDS.to_numpy(), seed=0)
    )


@pytest.mark.parametrize(
    "again", [range(40), range(39, -1, -1), range(10, 22), [*range(40)] * 2], ids=str
)
def test_pasted_rows_are_no_proof_that_there_is_no_noise(again):
    points, spec = uniform(40, 2), StabilitySpec(0.5, 0.05)
    y, rows = points.sum(-1) + 0.2 * normal(40), [*range(40), *again]
    once, twice = (recommend(fit_model(points[r], y[r], spec), spec) for r in (rows[:40], rows))
    assert once.confident and repr(once) == repr(twice)


def test_a_repeat_is_not_a_copy():
    rows = [*range(20), 3, 4, 5, 3, 11]
    assert not pasted(X[rows], Y[rows]).any()
    assert pasted(X[rows * 2], Y[rows * 2]).sum() == len(rows)


@pytest.mark.skipif(not BENZYLATION.exists(), reason="The laboratory data is not here.")
def test_a_real_table_pasted_twice():
    table = np.loadtxt(BENZYLATION, delimiter=",", skiprows=1)
    bounds = np.stack([table.min(0), table.max(0)])[:, :-1]
    answers = []
    for rows in (table, np.concatenate([table, table])):
        spec = StabilitySpec(0.75, 0.04 * (bounds[1] - bounds[0]))
        optimizer = StableOptimizer(bounds, spec, maximize=False)
        optimizer.tell(rows[:, :-1], rows[:, -1])
        with pytest.warns(UserWarning, match="rests on extrapolation"):
            answers.append(optimizer.recommend())
    assert answers[0].confident and repr(answers[0]) == repr(answers[1])
    assert answers[0].value == pytest.approx(2.38, abs=0.1)


@pytest.mark.parametrize("decimals", [1, 3])
def test_a_new_optimizer_recognises_its_design_when_rounded(decimals):
    first, second = (StableOptimizer(unit_bounds(3), StabilitySpec(1, 0.1), seed=0) for _ in "ab")
    design = first.ask(10)
    second.tell(design[:5].round(decimals=decimals), normal(5))
    assert second.ask(5).equal(design[5:])


def test_a_run_whose_settings_are_rounded_finds_its_optimum(seed=0, told=range(0, 21, 2), steps=6):
    optimizer = StableOptimizer([[0], [20]], StabilitySpec(0.2, 0.8), seed=seed)
    for x in torch.tensor(told).double().view(-1, 1, 1):
        optimizer.tell(x, two(x / 20))
    for _ in range(steps):
        x = optimizer.ask().round()
        optimizer.tell(x, two(x / 20))
        assert not len(optimizer.X_pending)
    best = optimizer.recommend()
    assert (best.x.item(), best.confident) == (15, True)


def test_an_unrelated_point_settles_nothing():
    optimizer = StableOptimizer([[0], [20]], StabilitySpec(0.2, 0.8), seed=0)
    optimizer.tell(optimizer.ask() + 0.4321, 1.0)
    assert len(optimizer.X_pending) == 1
