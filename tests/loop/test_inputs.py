"""Log, discrete and categorical inputs, and linear constraints on them."""

import pickle

import pytest
import torch

from botorch_stable import StabilitySpec, StableOptimizer

BOUNDS = [[1e-4, 0, 1, 0], [1, 2, 6, 10]]
SPEC = StabilitySpec(0.3, [0.1, 0, 0, 0.2], relative=[True, False, False, False])
INPUTS = {
    "log_dims": [0],
    "cat_dims": {1: [0, 1, 2]},
    "discrete_dims": {2: range(1, 7)},
    "inequality_constraints": [([2, 3], [-1.0, -1.0], -9.0)],
}


def f(X):
    rate, site, count, time = X.unbind(-1)
    return 1.0 * (site == 1) - (rate.log10() + 3) ** 2 / 4 - (count - 3) ** 2 / 4 + time / 5


def test_every_evaluation_obeys_the_space_and_the_optimum_is_found(n_initial=24):
    optimizer = StableOptimizer(BOUNDS, SPEC, seed=0, n_initial=n_initial, **INPUTS)
    optimizer = pickle.loads(pickle.dumps(optimizer))
    best = optimizer.run(f, 28, q=2, progress=False)
    rate, site, count, time = optimizer.X.unbind(-1)
    assert set(site.tolist()) == {0, 1, 2} and set(count.tolist()) <= set(range(1, 7))
    assert (count + time <= 9 + 1e-6).all() and rate.min() >= 1e-4
    assert best.confident and f(best.x) == pytest.approx(2.2, abs=0.06)
    anywhere = optimizer.recommend(observed_only=False).x
    assert anywhere[1:].tolist() == pytest.approx([1, 3, 6], abs=0.01)


def test_whole_numbers_with_a_fixed_sum(n_initial=10, budget=13):
    parts = {"discrete_dims": {0: range(11), 1: range(11)}}
    parts["equality_constraints"] = [([0, 1], [1, 1], 10)]
    optimizer = StableOptimizer(
        [[0, 0, 0], [10, 10, 1]],
        StabilitySpec(1, [0, 0, 0.1]),
        seed=0,
        n_initial=n_initial,
        **parts,
    )
    best = optimizer.run(lambda X: -((X[:, 0] - 7) ** 2) - X[:, 2], budget, progress=False)
    assert optimizer.X[:, :2].sum(-1).tolist() == [10] * budget
    assert best.x[:2].tolist() == [7, 3]


def test_a_small_discrete_space_is_covered_before_it_is_repeated():
    optimizer = StableOptimizer([[0], [2]], StabilitySpec(1, 0.1), discrete_dims={0: [0, 1, 2]})
    X = optimizer.ask(5)[:, 0].tolist()
    assert sorted(X[:3]) == [0, 1, 2] and set(X[3:]) <= {0, 1, 2}


def test_pending_points_in_a_low_decade_are_told_apart():
    spec = StabilitySpec(1, 0.1, relative=True)
    optimizer = StableOptimizer([[1e-9], [1]], spec, seed=0, log_dims=[0])
    X = optimizer.ask(8).sort(0).values
    optimizer.tell([3e-9 * X[2].item() / 1e-9], 0.0)
    assert len(optimizer.X_pending) == 8
    optimizer.tell(1.01 * X[1], 0.0)
    assert torch.equal(optimizer.X_pending.sort(0).values, X[torch.arange(8) != 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_dims": [3]}, "positive bounds"),
        ({"log_dims": [4]}, "no input 4"),
        ({"spec": StabilitySpec(1, [1e-4, 0, 0, 0])}, "radius reaches zero"),
        ({"spec": StabilitySpec(1, 0.1, relative=True)}, r"Inputs \[1\] are categorical"),
        ({"cat_dims": {1: ["gold", "tin"]}}, "cat_dims must be"),
        ({"cat_dims": {2: [1, 2]}}, "Choose one"),
        ({"inequality_constraints": [([2, 3], [1, 1], 17)]}, "No point inside the bounds"),
        ({"equality_constraints": [([1, 2], [1, 1], 2.5)]}, "No point inside the bounds"),
        ({"equality_constraints": [([2, 3], [1], 2)]}, "A linear constraint is"),
    ],
)
def test_a_space_that_makes_no_sense_is_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        StableOptimizer(BOUNDS, **{"spec": SPEC, **INPUTS, **options})


@pytest.mark.parametrize(
    ("x", "message"), [([0, 1, 1, 1], "must be positive"), ([0.1, 1.5, 1, 1], "has the categories")]
)
def test_a_point_that_no_model_could_place_is_not_recorded(x, message):
    optimizer = StableOptimizer(BOUNDS, SPEC, **INPUTS)
    with pytest.raises(ValueError, match=f"{message}.*Nothing was recorded of 4.5"):
        optimizer.tell(x, 4.5)
    assert not len(optimizer.X)
