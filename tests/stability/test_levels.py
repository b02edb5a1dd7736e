"""Machines that production does not choose, against nested brute force and closed forms."""

import dataclasses
import functools

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import MixedSingleTaskGP
from scipy import stats

from botorch_stable import (
    DerivativeScore,
    StabilitySpec,
    StableOptimizer,
    VariationScore,
    assess,
    fit_model,
    recommend,
)
from botorch_stable.analysis import (
    chance_of_better,
    change_shares,
    drift_margin,
    price_of_stability,
)
from botorch_stable.plot import plot_ranges, plot_requirements, plot_spread
from tests.brute_force import smooth_draws
from tests.models import fitted, grid, normal, uniform

LISTED, SHARES = {2: [0, 1, 2]}, {2: {0: 0.6, 1: 0.3, 2: 0.1}}
SHIFTS = torch.tensor([0.0, 0.02, 0.1], dtype=torch.float64)
LIMITS = {0: (None, 1.3)}
SKEWED = [stats.gumbel_r(-0.02, 0.03), stats.norm(0, 0.04), None]


def on(X, *levels):
    return torch.cat([torch.cat([X, X[:, :1] * 0 + level], -1) for level in levels])


def plane(X):
    return X[:, :2].sum(-1, keepdim=True) + SHIFTS[X[:, 2:].long()]


@pytest.fixture(scope="module")
def vague():
    """Its levels err together, so that a product over them would be far too low."""
    X = torch.cat([on(uniform(9, 2, seed=level), level) for level in range(3)])
    Y = X[:, :2].sum(-1, keepdim=True) + 0.1 * (4 * X[:, :1]).sin() + 0.05 * normal(27, 1, seed=1)
    return fitted(X, Y + 0.015 * X[:, 2:], train_Yvar=0 * Y + 0.05**2)


def exact(X, spec):
    return fit_model(X, plane(X), spec, cat_dims=LISTED)


@pytest.fixture(scope="module")
def known():
    X = on(torch.cartesian_prod(*[grid(5)[:, 0]] * 2), 0, 1, 2)
    return exact(X, StabilitySpec(0.2, [0.05, 0.05, 0], limits=LIMITS))


@functools.lru_cache(maxsize=5)
def drawn(model, x, is_skewed):
    """Return draws at the point, and at each offset on each level."""
    x = torch.tensor(x, dtype=torch.float64)
    if is_skewed:
        Z = stats.qmc.MultivariateNormalQMC([0, 0], seed=0).random(512)
        columns = [each.ppf(stats.norm.cdf(z)) for each, z in zip(SKEWED, Z.T, strict=False)]
        offsets = torch.stack([*map(torch.tensor, columns)], -1)
    else:
        offsets = 0.05 * (2 * torch.cartesian_prod(*[grid(11)[:, 0]] * 2) - 1)
    points = torch.cat([x[None], on(x[:2] + offsets, 0, 1, 2)])
    return smooth_draws(model, points, 4000).float().tensor_split([1], -1)


def brute_force(model, x, spec):
    level, F = drawn(model, tuple(x.tolist()), bool(spec.distributions))
    chance = torch.special.ndtr((1.3 - F) / spec.scatter[0]) if spec.scatter else F <= 1.3
    if spec.max_change:
        room = 0.16 * level.abs() if spec.max_change == "16%" else spec.max_change
        chance = chance * ((F - level).abs() <= room)
    passing = chance.unflatten(-1, (3, -1)).sum(-1).double() / (F.shape[-1] / 3)
    shares = passing @ x.new_tensor([0.6, 0.3, 0.1]) if spec.levels == SHARES else passing.amin(-1)
    needed = spec.coverage[0] if isinstance(spec.coverage, dict) else spec.coverage
    return float((shares >= needed - 1e-9).double().mean())


def skewed(max_change=None, **keywords):
    keywords = {"limits": LIMITS, "coverage": 0.9, **keywords}
    return StabilitySpec.from_distributions(max_change, SKEWED, **keywords)


@pytest.mark.parametrize(
    "spec",
    [
        StabilitySpec(None, 0.05, shape="box", limits=LIMITS, levels=LISTED),
        StabilitySpec(0.145, 0.05, shape="box", levels=LISTED, limits=LIMITS),
        skewed(levels=LISTED),
        skewed(levels=SHARES),
        skewed("16%", levels=SHARES, scatter={0: 0.04}, coverage={0: 0.85}),
    ],
)
def test_assess_agrees_with_nested_brute_force(vague, spec):
    X = on(torch.linspace(0.5, 0.58, 5).double()[:, None].expand(-1, 2), 0)
    expected = X.new_tensor([brute_force(vague, x, spec) for x in X])
    assert ((expected > 0.15) & (expected < 0.85)).any()
    torch.testing.assert_close(assess(vague, spec, X).probability, expected, atol=0.04, rtol=0)
    torch.testing.assert_close(VariationScore(vague, spec)(X), expected, atol=0.3, rtol=0)


def test_the_share_is_the_mixture_or_else_the_worst_level(known):
    passing = torch.special.ndtr((0.15 - SHIFTS) / (0.05 * 2**0.5))
    x = torch.tensor([[0.575, 0.575, 0.0]])
    for levels, expected in (
        (SHARES, passing @ passing.new_tensor([0.6, 0.3, 0.1])),
        (
            LISTED,
            passing.min(),
        ),
    ):
        spec = StabilitySpec(None, 0.05, shape="normal", limits=LIMITS, coverage=0.9, levels=levels)
        found = assess(known, spec, x)
        assert found.coverage.item() == pytest.approx(expected.item(), abs=0.004)
        assert found.probability.item() == (expected > 0.9) and found.worst_level == ({2: 2},)
        assert found.value.item() == pytest.approx(1.15, abs=1e-3)
    assert "It is worst where input 2 is 2." in found.reason[0]


@pytest.mark.parametrize(
    ("coverage", "failing", "holds"), [(1, 0, 1), (1, 1, 0), (0.9, 8, 1), (0.9, 12, 0)]
)
def test_a_log_counts_a_rare_level_by_its_share(known, coverage, failing, holds):
    """Some of 15 records fail on level 2 alone, which has 15% of the parts."""
    log = torch.zeros(15, 3).double()
    log[:, 1], log[:failing, 0] = 0.001, 0.06
    spec = StabilitySpec.from_offsets(
        None, log, limits=LIMITS, coverage=coverage, levels={2: {0: 0.85, 2: 0.15}}
    )
    found = assess(known, spec, torch.tensor([[0.58, 0.58, 0.0]]))
    assert found.probability.round() == holds


def test_shares_and_a_list_combine():
    X = torch.cartesian_prod(grid(7)[:, 0], *[torch.arange(2.0).double()] * 2)
    levels = {1: [0, 1], 2: {0: 0.8, 1: 0.2}}
    spec = StabilitySpec(None, 0.1, shape="normal", limits={0: (None, 1)}, coverage=0.9)
    spec = dataclasses.replace(spec, levels=levels)
    model = fit_model(X, X @ X.new_tensor([1, 0.1, 0.2]), spec, cat_dims={1: [0, 1], 2: [0, 1]})
    found = assess(model, spec, torch.tensor([[0.7, 0, 0]]))
    assert found.coverage.item() == pytest.approx(0.8 * stats.norm.cdf(2) + 0.1, abs=0.005)
    assert found.worst_level == ({1: 1, 2: 1},)


@pytest.mark.parametrize("shape", ["ball", "box"])
def test_a_change_is_from_the_nominal_level(known, shape):
    own = 0.1 if shape == "box" else 0.05 * 2**0.5
    spec = StabilitySpec(own + 0.09, 0.05, shape=shape, levels=LISTED)
    X = on(torch.tensor([[0.5, 0.5]]).double(), 0, 1, 2)
    found = assess(known, spec, X)
    assert found.change.tolist() == pytest.approx([own + 0.1, own + 0.08, own + 0.1], abs=3e-3)
    assert found.probability.round().tolist() == [0, 1, 0]
    assert VariationScore(known, spec)(X).round().tolist() == [0, 1, 0]
    assert found.worst_level == ({2: 2}, {2: 2}, {2: 0})


def test_many_levels_in_many_inputs_find_the_one_that_fails():
    X = torch.cat([on(uniform(14, 4, seed=level), level) for level in range(6)])
    y = X[:, :4].sum(-1, keepdim=True) + 0.03 * X[:, 4:]
    model, x = fitted(X, y, train_Yvar=0 * y + 1e-6), torch.tensor([[0.5] * 4 + [0.0]])
    for limit, holds in (0.33, 0), (0.37, 1):
        spec = StabilitySpec(limit, 0.05, shape="box", levels={4: range(6)})
        found = assess(model, spec, x)
        assert found.probability.round() == holds == VariationScore(model, spec)(x).round()
        assert found.change.item() == pytest.approx(0.35, abs=0.01)


@pytest.mark.parametrize(("coverage", "far"), [(1, 12), (0.9, 0)])
def test_a_level_that_was_never_run_nearby_leaves_the_point_unconfident(coverage, far):
    X = torch.cat([on(uniform(30, 2), 0, 2), on(0.45 * uniform(12, 2)[:far] + 0.55, 1)])
    spec = StabilitySpec(None, 0.02, limits=LIMITS, coverage=coverage, levels=SHARES)
    model, x = exact(X, spec), torch.tensor([[0.2, 0.2, 0.0]])
    found = assess(model, spec, x)
    assert found.probability <= 0.5 and "where input 2 is 1" in found.reason[0]
    assert assess(model, dataclasses.replace(spec, levels={2: [0, 2]}), x).probability > 0.95


def test_a_measured_breach_on_another_level_overrules_the_model():
    X = torch.cat([on(uniform(20, 2), 0, 1, 2), torch.tensor([[0.31, 0.3, 1.0]])])
    Y = plane(X)
    Y[-1] += 1
    model = MixedSingleTaskGP(X, Y, [2], train_Yvar=0 * Y + 1e-4).eval()
    for name, parameter in model.named_parameters():  # Too stiff to follow that row.
        if "lengthscale" in name:
            parameter.data.fill_(30.0)
    spec = StabilitySpec(None, 0.05, limits=LIMITS, levels=LISTED)
    found = assess(model, spec, torch.tensor([[0.3, 0.3, 0.0]]))
    assert found.overruled and found.probability < 0.01 and found.worst_level == ({2: 1},)


@pytest.mark.parametrize("coverage", [1, 0.95])
@pytest.mark.parametrize("beyond", [5.0, torch.nan])
def test_a_cliff_or_failures_on_another_level_count(coverage, beyond):
    X = on(grid(25), 0, 1)
    y = X[:, 0].masked_fill((X[:, 1] == 1) & (X[:, 0] > 0.6), beyond)
    spec = StabilitySpec(None, 0.05, limits=LIMITS, coverage=coverage, levels={1: [0, 1]})
    model = fit_model(X, y, spec, cat_dims={1: [0, 1]})
    probability = assess(model, spec, on(grid(11)[[3, 6, 8]], 0)).probability
    assert probability[0] > 0.95 and probability[1:].max() < 0.3


def test_the_chance_of_a_better_point_knows_of_the_levels(known):
    spec = StabilitySpec(None, 0.05, shape="box", limits=LIMITS, levels=LISTED)
    bounds, x = torch.tensor([[0.0, 0, 0], [1, 1, 0]]), torch.tensor([0.5, 0.5, 0.0])
    chances = [chance_of_better(known, spec, bounds, by=by, x=x) for by in (0.05, 0.15)]
    assert chances == pytest.approx([1, 0], abs=0.05)


def test_analyses_and_plots_honour_the_levels(known):
    spec = StabilitySpec(None, 0.05, shape="box", limits=LIMITS, levels=LISTED)
    x = torch.tensor([0.5, 0.5, 0.0])
    assert drift_margin(known, spec, x) == pytest.approx(2, rel=0.05)
    assert change_shares(known, spec, x).tolist() == pytest.approx([1 / 6, 1 / 6, 1 / 3], abs=0.01)
    bounds = torch.tensor([[0.0, 0, 0], [1, 1, 0]])
    price = price_of_stability(known, spec, vary="radius", factors=[2], bounds=bounds)
    assert price.value.tolist() == pytest.approx([1.0], abs=0.02)
    bar = plot_ranges(known, spec, x)[0].patches[0]
    assert (bar.get_x(), bar.get_width()) == pytest.approx((0.9, 0.3), abs=0.005)
    random = StabilitySpec(None, 0.15, shape="normal", limits=LIMITS, coverage=0.9, levels=SHARES)
    assert plot_spread(known, random, x)[0].texts[0].get_text().startswith("90.")
    best = recommend(known, random, X=x[None])
    assert plot_requirements(known, random, bounds, best=best, inputs=[0]).get_xlabel() == "x[0]"


def test_a_search_runs_every_level_and_holds_on_the_worst(
    exact_inputs=False, n_initial=11, budget=16
):
    optimizer = StableOptimizer(
        [[0, 0], [1, 0]],
        StabilitySpec(None, 0.02, limits={0: (None, 0.8)}, levels={1: [0, 1, 2]}),
        cat_dims={1: [0, 1, 2]},
        probe_bounds=[[0, 0], [1, 2]],
        exact_inputs=exact_inputs,
        n_initial=n_initial,
        seed=0,
    )
    best = optimizer.run(lambda X: X[:, 0] + SHIFTS[X[:, 1].long()], budget, progress=False)
    assert best.confident and best.x[1] == 0 and 0.64 < best.x[0] <= 0.68
    assert ((optimizer.X[:, 1] == 2) & ((optimizer.X[:, 0] - best.x[0]).abs() < 0.05)).any()


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ({2: {0: 0.6, 1: 0.3}}, "input 2 are .0.6, 0.3., but must be fractions that sum to 1"),
        ({2: {0: 60, 1: 40}}, "sum to 1"),
        ({2: {0: 1.5, 1: -0.5}}, "sum to 1"),
        ({2: []}, "List its values"),
        ({2: [0, 0]}, "each once"),
        ({2: "ab"}, "List its values"),
        ({2: [0, float("nan")]}, "List its values"),
        ([0, 1], "must map each input"),
        ({1: range(5), 2: range(5)}, "25 combinations, but the limit is 24"),
        ({2: [0, 3]}, r"levels has 3 for input 2, whose values are \[0.0, 1.0, 2.0\]"),
        ({2: ["a"]}, "whose values are numbers"),
        ({3: [0]}, "numbered from 0 to 2"),
        ({0: [0, 1]}, r"Inputs \[0\] are categorical"),
    ],
)
def test_bad_levels_are_refused(known, levels, message):
    with pytest.raises(ValueError, match=message):
        recommend(known, StabilitySpec(0.1, [0.05, 0.05, 0], levels=levels))


def test_levels_that_cannot_be_run_or_honoured_are_refused(vague):
    spec = StabilitySpec(0.1, 0.05, levels=LISTED)
    with pytest.raises(ValueError, match=r"levels of inputs \[2\]. Give their values"):
        StableOptimizer([[0, 0, 0], [1, 1, 2]], spec)
    with pytest.raises(ValueError, match="levels has 2 for input 2"):
        StableOptimizer([[0, 0, 0], [1, 1, 1]], spec, cat_dims=LISTED)
    with pytest.raises(UnsupportedError, match="cannot honour levels"):
        DerivativeScore(vague, spec)
