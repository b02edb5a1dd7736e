"""Limits across the region, against brute force on posterior draws."""

import dataclasses
import functools
import math
import pickle

import pandas as pd
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList, ModelListGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms import Log

from botorch_stable import DerivativeScore, StabilitySpec, VariationScore, assess, fit_model
from botorch_stable.theory import score_from_policy
from tests import brute_force
from tests.models import (
    fitted,
    grid,
    normal,
    two_peak_model,
    uniform,
    unit_bounds,
    wave_data,
    with_hyperparameters,
)

pytestmark = pytest.mark.quick


@torch.no_grad()
def extremes(model, points, count=8000):
    """Each draw's level, lowest value and highest value."""
    draws = brute_force.joint_draws(model, points, count)
    return draws[:, 0], draws.amin(-1), draws.amax(-1)


def cases_of(level, low, high, **drift):
    """Yield specs with one end, two ends, and a change too, and the share of draws that pass."""
    change = torch.maximum(high - level, level - low)
    for share in (0.3, 0.7, 0.95):
        lower, upper = float(low.quantile(1 - share)), float(high.quantile(share))
        most = float(change.quantile(share))
        for max_change, ends in [
            (None, (None, upper)),
            (None, (lower, None)),
            (None, (lower, upper)),
            (most, (lower, upper)),
        ]:
            passes = change <= (max_change or math.inf)
            passes &= (low >= (ends[0] or -math.inf)) & (high <= (ends[1] or math.inf))
            if lower < upper:
                yield (
                    StabilitySpec(max_change, limits={0: ends}, **drift),
                    float(passes.double().mean()),
                )


@functools.cache
def cases(d, n, radius, shape, is_logged):
    X, Y = wave_data(d, n, noise=0.05)
    model = fitted(X, Y.exp(), outcome_transform=Log()) if is_logged else fitted(X, Y)
    found, drift = [], {"radius": radius, "shape": shape}
    for x in (X[Y.argmax()], uniform(d, seed=1)):
        points = brute_force.region_sample(StabilitySpec(1, **drift), x)
        found += [(x, *case) for case in cases_of(*extremes(model, points), **drift)]
    return model, found


SETTINGS = [
    (1, 8, 0.1, "ball", False),
    (1, 12, 0.1, "ball", True),
    (2, 15, 0.1, "box", False),
    (2, 50, 0.25, "ball", False),
    (3, 40, 0.12, "box", False),
]


@pytest.mark.parametrize("setting", SETTINGS)
def test_assess_is_within_0_03(setting, every=7):
    """Every seventh case still has both points, each share and each kind of spec."""
    model, found = cases(*setting)
    found = found[::every]
    errors = [float(assess(model, spec, x[None]).probability - truth) for x, spec, truth in found]
    assert errors == pytest.approx([0] * len(errors), abs=0.03)


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_fast_score_is_within_0_04_on_average(setting):
    model, found = cases(*setting)
    errors = [abs(VariationScore(model, spec)(x) - truth) for x, spec, truth in found]
    assert sum(errors) / len(errors) < 0.04


def test_assess_is_within_0_05_in_ten_inputs():
    """Across so small a box each draw is nearly a plane, so its extremes are at the corners."""
    model, x = with_hyperparameters(*wave_data(10, 60), 1.5, 1e-3), uniform(10, seed=3)
    corners = torch.cartesian_prod(*[x.new_tensor([-0.05, 0.05])] * 10)
    drawn = extremes(model, torch.cat([x[None], x + corners]), 4000)
    for spec, truth in [*cases_of(*drawn, radius=0.05, shape="box")][::3]:
        assert assess(model, spec, x[None]).probability == pytest.approx(truth, abs=0.05)


@pytest.mark.parametrize("shape", ["ball", "box"])
def test_the_gradient_of_the_score_is_right(shape):
    model, found = cases(*SETTINGS[2])
    x, spec, _ = found[7]
    score = VariationScore(model, dataclasses.replace(spec, shape=shape))
    assert torch.autograd.gradcheck(score.log_prob, (x + 0.01)[None].requires_grad_(), atol=1e-3)


@functools.cache
def three_planes():
    X = torch.cartesian_prod(*[grid(6)[:, 0]] * 2)
    Y = torch.stack([X.sum(-1), X[:, 0] - 2 * X[:, 1], 3 * X[:, 1]], -1)
    return fit_model(X, Y, StabilitySpec(1, 0.1))


def test_each_requirement_has_its_worst_value_and_offset():
    limits = {1: (-1, 0.5), 2: (None, 2.5)}
    spec = StabilitySpec({0: 0.5}, 0.1, shape="box", side="up", limits=limits)
    found = assess(three_planes(), spec, torch.tensor([[0.5, 0.5], [0.9, 0.78], [0.8, 0.2]]))
    change, window, ceiling = found.requirements.values()
    assert found.binding == ("limits on output 1", "limits on output 2", "limits on output 1")
    assert found.probability.tolist() == [1, 0, 0]
    assert found.value.tolist() == pytest.approx([1, 1.68, 1], abs=0.01)
    assert change.worst.tolist() == found.change.tolist() == pytest.approx([0.2] * 3, abs=0.01)
    assert window.worst.tolist() == pytest.approx([-0.8, -0.96, 0.7], abs=0.01)
    assert window.room_used[0] == pytest.approx(0.6, abs=0.01)
    assert (ceiling.output, ceiling.probability.tolist()) == (2, [1, 0, 1])
    assert found.worst_offset[[0, 2]].flatten().tolist() == pytest.approx([-0.1, 0.1, 0.1, -0.1])
    assert found.reason[0] is None
    assert "Output 2 reaches about 2.64" in found.reason[1]


def test_independent_outputs_multiply():
    models = [fitted(*wave_data(1, 8, noise=0.1, seed=seed)) for seed in (0, 1)]
    x, spec = torch.tensor([0.5], dtype=torch.float64), StabilitySpec(1, 0.1)
    highs = [extremes(model, brute_force.region_sample(spec, x))[2] for model in models]
    limits = {i: (None, float(high.quantile(0.7))) for i, high in enumerate(highs)}
    found = assess(ModelListGP(*models), StabilitySpec(None, 0.1, limits=limits), x[None])
    assert found.probability == pytest.approx(0.49, abs=0.03)


def test_a_known_function_can_have_limits():
    model = ModelList(two_peak_model(), GenericDeterministicModel(lambda X: X.square()))
    spec, X = StabilitySpec(None, 0.1, limits={1: (None, 0.25)}), torch.tensor([[0.39], [0.41]])
    assert assess(model, spec, X).probability.tolist() == [1, 0]
    assert VariationScore(model, spec)(X).round().tolist() == [1, 0]


def test_a_measured_breach_overrules_a_model_that_smooths_it_away():
    X, Y = grid(41), 0.01 * normal(41, 1)
    Y[21] = 1
    spec = StabilitySpec(None, 0.05, limits={0: (None, 0.5)})
    found = assess(with_hyperparameters(X, Y, 1.0, 1.0), spec, X[[20, 5]])
    assert (found.probability.round().tolist(), found.overruled.tolist()) == ([0, 1], [True, False])
    assert found.requirements["limits on the output"].worst[0] == pytest.approx(1)
    assert "measured at 1 " in found.reason[0]


@pytest.mark.parametrize(("far_side", "holds"), [(3.0, False), (0.4, True)])
def test_a_cliff_counts_only_if_its_far_side_breaks_the_limits(far_side, holds):
    X = grid(31)
    Y = torch.cat([X, torch.where(X < 0.61, 0.1 * X, far_side)], -1)
    spec = StabilitySpec(None, 0.05, limits={1: (None, 0.5)})
    found = assess(fit_model(X, Y, spec), spec, torch.tensor([[0.54], [0.58]]))
    assert (found.probability > 0.95).tolist() == [True, holds]


def test_a_limit_on_an_output_that_spans_decades():
    X = uniform(40, 2)
    Y = torch.stack([X[:, 0], 10 ** (6 * X[:, 0] + 3 * X[:, 1] - 4)], -1)
    spec, points = (
        StabilitySpec(None, 0.02, shape="box", limits={1: (None, 0.5)}),
        uniform(30, 2, seed=1)[:15],
    )
    worst = 10 ** (6 * points[:, 0] + 3 * points[:, 1] - 4 + 0.18)
    sure = assess(fit_model(X, Y, spec), spec, points).probability > 0.95
    assert not sure[worst > 0.5].any()
    assert sure[worst < 0.2].double().mean() > 0.8


def test_failures_of_a_limited_output_count():
    X = grid(31)
    Y = torch.cat([X, X.masked_fill(X > 0.61, math.nan)], -1)
    spec = StabilitySpec(None, 0.05, limits={1: (None, 5)})
    found = assess(fit_model(X, Y, spec), spec, torch.tensor([[0.4], [0.6]]))
    assert found.probability.round().tolist() == [1, 0]
    assert "Evaluations fail" in found.reason[1]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_an_output_that_never_moves_is_judged_alike_in_any_units(unit):
    spec = StabilitySpec(None, 0.05, limits={0: (None, 5 * unit)})
    assert assess(fit_model(grid(9), 0 * grid(9), spec), spec, grid(3)[1:2]).probability == 1


def test_values_exactly_on_a_limit_get_a_warning():
    with pytest.warns(UserWarning, match="exactly on its limit of 0.*give None"):
        fit_model(grid(9), (grid(9) - 0.5).relu(), StabilitySpec(None, 0.05, limits={0: (0, 1)}))


def test_a_series_gives_max_change_by_its_index():
    assert StabilitySpec(pd.Series({1: 2.0}), 1).max_change == {1: 2}
    assert StabilitySpec(pd.Series([1.0, 2.0]), 1).max_change == {0: 1, 1: 2}
    assert StabilitySpec(pd.Series([2.0]), 1).max_change == 2
    with pytest.warns(UserWarning, match="about the objective, whatever its label, 'wear'"):
        assert StabilitySpec(pd.Series({"wear": 2.0}), 1).max_change == 2


def test_a_spec_with_limits_is_a_frozen_value():
    limits = {1: [None, torch.tensor(0.5)], 2: (-math.inf, 3)}
    spec = StabilitySpec({0: 2}, 0.1, limits=limits)
    limits.clear()
    assert spec.limits == {1: (None, 0.5), 2: (None, 3)}
    assert {spec} == {pickle.loads(pickle.dumps(spec)), dataclasses.replace(spec)}
    assert spec != dataclasses.replace(spec, limits={1: (None, 0.6)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(
            ({"limits": {1: ends}}, "limit on output 1")
            for ends in [(2, 1), (1, 1), (None, None), 3]
        ),
        ({"limits": {1: (math.nan, 1)}}, "NaN"),
        ({"limits": [(0, 1)]}, "map each output"),
        *(({"limits": {key: (0, 1)}}, "numbered from 0") for key in (None, -1, 0.5, True)),
        ({"max_change": {0: -1}}, "max_change must be"),
        *(({"max_change": none, "limits": none}, "requires nothing") for none in (None, {})),
        ({"limits": {0: (0, 1)}, "side": "up"}, "about max_change"),
    ],
)
def test_bad_requirements_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        StabilitySpec(radius=1, **options)


@pytest.mark.parametrize("options", [{"limits": {3: (0, 1)}}, {"max_change": {3: 1}}])
def test_an_unknown_output_is_refused(options):
    spec = StabilitySpec(radius=0.1, **options)
    with pytest.raises(ValueError, match="output 3, but the outputs are numbered from 0 to 2"):
        assess(three_planes(), spec, uniform(1, 2))
    with pytest.raises(ValueError, match="output 3"):
        fit_model(uniform(5, 2), uniform(5, 3), spec)


def test_the_papers_score_refuses_limits():
    spec = StabilitySpec(0.2, 0.05, limits={0: (0, 1)})
    with pytest.raises(UnsupportedError, match="VariationScore"):
        DerivativeScore(two_peak_model(), spec)
    with pytest.raises(UnsupportedError, match="VariationScore"):
        score_from_policy(two_peak_model(), spec, unit_bounds(1))
