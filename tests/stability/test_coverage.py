"""Random drift, against nested brute force and closed forms."""

import dataclasses
import functools
import math
import pickle

import pandas as pd
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.models.transforms import Log
from scipy.stats import beta, norm
from torch.nn.functional import normalize

from benchmarks.problems import PROBLEMS
from botorch_stable import DerivativeScore, StabilitySpec, VariationScore, assess, fit_model
from botorch_stable.analysis import drift_margin
from tests import brute_force
from tests.models import (
    fitted,
    grid,
    normal,
    two_peak_model,
    uniform,
    wave_data,
    with_hyperparameters,
)

LEVELS = (0.2, 0.6, 0.9)


def random_offsets(shape, count, d):
    Z = torch.erfinv(2 * torch.quasirandom.SobolEngine(d + 1, True, 5).draw(count).double() - 1)
    if shape == "ball":
        return normalize(Z[:, :d], dim=-1) * ((Z[:, d:].erf() + 1) / 2) ** (1 / d)
    return Z[:, :d].erf() if shape == "box" else Z[:, :d] * 2**0.5


@torch.no_grad()
def paths(model, points, count, seed=0):
    """Draw at the first 300 points, and carry each draw to the others by its conditional mean."""
    anchors, generator = points[:300], torch.Generator().manual_seed(seed)
    values, vectors = torch.linalg.eigh(model.posterior(anchors).covariance_matrix)
    kept = values > 1e-7 * values[-1]
    weights = (
        vectors[:, kept]
        / values[kept].sqrt()
        @ torch.randn(int(kept.sum()), count, generator=generator).double()
    )
    parts = []
    for block in points.split(300):
        posterior = model.posterior(torch.cat([anchors, block]))
        parts.append(
            (posterior.mean[300:] + posterior.covariance_matrix[300:, :300] @ weights).float()
        )
    return torch.cat(parts).T


def edge(excess, coverage):
    """For each draw, the least bound that the share ``coverage`` of the offsets stays under."""
    return excess.topk(int(excess.shape[-1] * (1 - coverage)) + 1).values[:, -1]


@functools.cache
def cases(d, n, radius, shape, coverage):
    model, x = (
        with_hyperparameters(*wave_data(d, n), 0.25 * d**0.6, 3e-3).eval(),
        0.3 + 0.4 * uniform(d),
    )
    U = random_offsets(shape, 2**15 if coverage > 0.995 else 2**13, d)
    draws, found = paths(model, torch.cat([x[None], x + radius * U]), 1500), []
    drift = {"radius": radius, "shape": shape, "coverage": coverage}
    tops, changes = (
        edge(draws[:, 1:], coverage),
        edge((draws[:, 1:] - draws[:, :1]).abs(), coverage),
    )
    for level in LEVELS:
        found.append((StabilitySpec(limits={0: (None, tops.quantile(level))}, **drift), level))
        found.append((StabilitySpec(changes.quantile(level), **drift), level))
    return model, x, found


SETTINGS = [
    (2, 20, 0.1, "ball", 0.9),
    (3, 40, 0.1, "box", 0.99),
    (10, 80, 0.05, "normal", 0.999),
]


@pytest.mark.parametrize("setting", SETTINGS)
def test_assess_is_within_0_04_of_nested_brute_force(setting):
    model, x, found = cases(*setting)
    errors = [float(assess(model, spec, x[None]).probability) - level for spec, level in found]
    assert errors == pytest.approx([0] * len(errors), abs=0.04)


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_fast_score_follows_a_limit(setting):
    model, x, found = cases(*setting)
    errors = [float(VariationScore(model, spec)(x)) - level for spec, level in found[::2]]
    assert errors == pytest.approx([0] * len(errors), abs=0.2)


@pytest.mark.parametrize("case", [0, 1])
def test_the_gradient_of_the_score_is_right(case):
    model, x, found = cases(*SETTINGS[0])
    score = VariationScore(model, found[case][0])
    assert torch.autograd.gradcheck(score.log_prob, x[None].clone().requires_grad_(), atol=1e-2)


def test_outputs_are_judged_on_the_same_offset_and_the_interval_is_the_posteriors():
    models = [with_hyperparameters(*wave_data(2, 25, seed=s), 0.4, 3e-3).eval() for s in (0, 1)]
    x = torch.tensor([0.5, 0.4], dtype=torch.float64)
    points = torch.cat([x[None], x + 0.05 * random_offsets("normal", 4096, 2)])
    first, second = (paths(model, points, 1500, seed)[:, 1:] for seed, model in enumerate(models))
    upper, lower = float(edge(first, 0.96).median()), float(-edge(-second, 0.96).median())
    shares = ((first <= upper) & (second >= lower)).double().mean(-1)
    limits = {0: (None, upper), 1: (lower, None)}
    spec = StabilitySpec(None, 0.05, shape="normal", limits=limits, coverage=shares.median())
    found = assess(ModelListGP(*models), spec, x[None])
    assert float(found.probability) == pytest.approx(0.5, abs=0.04)
    assert float(found.coverage) == pytest.approx(float(shares.mean()), abs=0.003)
    interval = shares.quantile(shares.new_tensor([0.025, 0.975])).tolist()
    assert found.coverage_interval[0].tolist() == pytest.approx(interval, abs=0.008)
    assert "of production passes" in found.reason[0]


@pytest.mark.parametrize("shape", ["ball", "box"])
def test_near_1_it_nears_the_hard_verdict(shape):
    model, x = fitted(*wave_data(2, 15, noise=0.05)), uniform(2, seed=1)
    spec = StabilitySpec(1, 0.1, shape=shape)
    spec = dataclasses.replace(spec, max_change=brute_force.worst_changes(model, spec, x).median())
    found = [
        float(assess(model, dataclasses.replace(spec, coverage=coverage), x[None]).probability)
        for coverage in (0.9, 0.99, 0.99999)
    ]
    assert found == sorted(found, reverse=True)
    assert found[0] > 0.7
    assert found[-1] == pytest.approx(0.5, abs=0.03)


@functools.cache
def plane(d):
    X = uniform(20 + 10 * d, d)
    return fit_model(X, X.sum(-1) / d**0.5, StabilitySpec(1, 0.1))


@pytest.mark.parametrize(("d", "failing"), [(1, 1e-5), (3, 0.3), (8, 1e-3)])
@pytest.mark.parametrize("shape", ["normal", "ball"])
def test_the_share_on_a_plane_has_a_closed_form(d, failing, shape):
    """Along any direction, a uniform offset in a ball is a stretched beta variable."""
    reach = (
        norm.isf(failing) if shape == "normal" else 2 * beta.isf(failing, *[(d + 1) / 2] * 2) - 1
    )
    x, radius = torch.full((1, d), 0.5, dtype=torch.float64), 0.08 if shape == "normal" else 0.4
    upper = plane(d).posterior(x).mean.item() + radius * reach
    spec = StabilitySpec(None, radius, shape=shape, limits={0: (None, upper)}, coverage=1 - failing)
    found = assess(plane(d), spec, x)
    (limit,) = found.requirements.values()
    assert float(limit.worst) == pytest.approx(upper, abs=0.003)
    assert 1 - found.coverage_interval[0, 1] - 1e-9 <= failing <= 1 - found.coverage_interval[0, 0]


def test_the_cantilevers_published_design():
    problem = PROBLEMS["cantilever"]
    x, spread = problem.bounds[0].clone(), problem.options["probe_bounds"].diff(dim=0)[0] / 2
    x[:2], spread[:2] = x.new_tensor([2.45, 3.88]), 0.1
    X = x + spread * (2 * uniform(150, 6) - 1)
    found = assess(fit_model(X, problem.function(X), problem.spec), problem.spec, x[None])
    assert 1 - problem.failing(x) == pytest.approx(0.9973, abs=1e-4)
    assert float(found.coverage) == pytest.approx(0.9973, abs=0.001)
    assert found.probability > 0.99


@pytest.mark.parametrize("count", [200, 5000])
def test_a_record_keeps_its_bias_skew_and_correlation(count):
    common = 0.02 * normal(count, 1).exp().clamp_max(8)
    offsets, x = torch.cat([common, 0.01 - common / 2], -1), torch.full((1, 2), 0.5).double()
    values = plane(2).posterior(x[:, None] + offsets[:, None]).mean.flatten().sort().values
    for rank, holds in ((0.93, False), (0.97, True)):
        limits = {0: (None, values[int(rank * count)].item())}
        spec = StabilitySpec.from_offsets(None, offsets, limits=limits, coverage=0.95)
        found = assess(plane(2), spec, x)
        assert float(found.coverage) == pytest.approx(rank, abs=0.007)
        assert (found.probability > 0.9) == (VariationScore(plane(2), spec)(x) > 0.9) == holds


def test_by_default_every_recorded_offset_must_pass():
    offsets, x = [[0.0, 0.0], [0.1, 0.1], [-0.1, 0.1]], torch.full((1, 2), 0.5)
    found = [assess(plane(2), StabilitySpec.from_offsets(A, offsets), x) for A in (0.13, 0.15)]
    assert [float(verdict.probability) for verdict in found] == [0, 1]
    assert found[0].worst_offset[0].tolist() == pytest.approx([0.1, 0.1])


def test_a_record_is_matched_by_its_labels_and_pickles():
    X = pd.DataFrame(uniform(30, 2).numpy(), columns=["a", "b"])
    spec = StabilitySpec.from_offsets(
        0.1, pd.DataFrame({"b": [0.2, 0], "a": [0, -0.05]}), side="up"
    )
    spec = pickle.loads(pickle.dumps(spec))
    found = assess(fit_model(X, X["a"] + X["b"] / 4, spec), spec, X[:1])
    assert found.worst_offset[0].tolist() == pytest.approx([0, 0.2])
    assert float(found.change) == pytest.approx(0.05, abs=0.002)


def test_a_relative_record_is_a_fraction_of_a_negative_setting_too():
    X = -100 + 40 * grid(9)
    spec = StabilitySpec.from_offsets(None, [[0.0], [-0.1]], relative=True, limits={0: (None, -70)})
    found = assess(fit_model(X, X, spec), spec, torch.tensor([[-80.0], [-75.0]]))
    assert found.probability.tolist() == [1, 0]
    assert found.worst_offset.flatten().tolist() == pytest.approx([8, 7.5])


def test_a_relative_deviation_grows_with_the_setting():
    spec = StabilitySpec(0.1, 0.1, shape="normal", relative=True, coverage=0.9)
    found = assess(plane(1), spec, torch.tensor([[0.5], [0.7]]))
    expected = [2 * norm.cdf(0.1 / sigma) - 1 for sigma in (0.05, 0.07)]
    assert found.coverage.tolist() == pytest.approx(expected, abs=0.003)


def test_an_outcome_transform_is_undone():
    X = grid(15)
    model, x = fitted(X, (3 * X).exp(), outcome_transform=Log()), torch.tensor([[0.5]])
    spec = StabilitySpec(None, 0.1, shape="normal", limits={0: (None, math.exp(1.8))}, coverage=0.8)
    assert float(assess(model, spec, x).coverage) == pytest.approx(norm.cdf(1), abs=0.01)
    assert VariationScore(model, spec)(x) > 0.9


@pytest.mark.parametrize("beyond", [3.0, math.nan])
def test_offsets_past_a_cliff_or_into_failures_add_to_those_past_a_limit(beyond):
    """About 6% of the offsets fail on either side, so neither alone breaks a coverage of 0.9."""
    X = torch.cat([grid(21), torch.tensor([[0.654], [0.656]])])
    spec = StabilitySpec(None, 0.1, shape="normal", limits={0: (0.345, 2)}, coverage=0.9)
    model, x = fit_model(X, X.masked_fill(X > 0.655, beyond), spec), torch.tensor([[0.5]])
    found = assess(model, spec, x)
    assert float(found.coverage) == pytest.approx(0.879, abs=0.01)
    assert found.probability < 0.1
    assert assess(model, dataclasses.replace(spec, coverage=0.85), x).probability > 0.9


def test_a_breach_that_the_model_smooths_away_counts_for_its_neighbourhood():
    X, Y = grid(41), 0.01 * normal(41, 1)
    Y[21] = 1
    spec = StabilitySpec(None, 0.1, limits={0: (None, 0.5)}, coverage=0.95)
    found = assess(with_hyperparameters(X, Y, 1.0, 1.0), spec, X[[20, 8]])
    assert found.coverage.tolist() == pytest.approx([0.875, 1], abs=0.01)
    assert (found.probability.round().tolist(), found.overruled.tolist()) == ([0, 1], [True, False])


def test_the_margin_scales_a_deviation():
    spec = StabilitySpec(None, 0.05, shape="normal", limits={0: (None, 0.7)}, coverage=norm.cdf(2))
    margin = drift_margin(plane(1), spec, torch.tensor([0.5]))
    assert [margin, float(margin.radius)] == pytest.approx([2, 0.1], rel=0.03)


def test_a_hard_spec_has_no_coverage():
    assert assess(plane(1), StabilitySpec(1, 0.1), grid(1)).coverage is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"coverage": bad}, "above 0 and at most 1") for bad in (0, -1, 101, math.nan, None)),
        ({"coverage": 99.5}, "For 99.5%, give 0.995"),
        ({"coverage": "99%"}, "give 0.99"),
        ({"shape": "normal"}, "no largest offset"),
        ({"coverage": 1 - 1e-9}, "the limit is 0.999999"),
    ],
)
def test_a_bad_coverage_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        StabilitySpec(1, 0.1, **options)


@pytest.mark.parametrize(
    ("offsets", "message"),
    [
        ([0.1] * 200, "must be k x d"),
        ([[0.1, 0.1]] * 99, "too few to show a coverage of 0.99, which needs at least 100"),
        ([[0.1, 0.1]] * 99 + [[0.1, math.nan]], "NaN or infinity, first in row 99"),
        ([[0.1, 0.1, 0.1]] * 100, "3 columns, but there are 2 inputs"),
        ([[0.0, 0.0]] * 100, "Every offset is zero"),
        (torch.ones(100_001, 2), "the limit is 100,000"),
    ],
)
def test_a_bad_record_is_refused(offsets, message):
    with pytest.raises(ValueError, match=message):
        assess(plane(2), StabilitySpec.from_offsets(1, offsets, coverage=0.99), uniform(1, 2))


def test_a_normal_drift_must_not_reach_zero_on_a_log_scale():
    spec = StabilitySpec(1, 0.3, shape="normal", relative=True, coverage=0.99)
    with pytest.raises(ValueError, match="reaches zero"):
        fit_model(1 + grid(5), grid(5), spec, log_dims=[0])


@pytest.mark.parametrize(
    "spec", [StabilitySpec(1, 0.1, coverage=0.9), StabilitySpec.from_offsets(1, [[0.1]])]
)
def test_the_papers_score_refuses_random_drift(spec):
    with pytest.raises(UnsupportedError, match="cannot honour a coverage"):
        DerivativeScore(two_peak_model(), spec)
