"""An objective that is a weighted sum is judged as the same numbers in one column would be."""

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform

from botorch_stable import StabilitySpec, fit_model, recommend
from tests.models import grid

pytestmark = pytest.mark.filterwarnings("ignore:No point is stable")


@pytest.mark.parametrize(("weights", "stepped"), [((1.0, -1.0), 1), ((10.0, -0.5), 0)])
def test_a_step_that_is_small_in_a_term_counts_in_the_sum(weights, stepped):
    X, spec, weights = grid(41), StabilitySpec(1, 0.02), torch.tensor(weights).double()
    Y = torch.cat([101 * X, 100 * X], -1) / weights.abs()
    Y[:, stepped] += 2 * (X[:, 0] > 0.61) / weights[stepped]
    transform = ScalarizedPosteriorTransform(weights)
    terms, total = fit_model(X, Y, spec), fit_model(X, Y @ weights, spec)
    for x, holds in [(0.3, True), (0.6, False), (0.625, False)]:
        summed = recommend(terms, spec, X=[[x]], posterior_transform=transform)
        assert summed.confident == holds
        assert summed.probability == pytest.approx(
            recommend(total, spec, X=[[x]]).probability, abs=0.02
        )
