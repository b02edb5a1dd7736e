"""What a verdict makes of the default model's residuals."""

from dataclasses import replace

import pytest
import torch

from botorch_stable import StabilitySpec, assess, fit_model, suggest
from botorch_stable.gp.reader import read
from botorch_stable.stability.model_spec import ModelSpec
from botorch_stable.stability.residuals import widening
from tests.models import normal, smooth_fit, uniform, unit_bounds

SPEC, SETTINGS = StabilitySpec(0.2, 0.05, shape="box"), uniform(80, 2)


def test_the_reported_change_needs_no_max_change():
    X = torch.linspace(0, 1, 100, dtype=torch.float64)[:, None]
    y, x = X + 0.08 * normal(100, 1), X.new_tensor([[0.5]])
    specs = StabilitySpec(0.05, 0.02), StabilitySpec(radius=0.02, limits={0: (None, 2.0)})
    bounded, limited = (assess(fit_model(X, y, spec), spec, x).change.item() for spec in specs)
    assert limited == pytest.approx(bounded, rel=0.15)
    assert limited == pytest.approx(0.02, rel=0.3)


def jagged(X):
    """A gentle slope with a fine sawtooth, 0.3 high, so that no point is stable."""
    return 0.3 * X[:, 0] + 0.3 * (X @ X.new_tensor([3137.1, 7919.3])).remainder(1)


@pytest.mark.parametrize("decimals", [2, 3, 12])
def test_a_residual_that_repeats_exactly_counts_against_the_verdict(decimals):
    """The point is far from the repeat, and no two rows in its region contradict the model."""
    X, x = torch.cat([SETTINGS, SETTINGS[:1]]), SETTINGS.new_tensor([[0.5, 0.5]])
    y = jagged(X).round(decimals=decimals)
    assert assess(fit_model(X, y, SPEC), SPEC, x).probability < 0.5
    y[-1] += 0.12
    assert assess(fit_model(X, y, SPEC), SPEC, x).probability > 0.95


@pytest.mark.parametrize("coverage", [1.0, 0.99])
def test_a_stated_noise_of_0_says_the_same(coverage):
    spec, x = replace(SPEC, coverage=coverage), SETTINGS.new_tensor([[0.5, 0.5]])
    exact, unknown = (fit_model(SETTINGS, jagged(SETTINGS), spec, Yvar=v) for v in (0.0, None))
    assert assess(exact, spec, x).probability < 0.8 < 0.95 < assess(unknown, spec, x).probability


@pytest.mark.parametrize(("decimals", "gap", "repeats"), [(12, 0, 1), (12, 0.1, 1), (1, 0, 3)])
def test_the_search_repeats_until_it_knows_what_the_residual_is(decimals, gap, repeats):
    X, y = SETTINGS, (jagged(SETTINGS) + 3 * SETTINGS[:, 0] ** 8).round(decimals=decimals)
    for count in range(repeats + 1):
        x = suggest(fit_model(X, y, SPEC), SPEC, unit_bounds(2), seed=0)
        assert (torch.cdist(x, X).min() < 1e-6) == (count < repeats)
        X, y = torch.cat([X, x]), torch.cat([y, y[torch.cdist(x, X).argmin(-1)] + gap])


def test_a_check_that_was_mispredicted_widens_the_verdict_near_it():
    X = torch.linspace(0, 1, 81, dtype=torch.float64)[:, None]
    y = 0.1 * normal(81) * torch.where((X[:, 0] - 0.8).abs() < 0.1, 2.5, 0.5)
    model = smooth_fit(X, y[:, None], None, unit_bounds(1))
    model.register_buffer("X_failed", X[:0])  # As fit_model leaves it, but with an even noise.
    output = read(model).output(0)
    region = ModelSpec.of(model, StabilitySpec(1, 0.02), 0).region
    quiet, loud = (widening(output, region, X[row], 256).stretch.median() for row in (16, 64))
    assert quiet == pytest.approx(1, abs=0.05) and loud > 1.3
