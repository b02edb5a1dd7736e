import pytest
import torch

from botorch_stable import StabilitySpec, assess
from tests.models import (
    smooth_fit,
    two_peak_model,
    two_peaks,
    uniform,
    unit_bounds,
)

pytestmark = pytest.mark.quick


def test_change_and_offset_of_a_known_function():
    X = uniform(60, 3)
    Y = 3 * X[:, :1] - 4 * X[:, 1:2] + X[:, 2:]
    model, x = smooth_fit(X, Y, None, unit_bounds(3)), torch.full((1, 3), 0.5)
    verdict = assess(model, StabilitySpec(1, [0.1, 0.1, 0], side="down"), x)
    assert verdict.value.item() == pytest.approx(0, abs=0.01)
    assert verdict.change.item() == pytest.approx(0.5, rel=0.01)
    assert verdict.worst_offset[0].tolist() == pytest.approx([-0.06, 0.08, 0], abs=2e-3)


def test_a_peak_inside_the_region_counts():
    # Both ends of the region are level with the point.
    model, x = two_peak_model(), torch.tensor([[0.05]]).double()
    verdict = assess(model, StabilitySpec(1, 0.4), x)
    assert verdict.probability.item() == 0
    assert verdict.worst_offset.item() == pytest.approx(0.2, abs=0.01)
    assert verdict.change.item() == pytest.approx(two_peaks(x + 0.2).item(), rel=0.02)
