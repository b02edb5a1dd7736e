"""With another default device, a call gives the usual result, or says what to do.

The meta device holds no data, so any tensor that is made there by accident is unusable.
"""

import pytest
import torch
from botorch.exceptions import UnsupportedError

import botorch_stable as bs
from botorch_stable.analysis import price_of_stability
from tests.models import fitted, unit_bounds, wave_data

pytestmark = pytest.mark.filterwarnings("ignore:No point is stable")

X, Y = wave_data(2, 20)
SPEC, BOUNDS = bs.StabilitySpec(0.5, 0.05), unit_bounds(2)
SHARE = bs.StabilitySpec(0.5, 0.03, shape="normal", coverage=0.99)

WORKING = {
    "suggest": lambda model: bs.suggest(model, SPEC, BOUNDS, seed=0),
    "a coverage": lambda model: bs.recommend(model, SHARE).probability,
    "a price": lambda model: price_of_stability(model, SPEC, vary="radius", factors=[0.5]).value,
    "a record": lambda model: bs.StabilitySpec.from_offsets(1, [[1.0], [2.0]]).radius,
}


@pytest.mark.parametrize("name", WORKING)
def test_a_model_of_ones_own_gives_the_same_result(name):
    model = fitted(X, Y)
    with torch.device("meta"):
        found = WORKING[name](model)
    torch.testing.assert_close(found, WORKING[name](model))


def test_the_rest_is_refused_with_a_way_out_that_works():
    model, optimizer = bs.fit_model(X, Y, SPEC), bs.StableOptimizer(BOUNDS, SPEC)
    calls = [
        lambda: bs.fit_model(X, Y, SPEC),
        lambda: bs.assess(model, SPEC, X[:1]),
        lambda: bs.confirm(lambda x: x[:, :1], SPEC, X[0], runs=9, progress=False),
        lambda: bs.StableCampaign({"flow": (0, 1)}, SPEC, maximize="coat"),
        optimizer.ask,
    ]
    with torch.device("meta"):
        for call in calls:
            with pytest.raises(UnsupportedError, match=r"is 'meta'.*torch\.device\('cpu'\)"):
                call()
            with torch.device("cpu"):
                call()
