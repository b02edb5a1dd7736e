"""Distributions, a coverage by output and scatter, against nested brute force and closed forms."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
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
from botorch_stable.analysis import change_shares, drift_margin, price_of_stability
from botorch_stable.plot import plot_ranges, plot_requirements, plot_spread
from tests.brute_force import smooth_draws
from tests.models import fitted, grid, normal, uniform, unit_bounds

from_distributions = StabilitySpec.from_distributions
SKEWED = [stats.gumbel_r(-0.02, 0.03), stats.lognorm(0.4, -0.08, 0.08)]
CENTRED = [stats.norm(0, 0.04), stats.norm(0, 0.04)]
CORRELATED = [[1, 0.6], [0.6, 1]]
LIMITS = {0: (None, 1.3), 1: (0.3, 1.25)}
LOG = 0.05 * uniform(200, 2).square()


def outputs(X):
    return torch.stack([X.sum(-1) + 0.1 * (4 * X[:, 0]).sin(), X[:, 0] + X[:, 1].square()], -1)


@pytest.fixture(scope="module")
def vague():
    X = uniform(14, 2)
    Y = outputs(X) + 0.04 * normal(14, 2, seed=1)
    return ModelListGP(*(fitted(X, y[:, None], train_Yvar=0 * y[:, None] + 0.04**2) for y in Y.T))


@pytest.fixture(scope="module")
def plane():
    """x + y, known all but exactly."""
    X = torch.cartesian_prod(*[4 * grid(5)[:, 0] - 1.5] * 2)
    return fit_model(X, X.sum(-1, keepdim=True), StabilitySpec(None, 0.1, limits={0: (None, 1)}))


def passing(model, x, offsets, spec):
    """Return each output's chance to pass, in each of 1,000 draws and at each offset."""
    found = []
    for index, part in enumerate(model.models):
        draws = smooth_draws(part, torch.cat([x[None], x + offsets]), 1000, seed=index)
        level, F = draws.tensor_split([1], -1)
        (low, high), deviation = LIMITS[index], (spec.scatter or {}).get(index, 1e-12)
        below = 0 if low is None else torch.special.ndtr((low - F) / deviation)
        chance = torch.special.ndtr((high - F) / deviation) - below
        if index == 0 and spec.max_change:
            chance = chance * ((F - level).abs() <= 0.18 * level.abs())
        found.append(chance)
    return found


def brute_force(model, x, spec, marginals):
    """Return the probability that the true share reaches the coverage, and the expected shares."""
    if marginals is None:
        offsets = LOG
    else:
        Z = stats.qmc.MultivariateNormalQMC([0, 0], spec.correlation, seed=0).random(1024)
        columns = [each.ppf(stats.norm.cdf(z)) for each, z in zip(marginals, Z.T, strict=True)]
        offsets = torch.tensor(np.stack(columns, -1))
    first, second = passing(model, x, offsets, spec)
    if isinstance(spec.coverage, dict):
        holds = (first.mean(-1) >= spec.coverage[0]) & (second.mean(-1) >= spec.coverage[1])
    else:
        holds = (first * second).mean(-1) >= spec.coverage
    return float(holds.double().mean()), float(second.mean())


EACH, SCATTER = {"coverage": {0: 0.9, 1: 0.8}}, {"scatter": {0: 0.05, 1: 0.08}}


@pytest.mark.parametrize(
    ("marginals", "max_change", "options"),
    [
        pytest.param(SKEWED, None, {"correlation": CORRELATED}, id="distributions"),
        pytest.param(CENTRED, None, EACH, id="by output"),
        pytest.param(CENTRED, None, SCATTER, id="scatter"),
        pytest.param(None, None, SCATTER, id="scatter with a log"),
        pytest.param(SKEWED, "18%", {"correlation": CORRELATED, **EACH, **SCATTER}, id="all"),
    ],
)
def test_assess_agrees_with_nested_brute_force(vague, marginals, max_change, options):
    options = {"limits": LIMITS, "coverage": 0.9, **options}
    if marginals is None:
        spec = StabilitySpec.from_offsets(max_change, LOG, **options)
    else:
        spec = from_distributions(max_change, marginals, **options)
    X = torch.tensor([[0.54, 0.54], [0.56, 0.56], [0.31, 0.31]], dtype=torch.float64)
    expected, shares = torch.tensor([brute_force(vague, x, spec, marginals) for x in X]).T
    found = assess(vague, spec, X)
    assert ((expected > 0.1) & (expected < 0.9)).any()
    assert (found.probability - expected).abs().max() < 0.04
    assert (found.requirements["limits on output 1"].coverage - shares).abs().max() < 0.01
    assert (VariationScore(vague, spec)(X) - expected).abs().max() < 0.15


def test_a_normal_given_as_a_distribution_agrees_with_the_shape(vague):
    options, X = {"limits": LIMITS, "coverage": 0.95}, uniform(4, 2) / 10 + 0.5
    first = StabilitySpec(None, 0.04, shape="normal", **options)
    second = from_distributions(None, CENTRED, **options)
    assert second.radius == pytest.approx((0.04, 0.04))
    found, expected = (assess(vague, spec, X) for spec in (second, first))
    torch.testing.assert_close(found.probability, expected.probability, atol=0.01, rtol=0)
    torch.testing.assert_close(found.coverage, expected.coverage, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("case", "failing"), [(0, 1e-6), (1, 1e-2), (2, 1e-6)])
def test_a_rare_failure_has_its_closed_form(plane, case, failing):
    options = {"limits": {0: (None, 1)}, "coverage": 1 - failing}
    load, z = stats.gumbel_r(-0.02, 0.03), stats.norm.isf(failing)
    together = [[1, -0.5], [-0.5, 1]]
    spec, margin = [
        (from_distributions(None, [load, None], **options), load.isf(failing)),
        (from_distributions(None, CENTRED, correlation=together, **options), 0.04 * z),
        (from_distributions(None, [CENTRED[0], None], scatter={0: 0.03}, **options), 0.05 * z),
    ][case]
    found = assess(plane, spec, torch.tensor([[0.5, 0.5 - margin]], dtype=torch.float64))
    assert float(1 - found.coverage) == pytest.approx(failing, rel=0.15)
    best = recommend(plane, spec, bounds=unit_bounds(2))
    assert 0.995 * margin < float(1 - best.x.sum()) < 1.05 * margin


def test_a_relative_distribution_follows_the_sign_of_the_setting(plane):
    spec = from_distributions(
        None, [stats.uniform(0, 0.5), None], relative=True, limits={0: (-1.25, None)}, coverage=0.9
    )
    assert float(assess(plane, spec, [[-1.0, 0.0]]).coverage) == pytest.approx(0.5, abs=0.02)


def test_labels_put_distributions_and_their_correlation_in_order():
    X = pd.DataFrame(4 * uniform(20, 3).numpy() - 2, columns=["a", "b", "c"])
    offsets = pd.Series({"c": stats.norm(0, 0.1), "a": stats.norm(0, 0.3), "b": stats.norm(0, 0.2)})
    matrix = pd.DataFrame([[1, 0, 0], [0, 1, -0.8], [0, -0.8, 1]], [*"bac"], [*"bac"])
    spec = from_distributions(
        None, offsets, correlation=matrix, limits={0: (None, 0.3)}, coverage=0.9
    )
    model = fit_model(X, X.a + X.c, spec)
    expected = stats.norm.cdf(0.3 / (0.3**2 + 0.1**2 - 2 * 0.8 * 0.03) ** 0.5)
    assert float(assess(model, spec, [[0.0] * 3]).coverage) == pytest.approx(expected, abs=0.005)


def test_a_share_for_each_output_leaves_more_room_than_one_for_all():
    X = torch.cartesian_prod(*[grid(5)[:, 0]] * 2)
    options = {"shape": "normal", "limits": {1: (None, 0.8), 2: (None, 0.8)}}
    each = StabilitySpec(None, 0.05, coverage={1: 0.9, 2: 0.99}, **options)
    model = fit_model(X, torch.cat([X.sum(-1, keepdim=True), X], -1), each)
    best = recommend(model, each, bounds=unit_bounds(2))
    assert best.x.tolist() == pytest.approx(0.8 - 0.05 * stats.norm.ppf([0.9, 0.99]), abs=0.005)
    joint = dataclasses.replace(each, coverage=0.9)
    assert assess(model, joint, best.x[None]).probability < 0.5
    mixed = StabilitySpec(None, 0.1, shape="box", limits=each.limits, coverage={1: 1, 2: 0.75})
    best = recommend(model, mixed, bounds=unit_bounds(2))
    assert best.x.tolist() == pytest.approx([0.7, 0.75], abs=0.005)
    assert assess(model, mixed, best.x[None]).requirements["limits on output 1"].coverage is None


def test_assess_says_how_much_fails_by_scatter_alone(plane):
    options = {"shape": "normal", "coverage": 0.99, "scatter": {0: 0.1}}
    found = assess(plane, StabilitySpec(None, 0.05, limits={0: (None, 1)}, **options), [[0.4, 0.4]])
    assert float(found.failing_by_scatter) == pytest.approx(stats.norm.sf(2), rel=0.02)
    assert float(1 - found.coverage) == pytest.approx(stats.norm.sf(0.2 / 0.015**0.5), rel=0.03)
    assert "less drift would not help" in found.reason[0]
    narrow = StabilitySpec(None, 0.05, limits={0: (0.6, 1)}, **options)
    assert "no setting can help" in assess(plane, narrow, [[0.4, 0.4]]).reason[0]
    with pytest.warns(UserWarning, match="no setting can help"):
        assert not recommend(plane, narrow).confident


def test_scatter_can_be_the_noise():
    spec = StabilitySpec(
        None, 0.01, shape="normal", coverage=0.9, limits={0: (None, 1)}, scatter={0: "noise"}
    )
    X = grid(150)
    found = assess(fit_model(X, X + 0.1 * normal(150, 1), spec), spec, [[0.85]])
    assert float(1 - found.coverage) == pytest.approx(stats.norm.sf(1.5), abs=0.04)


def test_the_analyses_and_plots_honour_them(plane):
    spec = from_distributions(
        None,
        CENTRED,
        correlation=CORRELATED,
        limits={0: (None, 1)},
        coverage={0: 0.99},
        scatter={0: 0.05},
    )
    x, z = torch.tensor([0.3, 0.4]), stats.norm.ppf(0.99)
    drift = 0.04 * 3.2**0.5
    expected = ((0.3 / z) ** 2 - 0.05**2) ** 0.5 / drift
    assert drift_margin(plane, spec, x) == pytest.approx(expected, rel=0.04)
    alone = z * np.hypot(0.04, 0.05) / 0.3
    assert change_shares(plane, spec, x).tolist() == pytest.approx([alone] * 2, rel=0.04)
    price = price_of_stability(plane, spec, vary="radius", factors=[2], bounds=unit_bounds(2))
    assert float(1 - price.value) == pytest.approx(z * np.hypot(2 * drift, 0.05), rel=0.04)
    (ax,) = plot_ranges(plane, spec, x)
    assert ax.patches[0].get_width() == pytest.approx(2 * z * np.hypot(drift, 0.05), rel=0.05)
    assert "pass" in plot_spread(plane, spec, x)[0].texts[0].get_text()
    assert (
        "All hold" in plot_requirements(plane, spec, unit_bounds(2)).get_legend_handles_labels()[1]
    )
    with pytest.raises(UnsupportedError):
        DerivativeScore(plane, from_distributions(0.1, CENTRED, coverage={0: 0.9}))


def test_drift_in_the_experiments_is_averaged_over_the_distribution():
    """Each run was 0.1 high on average, so the true function is that much lower."""
    offset, X = stats.expon(0, 0.1), 2 * grid(60)
    spec = from_distributions(None, [offset], limits={0: (None, 3)}, coverage=0.9)
    Y = X + torch.tensor(offset.ppf(uniform(60, 1).numpy()))
    model = fit_model(X, Y, spec, exact_inputs=False)
    assert float(assess(model, spec, [[1.0]]).value) == pytest.approx(1, abs=0.04)


def test_a_run_ends_on_the_edge_and_survives_pickling():
    load = stats.gumbel_r(0, 0.02)
    spec = from_distributions(
        None, [load], limits={1: (None, 0.8)}, coverage={1: 0.99}, scatter={1: 0.02}
    )
    optimizer = pickle.loads(pickle.dumps(StableOptimizer(unit_bounds(1), spec, seed=0)))
    best = optimizer.run(lambda X: X.expand(-1, 2), 14, progress=False)
    offsets = load.ppf((np.arange(100_000) + 0.5) / 100_000)
    assert best.confident
    assert 0.99 <= stats.norm.cdf((0.8 - float(best.x) - offsets) / 0.02).mean() < 0.993


class Own(stats.rv_continuous):
    def _cdf(self, x):
        return stats.norm.cdf(x)


@pytest.mark.parametrize(
    ("offsets", "options", "cause"),
    [
        ([stats.poisson(2)], {}, "is discrete"),
        ([stats.norm], {}, "is not frozen"),
        ([0.1], {}, "Give a frozen distribution"),
        (stats.norm(), {}, "for each input"),
        ([Own()()], {}, "cannot be saved"),
        ([stats.norm(0, -1)], {}, "is undefined"),
        ([stats.norm([0, 1])], {}, "arrays as parameters"),
        ([None, None], {}, "Every input is exact"),
        (CENTRED, {"coverage": 1}, "coverage below 1"),
        (CENTRED, {"correlation": [[1, 1], [1, 1]]}, "not positive definite"),
        (CENTRED, {"correlation": [[1, 0.1], [0.2, 1]]}, "symmetric"),
        (CENTRED, {"correlation": [[2, 0], [0, 2]]}, "ones on its diagonal"),
        (CENTRED, {"correlation": np.eye(3)}, "has shape"),
        (CENTRED, {"correlation": 0.5}, "has shape"),
        (CENTRED, {"coverage": {0: 0.9}}, "no share for output 1"),
        (CENTRED, {"coverage": {0: 0.9, 1: 0.9, 2: 0.9}}, "share for output 2"),
        (CENTRED, {"coverage": {0: 0.9, 1: 99}}, "For 99%"),
        (CENTRED, {"scatter": {2: 0.1}}, "no limits"),
        (CENTRED, {"scatter": {0: -0.1}}, "standard deviation"),
        (CENTRED, {"scatter": {0: "5%"}}, "standard deviation"),
        (CENTRED, {"scatter": 0.1}, "must map each output"),
    ],
)
def test_bad_input_is_refused(offsets, options, cause):
    with pytest.raises(ValueError, match=cause):
        from_distributions(None, offsets, **{"limits": LIMITS, "coverage": 0.9, **options})


def test_what_does_not_fit_a_run_is_refused_before_it_starts():
    with pytest.raises(ValueError, match="Give a coverage below 1"):
        StabilitySpec(None, 0.1, limits=LIMITS, scatter={0: 0.1})
    spec = from_distributions(0.1, CENTRED, limits={1: (0, 1)}, coverage={1: 0.9})
    with pytest.raises(ValueError, match="no share for output 0"):
        StableOptimizer(unit_bounds(2), spec)
    with pytest.raises(ValueError, match="3 inputs"):
        StableOptimizer(unit_bounds(3), spec, objective=1)
    with pytest.raises(ValueError, match="tail of a random drift"):
        StableOptimizer([[0.1, 0], [1, 1]], spec, objective=1, log_dims=[0])
    upwards = from_distributions(0.1, [stats.expon(0, 0.5)], coverage=0.9)
    assert StableOptimizer([[0.1], [9]], upwards, log_dims=[0]).ask().shape == (1, 1)
