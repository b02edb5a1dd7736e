"""Several outputs, constraints on them, and evaluations that fail."""

import math
import pickle

import pytest
import torch

from botorch_stable import StabilitySpec, StableOptimizer
from botorch_stable.plot import plot_progress
from tests.models import fitted

SPEC = StabilitySpec(0.1, 0.02)
GRID = torch.linspace(0, 1, 11, dtype=torch.float64).unsqueeze(-1)


def make(**options):
    return StableOptimizer([[0.0], [1.0]], SPEC, **{"seed": 0, **options})


def load_and_cost(X):
    return torch.cat([X, (X - 0.8).square()], -1)


@pytest.mark.parametrize("constraints", [{0: (None, 0.5)}, [lambda Y: Y[..., 0] - 0.5]])
def test_the_objective_is_optimised_up_to_the_constraint(constraints):
    optimizer = make(objective=1, maximize=False, constraints=constraints, n_initial=10)
    best = optimizer.run(load_and_cost, 14, progress=False)
    assert best.confident and 0.48 < best.x.item() <= 0.5
    assert best.value == pytest.approx((best.x.item() - 0.8) ** 2, abs=1e-3)
    assert torch.equal(optimizer.Y, load_and_cost(optimizer.X))
    stable = next(line for line in plot_progress(optimizer).lines if line.get_label() == "Stable")
    assert min(stable.get_ydata()) == pytest.approx(best.value, abs=1e-3)


def test_a_factory_gets_the_complete_rows_and_a_pickle_keeps_everything():
    optimizer = make(
        model_factory=fitted, objective=1, constraints={0: (0.15, None)}, maximize=False
    )
    Y = load_and_cost(GRID)
    Y[3, 0] = Y[5] = math.nan
    with pytest.warns(UserWarning, match="failed"):
        optimizer.tell(GRID, Y, on_failure="continue")
    copy = pickle.loads(pickle.dumps(optimizer))
    assert copy.model.train_targets.shape == (2, 9)
    torch.testing.assert_close(copy.Y, Y[torch.arange(11) != 5], equal_nan=True)
    assert copy.X_failed.tolist() == [[0.5]]
    assert copy.recommend().x.item() == pytest.approx(0.8)


def test_a_width_that_changes_is_refused_and_quoted():
    widths = iter([2, 2, 3])
    optimizer = make()
    with pytest.raises(ValueError, match=r"3 outputs.*have 2.*\[\[7.0, 7.0, 7.0\]\]"):
        optimizer.run(lambda X: torch.full((1, next(widths)), 7.0), 8, on_failure="continue")
    assert (optimizer.Y.shape, len(optimizer.X_failed)) == ((2, 2), 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": 2}, "objective is on output 2"),
        ({"constraints": {5: (0, None)}}, "constraint is on output 5"),
        ({"constraints": [lambda Y: Y[..., 2]]}, "reads an output that Y lacks"),
    ],
)
def test_an_output_out_of_range_costs_one_evaluation_which_is_kept(options, message):
    optimizer = make(**options)
    with pytest.raises(ValueError, match=f"{message}.*Nothing was recorded"):
        optimizer.tell(GRID, load_and_cost(GRID))
    for _ in range(2):
        with pytest.raises(ValueError, match=message):
            optimizer.run(load_and_cost, 8, progress=False)
        assert optimizer.Y.shape == (1, 2)


def test_two_outputs_in_a_tuple_are_named():
    with pytest.raises(ValueError, match="tuple of two"):
        make(constraints={1: (0, 1)}).run(lambda X: (X[:, 0], X[:, 0]), 8, progress=False)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: make(objective=-1), "count from 0"),
        (lambda: make(constraints={"ph": (0, 1)}), "count from 0"),
        (lambda: make(constraints={1: (2, 1)}), "lower < upper"),
        (lambda: make().run(load_and_cost, 8, on_failure="skip"), "on_failure must be"),
        (lambda: make().ask(budget=0), "budget must be"),
    ],
)
def test_bad_input_costs_no_evaluation(use, message):
    with pytest.raises(ValueError, match=message):
        use()


@pytest.mark.parametrize("fault", ["raises", "nan", "one_nan"])
def test_a_run_continues_past_failures_and_counts_them(fault):
    calls = []

    def f(X):
        calls.append(X)
        if X[0, 0] > 0.3:
            return load_and_cost(X)
        if fault == "raises":
            raise OSError("the rig is down")
        return math.nan if fault == "nan" else [X.item(), math.nan]

    optimizer = make(objective=1, maximize=False)
    with pytest.warns(UserWarning, match="The evaluation at") as caught:
        best = optimizer.run(f, 16, progress=False, on_failure="continue")
    assert sum("The evaluation at" in str(warning.message) for warning in caught) == 1
    assert best.confident and best.x.item() == pytest.approx(0.8, abs=0.02)
    optimizer.run(f, 16, progress=False, on_failure="continue")
    assert len(calls) == len(optimizer.X) + len(optimizer.X_failed) == 16
    failures = len(optimizer.X_failed) + optimizer.Y.isnan().sum()
    assert failures == (torch.cat(calls) <= 0.3).sum() > 1


@pytest.mark.filterwarnings("ignore:The evaluation at")
def test_a_run_in_which_everything_fails_ends_and_says_so():
    with pytest.raises(ValueError, match="All 5 evaluations failed"):
        make().run(lambda X: 1 / 0, 5, progress=False, on_failure="continue")
