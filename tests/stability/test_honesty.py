"""Tables on which one fit is sure and wrong, each with a truth that is known."""

import itertools

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.kernels import RBFKernel

from botorch_stable import (
    StabilitySpec,
    StableOptimizer,
    VariationScore,
    assess,
    fit_model,
    recommend,
    suggest,
)
from botorch_stable.analysis import chance_of_better
from botorch_stable.test_functions import ThreeHills
from tests.models import normal, uniform, unit_bounds

pytestmark = pytest.mark.filterwarnings("ignore:No point is stable")


def sobol(n, d, seed=0):
    return draw_sobol_samples(unit_bounds(d), n, 1, seed=seed).squeeze(-2)


def noisy_factorial(seed):
    """The output is 19 to 21, under a noise of 2."""
    X = torch.tensor([*itertools.product((100, 120, 140), range(3), range(3))]).double()
    return X, 20 + 0.05 * (X[:, 0] - 120) + 2 * normal(27, seed=seed)


AT_LEAST_22 = StabilitySpec(None, [1, 0, 0], limits={0: (22, None)})


@pytest.mark.parametrize("seed", range(4))
def test_the_luckiest_run_of_a_noisy_factorial_is_not_believed(seed):
    X, y = noisy_factorial(seed)
    assert not recommend(fit_model(X, y, AT_LEAST_22), AT_LEAST_22).confident


def test_nor_is_an_unlucky_run_proof_of_a_breach():
    X, y = noisy_factorial(3)
    spec = StabilitySpec(None, [1, 0, 0], limits={0: (18, None)})  # Every setting holds.
    model = fit_model(X, y, spec)
    assert (model.posterior(X).mean[:, 0] - y).abs().max() < 0.1  # One fit takes it all for signal.
    probability = assess(model, spec, X[(y > 17) & (y < 17.8)]).probability
    assert len(probability) and probability.min() > 0.1 and probability.max() <= 0.5


def test_an_outcome_constraint_does_not_believe_it_either():
    X, y = noisy_factorial(3)
    spec = StabilitySpec(100, [1, 0, 0])
    model = fit_model(X, torch.stack([X[:, 1], y], -1), spec)
    first = ScalarizedPosteriorTransform(X.new_tensor([1, 0]))
    options = {"constraints": {1: (22, None)}, "posterior_transform": first}
    assert not recommend(model, spec, **options).confident


@pytest.mark.parametrize("seed", range(4))
def test_pieces_of_one_sample_count_as_one_sample(seed):
    X = sobol(24, 2, seed).repeat_interleave(4, 0)
    y = 14 + 1.2 * normal(24, seed=seed).repeat_interleave(4) + 0.3 * normal(96, seed=seed + 99)
    spec = StabilitySpec(None, 0.01, limits={0: (14.5, None)})
    assert not recommend(fit_model(X, y, spec), spec).confident


@pytest.mark.parametrize("seed", [0, 3, 4])
def test_scatter_is_that_of_the_worst_machine(seed):
    X = torch.cartesian_prod(torch.linspace(90, 120, 16), torch.arange(3.0)).double()
    y = 0.4 * X[:, 0] + X.new_tensor([0.2, 0.2, 1.0])[X[:, 1].long()] * normal(48, seed=seed)
    options = {"limits": {0: (40, None)}, "scatter": {0: "noise"}, "levels": {1: [0, 1, 2]}}
    spec = StabilitySpec(None, [0.2, 0], shape="normal", coverage=0.99, **options)
    model = fit_model(X, y, spec, cat_dims={1: [0, 1, 2]})
    too_low, ample = assess(model, spec, X.new_tensor([[105.7, 0], [114, 0]])).probability
    assert too_low < 0.95 < ample


@pytest.mark.filterwarnings("ignore:.*trend with run order")
def test_a_trend_runs_on_through_blanks():
    X = uniform(60, 1)
    y = X[:, 0] + 0.01 * torch.arange(60)
    Y = torch.stack([X[:, 0], y.where(torch.arange(60) < 35, torch.nan)], -1)
    spec = StabilitySpec(None, 0.005, limits={1: (None, 1)})
    result = assess(fit_model(X, Y, spec), spec, X.new_tensor([[0.3]]), output_index=1)
    assert result.value.item() == pytest.approx(0.89, abs=0.01)


def test_a_trend_counts_each_failure_at_its_own_time():
    X = uniform(40, 1)
    y = X[:, 0] + 0.01 * torch.arange(40)
    optimizer = StableOptimizer(unit_bounds(1), StabilitySpec(0.1, 0.005))
    optimizer.tell(X, y.where((torch.arange(40) - 15).abs() > 3, torch.nan), on_failure="continue")
    assert optimizer.model.posterior(X[:1] * 0).mean.item() == pytest.approx(0.39, abs=0.005)


@pytest.mark.parametrize("logged", [0.5, 0.500001, 0.503])
def test_a_row_that_is_slightly_off_in_an_exact_input_is_near(logged):
    X = torch.cartesian_prod(torch.linspace(0, 1, 11), torch.linspace(0, 1, 5)).double()
    y = torch.cat([10 + 0.2 * X[:, 0], X.new_tensor([5])])
    spec = StabilitySpec(0.5, [0.05, 0])
    model = fit_model(torch.cat([X, X.new_tensor([[0.53, logged]])]), y, spec)
    near, far = assess(model, spec, X.new_tensor([[0.5, 0.5], [0.5, 0.75]])).probability
    assert near <= 0.25 and far > 0.95


def test_the_tips_of_hills_that_pass_for_a_jump_raise_no_verdict():
    X, spec = sobol(30, 2, seed=7004), StabilitySpec(0.1, 0.1)
    y = ThreeHills()(X)
    model = fit_model(X, y, spec, bounds=unit_bounds(2))
    assert model.fit.boundary is not None
    result = assess(model, spec, X[y.topk(12).indices[[5, 7, 10, 11]]])  # None of these holds.
    assert result.probability.max() < 0.9
    assert any("no other run bears that out" in reason for reason in result.reason)


@pytest.mark.parametrize("seed", range(3))
def test_a_looser_spec_never_lowers_a_probability(seed):
    X, x = uniform(25, 2, seed=seed), uniform(1, 2, seed=seed + 9)
    y = (4 * X).sin().sum(-1) + 0.03 * seed * normal(25, seed=seed)
    model = fit_model(X, y, StabilitySpec(0.2, 0.05))
    verdict = assess(model, StabilitySpec(0.2, 0.05), x)
    sizes = (verdict.change * torch.linspace(0.7, 2, 7)).tolist()
    for specs in (
        [StabilitySpec(size, 0.05) for size in sizes],
        [StabilitySpec(None, 0.05, limits={0: (None, verdict.value.item() + s)}) for s in sizes],
    ):
        chances = torch.cat([assess(model, spec, x).probability for spec in specs])
        assert chances.diff().min() >= 0 and chances[0] < chances[-1]


def test_doubt_about_the_noise_is_named_and_a_repeat_settles_it():
    X, y = noisy_factorial(3)
    best, bounds = X[y.argmax()][None], torch.stack(X.aminmax(dim=0))
    model = fit_model(X, y, AT_LEAST_22)
    assert "run this point again" in assess(model, AT_LEAST_22, best).reason[0]
    assert torch.cdist(suggest(model, AT_LEAST_22, bounds, seed=0), X).min() == 0
    model = fit_model(torch.cat([X, best]), torch.cat([y, X.new_tensor([20.5])]), AT_LEAST_22)
    assert "run this point again" not in assess(model, AT_LEAST_22, best).reason[0]


def test_a_search_repeats_a_run_before_it_chases_noise_that_it_takes_for_signal():
    X, y, spec = sobol(30, 2), normal(30, seed=0), StabilitySpec(0.5, 0.1)  # All of it holds.
    model = fit_model(X, y, spec)
    assert (model.posterior(X).mean[:, 0] - y).abs().max() < 0.1
    assert "run this point again" in recommend(model, spec).reason
    assert torch.cdist(suggest(model, spec, unit_bounds(2), seed=0), X).min() < 1e-6


def test_one_repeat_that_agrees_on_a_coarse_gauge_does_not_vouch_for_a_lucky_run():
    X, y = noisy_factorial(3)
    X, y = torch.cat([X, X[:1]]), torch.cat([y, y[:1]]).round()
    assert not recommend(fit_model(X, y, AT_LEAST_22), AT_LEAST_22).confident


def test_many_pieces_of_few_samples_make_no_large_table():
    X = sobol(24, 2).repeat_interleave(70, 0)
    y = 14 + 1.2 * normal(24).repeat_interleave(70) + 0.3 * normal(len(X), seed=99)
    spec = StabilitySpec(None, 0.01, limits={0: (14.5, None)})
    assert assess(fit_model(X, y, spec), spec, X[y.argmax()][None]).probability < 0.9


def test_a_large_table_of_noise_has_no_lucky_run():
    X, y = uniform(510, 6), normal(510)
    spec = StabilitySpec(None, 0.01, limits={0: (1.0, None)})
    assert assess(fit_model(X, y, spec), spec, X[y.argmax()][None]).probability < 0.6


def test_the_chance_of_a_better_point_doubts_the_lucky_run_too():
    X, y = noisy_factorial(3)
    spec, bounds = StabilitySpec(100, [1, 0, 0]), torch.stack(X.aminmax(dim=0))
    model, best = fit_model(X, y, spec), X[y.argmax()]
    assert chance_of_better(model, spec, bounds, by=0.1, x=best, choices=X) > 0.3


@pytest.mark.parametrize("coverage", [1.0, 0.95])
def test_on_a_grid_the_chance_of_a_better_point_is_at_least_that_of_one(coverage):
    levels = torch.linspace(0, 1, 9, dtype=torch.float64)
    grid = torch.cartesian_prod(*[levels] * 4)
    X, (slope, wave) = grid[uniform(len(grid)).argsort()[:48]], normal(2, 4, seed=1)
    Y = torch.stack([X @ slope, (2 * X @ wave).sin() + X @ slope], -1)
    spec = StabilitySpec(None, 0.02, coverage=coverage, limits={1: (None, Y[:, 1].quantile(0.3))})
    model = fit_model(X, Y, spec, bounds=unit_bounds(4))
    likely = grid[VariationScore(model, spec, output_index=0)(grid) > 0.4]
    values, rows = (likely @ slope).topk(2)
    better, answer = likely[rows]
    chance = chance_of_better(
        model,
        spec,
        unit_bounds(4),
        by=values.diff().abs().item() / 2,
        x=answer,
        discrete_dims=dict.fromkeys(range(4), levels.tolist()),
        posterior_transform=ScalarizedPosteriorTransform(X.new_tensor([1, 0])),
    )
    assert chance > assess(model, spec, better[None], output_index=0).probability - 0.15


def test_a_box_with_too_many_corners_to_search_is_judged_cautiously():
    """The corners are two lengthscales away, and half of them are outside the design."""
    X = uniform(30, 11)
    model = SingleTaskGP(X, normal(30, 1), covar_module=RBFKernel(), outcome_transform=None).eval()
    model.covar_module.lengthscale = 0.05 * 11**0.5 / 2
    spec = StabilitySpec(None, 0.05, shape="box", limits={0: (None, 3.5)})
    result = assess(model, spec, torch.full_like(X[:1], 0.5))
    assert result.probability < 0.5 and "too many corners" in result.reason[0]
