"""Rows of another fidelity or task inform a model, but do not vouch for the answer."""

from functools import cache

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import MultiTaskGP, SingleTaskMultiFidelityGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_stable import (
    LogEISG,
    StabilitySpec,
    VariationScore,
    assess,
    recommend,
    recommend_front,
    suggest,
)
from botorch_stable.gp.reader import read
from tests.models import normal, unit_bounds

SPEC = StabilitySpec(0.3, [0.05, 0])
ASKS = r"fidelities.*fixed_features=\{1: 1.0\}"


def line(n):
    return torch.linspace(0, 1, n, dtype=torch.float64)[:, None]


def at(x, value):
    return torch.cat([x, torch.full_like(x, value)], -1)


def fit(model):
    torch.manual_seed(0)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 60}})
    return model


X = torch.cat([at(line(11), 0.5), at(line(9), 1)])
Y = 1 - (X[:, :1] - 0.5) ** 2 + 2 * (1 - X[:, 1:])  # The low fidelity reads 1 too high.


@cache
def two_fidelities():
    return fit(SingleTaskMultiFidelityGP(X, Y, data_fidelities=[1]))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"X": X},
        {"bounds": unit_bounds(2)},
        {"bounds": unit_bounds(2), "choices": X},
        {"bounds": unit_bounds(2), "fixed_features_list": [{1: 0.5}, {1: 1.0}]},
    ],
)
def test_an_answer_among_several_fidelities_asks_for_the_target(options):
    with pytest.raises(ValueError, match=ASKS):
        recommend(two_fidelities(), SPEC, **options)


def test_so_do_a_search_a_front_and_a_table_of_one_low_fidelity():
    with pytest.raises(ValueError, match=ASKS):
        suggest(two_fidelities(), SPEC, unit_bounds(2))
    both = SingleTaskMultiFidelityGP(X, torch.cat([Y, -Y], -1), data_fidelities=[1])
    with pytest.raises(ValueError, match=ASKS):
        recommend_front(both, StabilitySpec({0: 0.3}, [0.05, 0]), X=X)
    with pytest.raises(ValueError, match=ASKS):
        recommend(SingleTaskMultiFidelityGP(X[:11], Y[:11], data_fidelities=[1]), SPEC)


@pytest.mark.parametrize(
    "options",
    [
        {"fixed_features": {1: 1.0}},
        {"X": X[11:]},
        {"bounds": unit_bounds(2), "choices": X, "fixed_features_list": [{1: 1.0}]},
        {"bounds": [[0, 1], [1, 1]]},
    ],
)
def test_the_answer_is_at_the_target(options):
    best = recommend(two_fidelities(), SPEC, **options)
    assert best.x.tolist() == [pytest.approx(0.5, abs=0.05), 1]
    assert (best.value, best.confident, best.caveat) == (pytest.approx(1, abs=0.02), True, None)


def test_a_verdict_at_a_low_fidelity_says_so():
    low, high = assess(two_fidelities(), SPEC, [[0.5, 0.5], [0.5, 1]]).caveat
    assert "low fidelity, where input 1 is 0.5" in low and high is None


def test_a_fidelity_cannot_drift():
    with pytest.raises(ValueError, match=r"Inputs \[1\] are the model's fidelities"):
        LogEISG(two_fidelities(), StabilitySpec(0.3, 0.05))


def test_an_acquisition_improves_on_the_highest_fidelity():
    points, model = at(line(6), 1)[:, None], two_fidelities()
    expected = LogEISG(model, SPEC, X_baseline=at(X[:, :1], 1))(points)
    torch.testing.assert_close(LogEISG(model, SPEC)(points), expected)


@pytest.mark.parametrize("linear_truncated", [True, False])
@pytest.mark.parametrize("keywords", [{"data_fidelities": [-1]}, {"iteration_fidelity": 1}])
def test_each_of_botorchs_kernels_shows_its_fidelity_in_the_users_units(keywords, linear_truncated):
    model = SingleTaskMultiFidelityGP(
        100 * X[:11],
        Y[:11],
        linear_truncated=linear_truncated,
        input_transform=Normalize(2, bounds=100 * unit_bounds(2)),
        **keywords,
    )
    assert read(model).output(0).fidelities == ((1, 100),)


def broad(x):
    return (-((x - 0.75) / 0.15).square() / 2).exp()


def peaked(x):
    return broad(x) + 4 * (-((x - 0.25) / 0.04).square() / 2).exp()


def two_tasks(x, y):
    """The other task has more rows and is smooth, so it sets the lengthscale."""
    rows = torch.cat([at(line(40), 0), at(x, 1)])
    return fit(MultiTaskGP(rows, torch.cat([broad(line(40)), y]), -1, output_tasks=[1]))


@pytest.mark.parametrize("coverage", [1.0, 0.9])
def test_a_task_that_is_fitted_badly_is_overruled_by_its_own_rows(coverage):
    x = torch.cat([line(8)[:-2], torch.tensor([[0.21], [0.25], [0.29]])])
    model, spec = two_tasks(x, peaked(x)), StabilitySpec(0.5, 0.05, coverage=coverage)
    points = torch.tensor([[0.256], [0.31]], dtype=torch.float64)  # On the peak, and on its flank.
    assert ((peaked(points + 0.03) - peaked(points)).abs() > 0.5).all()
    assert (VariationScore(model, spec)(points) > 0.8).all()
    verdict = assess(model, spec, points)
    assert verdict.overruled.all() and (verdict.probability <= 0.5).all()


def test_such_a_task_still_has_an_answer_where_it_is_fitted_well():
    model = two_tasks(line(21), peaked(line(21)))
    best = recommend(model, StabilitySpec(0.5, 0.05))
    assert (best.x.item(), best.confident) == (pytest.approx(0.75, abs=0.03), True)


def test_a_task_with_honest_noise_is_not_overruled():
    x = line(15).repeat(2, 1)
    model = two_tasks(x, broad(x) + 0.2 * normal(30, 1))
    assert not assess(model, StabilitySpec(0.3, 0.03), x[[4, 8]]).overruled.any()


def test_a_task_without_rows_is_not_vouched_for():
    rows = torch.cat([at(line(9), 0), at(line(9), 1)])
    model = MultiTaskGP(rows, rows[:, :1], -1, output_tasks=[2], all_tasks=[0, 1, 2])
    verdict = assess(model, StabilitySpec(50, 0.05), [[0.5]])
    assert (
        verdict.probability == 0.5 and "No measurement was made of this task" in verdict.reason[0]
    )
