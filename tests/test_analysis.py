import pytest
import torch

from botorch_stable import StabilitySpec
from botorch_stable.analysis import change_shares, price_of_stability
from tests.models import fitted, smooth_fit, uniform, unit_bounds

pytestmark = pytest.mark.quick

LINE = torch.linspace(0, 1, 101, dtype=torch.float64)[:, None]
PARABOLA = smooth_fit(LINE[::5], LINE[::5] ** 2, None, unit_bounds(1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("vary", ["max_change", "radius"])
def test_the_price_on_a_parabola(vary):
    factors = torch.tensor([0.5, 1, 1.5], dtype=torch.float64)
    price = price_of_stability(
        PARABOLA, StabilitySpec(0.1, 0.1), vary=vary, factors=factors, X=LINE
    )
    a, b = (0.1 * factors if vary == name else 0.1 for name in ("max_change", "radius"))
    edge = (a - b**2) / (2 * b)  # Where 2 x b + b^2 reaches a.
    assert ((edge - 0.021 < price.x[:, 0]) & (price.x[:, 0] <= edge)).all()
    torch.testing.assert_close(price.value, price.x[:, 0] ** 2, atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("error")
def test_an_impossible_tolerance_has_no_price():
    price = price_of_stability(PARABOLA, StabilitySpec(0.1, 0.1), factors=[0.01, 1])
    assert price.value.isnan().tolist() == [True, False]


def test_shares_of_a_plane():
    X = 1 + uniform(40, 3)
    model = smooth_fit(X, X @ X.new_tensor([[3.0], [-1.0], [9.0]]), None, 1 + unit_bounds(3))
    spec = StabilitySpec(0.5, [0.1, 0.1, 0], relative=[False, True, False])
    assert change_shares(model, spec, [1.5] * 3).tolist() == pytest.approx([0.6, 0.3, 0], abs=0.01)


@pytest.mark.parametrize("options", [{"vary": "A"}, {"factors": []}, {"factors": [0]}])
def test_bad_input(options):
    with pytest.raises(ValueError, match="must be"):
        price_of_stability(PARABOLA, StabilitySpec(0.1, 0.1), **options)


def test_the_price_when_minimising():
    X = torch.linspace(0, 1, 21, dtype=torch.float64)[:, None]
    model = fitted(X, (X - 0.5) ** 2)
    price = price_of_stability(model, StabilitySpec(0.1, 0.05), factors=[1], maximize=False)
    assert price.x.item() == 0.5
