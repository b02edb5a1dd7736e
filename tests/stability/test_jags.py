"""A repeat tells noise from a function that is jagged."""

import torch

from botorch_stable import StabilitySpec, assess, fit_model, suggest
from tests.models import uniform, unit_bounds

SPEC = StabilitySpec(0.2, 0.05, shape="box")
X = uniform(80, 2)


def jagged(X):
    """A gentle slope with a fine sawtooth, 0.5 high, so that no point is stable."""
    return 0.3 * X[:, 0] + 0.5 * (X @ X.new_tensor([3137.1, 7919.3])).remainder(1)


def chances(gap):
    """Repeat the first point, with a result that differs by ``gap``."""
    model = fit_model(torch.cat([X, X[:1]]), torch.cat([jagged(X), jagged(X[:1]) + gap]), SPEC)
    return assess(model, SPEC, X[:10]).probability


def test_scatter_that_repeats_exactly_counts_against_the_verdict():
    assert chances(gap=0).max() < 0.6
    assert chances(gap=0.2).max() > 0.95


def test_the_search_makes_the_repeat_once():
    first = suggest(fit_model(X, jagged(X), SPEC), SPEC, unit_bounds(2), seed=0)
    assert torch.cdist(first, X).min() < 1e-6
    points = torch.cat([X, first])
    y = torch.cat([jagged(X), jagged(first) + 0.2])
    second = suggest(fit_model(points, y, SPEC), SPEC, unit_bounds(2), seed=0)
    assert torch.cdist(second, points).min() > 1e-6
