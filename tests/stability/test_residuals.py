"""The inflation of the default model's draws."""

import pytest
import torch

from botorch_stable import StabilitySpec, assess, fit_model
from tests.models import normal, uniform


def test_the_reported_change_needs_no_max_change():
    X = torch.linspace(0, 1, 100, dtype=torch.float64)[:, None]
    y, x = X + 0.08 * normal(100, 1), X.new_tensor([[0.5]])
    specs = StabilitySpec(0.05, 0.02), StabilitySpec(radius=0.02, limits={0: (None, 2.0)})
    bounded, limited = (assess(fit_model(X, y, spec), spec, x).change.item() for spec in specs)
    assert limited == pytest.approx(bounded, rel=0.15)
    assert limited == pytest.approx(0.02, rel=0.3)


def test_fine_structure_is_feared_more_where_no_check_can_reach():
    """A jagged plane changes by 0.84 of max_change before its jags, in a corner or inside."""
    X = torch.cat([uniform(200, 4), torch.ones(1, 4), torch.full((1, 4), 0.5)])
    spec = StabilitySpec(1, 0.021, shape="box")
    model = fit_model(X, 10 * X.sum(-1) + 0.15 * normal(len(X)), spec)
    corner, inside = assess(model, spec, X[-2:]).probability.tolist()
    assert corner < 0.9 < 0.95 < inside
