import math

import pytest
import torch
from botorch.models.transforms.input import Log10

from botorch_stable import StabilitySpec, recommend
from botorch_stable._tensors import seeded
from botorch_stable.space.maximize import maximize
from botorch_stable.space.parsing import parse_space
from tests.models import fitted

pytestmark = pytest.mark.quick

BOUNDS = torch.tensor([[1e-7, 0.0], [1.0, 1.0]], dtype=torch.float64)


def two_peaks(X):
    """The higher peak is at 1e-5, which uniform samples almost never come near."""
    decade = X[:, 0].log10()
    peaks = (-((decade + 5) ** 2) * 4).exp() + 0.5 * (-((decade + 1) ** 2) * 4).exp()
    return peaks - (X[:, 1] - 0.3) ** 2


def test_every_decade_is_searched():
    with seeded(0):
        x = maximize(two_peaks, parse_space(BOUNDS, log_dims=[0]), BOUNDS[:0], precise=True)
    assert [math.log10(x[0]), x[1]] == pytest.approx([-5, 0.3], abs=0.02)


def test_a_fixed_input_keeps_its_value():
    with seeded(0):
        space = parse_space(BOUNDS, log_dims=[0], fixed_features={0: 0.02})
        x = maximize(two_peaks, space, BOUNDS[:0], precise=True)
    assert x.tolist() == pytest.approx([0.02, 0.3], abs=1e-4)


def test_bounds_must_be_positive():
    with pytest.raises(ValueError, match="positive bounds"):
        parse_space(BOUNDS, log_dims=[1])


@pytest.mark.parametrize(
    ("low", "options", "expected"),
    [
        (1e-9, {"fixed_features": {0: 1e-9}}, 1e-9),
        (1e-9, {"discrete_dims": {0: [1e-9, 1e-3, 1]}}, 1e-9),
        (5e-7, {"log_dims": [0]}, 5e-7),
    ],
)
def test_small_values_on_a_wide_range_are_told_apart(low, options, expected):
    X = torch.cartesian_prod(torch.logspace(-9, 0, 10), torch.linspace(0, 1, 3)).double()
    model = fitted(X, -((X[:, :1].log10() + 7) ** 2) - X[:, 1:], input_transform=Log10([0]))
    bounds, spec = X.new_tensor([[low, 0], [1, 1]]), StabilitySpec(50, 0.05, relative=True)
    best = recommend(model, spec, bounds=bounds, **options)
    assert best.x[0].item() == pytest.approx(expected, rel=1e-3, abs=0)
