"""Measurements overrule a model that they contradict, or are too few to support."""

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.transforms import Warp
from gpytorch.kernels import RQKernel, ScaleKernel

from botorch_stable import StabilitySpec, VariationScore, assess, recommend
from botorch_stable.analysis import change_shares
from tests.models import fitted, normal, smooth_fit, uniform, unit_bounds, with_hyperparameters


def spike(height=1.0):
    X = torch.linspace(0, 1, 51, dtype=torch.float64)[:, None]
    Y = 0.3 * (-((X - 0.5) / 0.3).square()).exp() + 0.005 * normal(51, 1)
    Y[25] += height
    return X, Y


@pytest.mark.parametrize("side", ["both", "down"])
def test_measurements_overrule_a_lengthscale_that_is_too_long(side):
    X, Y = spike()
    model, spec = with_hyperparameters(X, Y, 0.5, 0.01), StabilitySpec(0.2, 0.05, side=side)
    assert VariationScore(model, spec)(X[25]) > 0.99
    verdict = assess(model, spec, X[[25, 10]])
    assert verdict.probability[0] < 0.01 < 0.99 < verdict.probability[1]
    assert verdict.overruled.tolist() == [True, False]
    assert verdict.change[0] == pytest.approx(1, abs=0.1)
    assert change_shares(model, spec, X[25]) < 0.5
    assert recommend(model, spec).x != X[25]


def test_measurements_overrule_a_peak_explained_away_as_noise():
    X, Y = spike(0.45)
    model, spec = fitted(X, Y), StabilitySpec(0.3, 0.05)
    assert VariationScore(model, spec)(X[25]) > 0.99
    assert abs(recommend(model, spec).x - 0.5) > 0.05
    assert abs(recommend(model, spec, bounds=unit_bounds(1)).x - 0.5) > 0.05


def test_honest_noise_overrules_nothing():
    X = uniform(150, 1)
    model = fitted(X, X + 0.3 * normal(150, 1))
    points = torch.linspace(0.2, 0.8, 13)[:, None]
    assert (assess(model, StabilitySpec(0.25, 0.05), points).probability > 0.95).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("radius", "counts"), [(0.02, True), (0.0195, True), (0.018, False)])
def test_a_measurement_rounded_just_past_the_boundary_counts(radius, counts, dtype):
    X, Y = spike()
    model = with_hyperparameters(500 + X, Y, 0.5, 0.01).to(dtype)
    verdict = assess(model, StabilitySpec(0.2, radius), 500 + X[24:25].to(dtype))
    assert (verdict.overruled.item(), verdict.probability.item() < 0.01) == (counts, counts)


@pytest.mark.parametrize("weights", [[1.0, 1e-6], [1.0, 1.0], [-2.0, 1.0]])
def test_a_weighted_sum_has_measurements_where_all_its_outputs_do(weights):
    X, Y = spike()
    other = fitted(X[3:].flip(0), X[3:].flip(0) / 10)
    model = ModelListGP(with_hyperparameters(X, Y, 0.5, 0.01), other)
    options = {"posterior_transform": ScalarizedPosteriorTransform(torch.tensor(weights).double())}
    spec = StabilitySpec(0.3, 0.03)
    assert recommend(model, spec, X=X[[10]], **options).confident
    with pytest.warns(UserWarning, match="No point"):
        assert recommend(model, spec, X=X[[24]], **options).probability < 0.01


@pytest.mark.parametrize("noise", [None, 1e-3])
def test_a_task_is_overruled_by_its_own_measurements_only(noise):
    (X, smooth), spiked = spike(0), spike()[1]
    tasks = torch.cat([torch.cat([X, torch.full_like(X, task)], -1) for task in (0, 1)])
    Y = torch.cat([smooth, spiked])
    model = MultiTaskGP(tasks, Y, -1, None if noise is None else torch.full_like(Y, noise))
    spec = StabilitySpec(0.3, 0.03)
    verdicts = [assess(model, spec, X[[24]], output_index=task) for task in (0, 1)]
    assert [verdict.overruled.item() for verdict in verdicts] == [False, True]


@pytest.mark.parametrize("noise", [None, 1e-8, 0.0])
def test_the_noise_floor_hides_no_step_in_a_steep_bowl(noise):
    X = torch.tensor([*range(0, 1001, 25), 496, 497, 503, 504]).double()[:, None] / 1000
    Y = 1e4 * (X - 0.5) ** 2 + (X > 0.502)
    Yvar = None if noise is None else torch.full_like(Y, noise)
    model = smooth_fit(X, Y, Yvar, unit_bounds(1))
    verdict = assess(model, StabilitySpec(0.5, 0.004), [[0.5], [0.497]])
    assert verdict.probability.tolist() == pytest.approx([0, 1], abs=0.01)


@pytest.mark.parametrize("noise", [0.1, 0.4, 0.8])
def test_honest_noise_near_the_floor_overrules_nothing(noise):
    X = torch.cat([uniform(40, 1), 0.496 + 0.008 * uniform(20, 1, seed=1)])
    model = smooth_fit(X, 1e4 * (X - 0.5) ** 2 + noise * normal(60, 1), None, unit_bounds(1))
    assert not assess(model, StabilitySpec(0.5 + noise, 0.004), [[0.5]]).overruled


@pytest.mark.parametrize(("n", "expected"), [(1, 0.5), (2, 0.5), (3, 0.5), (4, 1)])
def test_too_few_points_vouch_for_little_however_often_they_are_repeated(n, expected):
    X = uniform(n, 2).repeat(5, 1)
    verdict = assess(SingleTaskGP(X, 700 + X[:, :1]), StabilitySpec(50, 0.05), X[:1])
    assert (verdict.probability.item(), verdict.overruled.item()) == (expected, n < 4)


def test_a_prior_in_known_units_needs_no_support():
    X = uniform(1, 2)
    model = SingleTaskGP(X, X[:, :1], outcome_transform=None)
    assert assess(model, StabilitySpec(50, 0.05), X).probability.item() == 1


def test_the_general_path_sees_a_spike_among_few_points():
    X, Y = (part[5:46:2] for part in spike(0.6))
    model = fitted(X, Y, covar_module=ScaleKernel(RQKernel()))
    assert assess(model, StabilitySpec(0.2, 0.05), [[0.5]]).probability < 0.01


def test_a_warp_vouches_for_nothing_beyond_its_bounds():
    X = torch.linspace(0, 1, 15, dtype=torch.float64)[:, None]
    model = fitted(X, 5 * X, input_transform=Warp(1, [0], bounds=unit_bounds(1)))
    verdict = assess(model, StabilitySpec(0.4, 0.05, side="up"), [[0.5], [1.0]])
    assert verdict.probability.tolist() == pytest.approx([1, 0.5])
    verdict = assess(model, StabilitySpec(0.2, 0.05), [[1.0], [1.03]])
    assert verdict.probability.tolist() == pytest.approx([0, 0.5], abs=0.01)


def test_tasks_numbered_from_one_give_a_number():
    X, Y = spike(0)
    tasks = torch.cat([torch.cat([X, torch.full_like(X, task)], -1) for task in (1, 2)])
    model = MultiTaskGP(tasks, Y.repeat(2, 1), -1, output_tasks=[2])
    assert 0 <= assess(model, StabilitySpec(0.3, 0.03), X[[24]]).probability <= 1
