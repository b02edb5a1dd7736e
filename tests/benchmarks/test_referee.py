import pytest
import torch

from benchmarks.problems import PROBLEMS
from benchmarks.referee import BRISK, THOROUGH, excess
from botorch_stable import StabilitySpec, test_functions
from tests.models import uniform

X = torch.tensor([[1.0, 2.0], [3.0, -1.0]], dtype=torch.float64)


def planes(X):
    return X @ X.new_tensor([[3.0, 1.0], [4.0, 0.0]])


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        (StabilitySpec(0.2, 0.1), [0.3, 0.3]),
        (StabilitySpec(0.2, 0.1, shape="box"), [0.5, 0.5]),
        (StabilitySpec(0.2, 0.1, shape="box", relative=True), [0.9, 1.1]),
        (StabilitySpec({1: 0.2}, [0.1, 0]), [-0.1, -0.1]),
        (StabilitySpec(None, 0.1, limits={0: (6, 12)}), [-0.5, 1.5]),
        (StabilitySpec(0.6, 0.1, limits={1: (None, 2)}), [-0.1, 1.1]),
    ],
)
def test_the_excess_on_planes(spec, expected):
    assert excess(planes, spec, X).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(("side", "change"), [("up", 0), ("down", 0.01)])
def test_only_the_stated_side_counts(side, change):
    def peak(X):
        return -X.square().sum(-1, keepdim=True)

    found = excess(peak, StabilitySpec(1, 0.1, side=side), 0 * X[:1])
    assert found.item() == pytest.approx(change - 1, abs=1e-6)


@pytest.mark.parametrize(("scan", "error"), [(THOROUGH, 0.002), (BRISK, 0.01)])
@pytest.mark.parametrize(
    ("name", "kind"),
    [("decoy_5d", test_functions.Decoy5D), ("optical_coating", test_functions.OpticalCoating)],
)
def test_it_agrees_with_the_search_of_the_test_functions(name, kind, scan, error):
    problem = PROBLEMS[name]
    points = torch.lerp(*problem.bounds, uniform(4, problem.dim))
    changes = excess(problem.truth, problem.spec, points, scan) + problem.spec.max_change
    assert changes.tolist() == pytest.approx(kind().worst_change(points).tolist(), rel=error)


def test_one_point_must_be_a_row():
    with pytest.raises(ValueError, match="n x d"):
        excess(planes, StabilitySpec(1, 0.1), X[0])
