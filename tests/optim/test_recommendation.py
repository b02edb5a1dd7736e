from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize

from botorch_stable import StabilitySpec, VariationScore, assess, recommend
from tests import brute_force
from tests.models import fitted, two_peak_data, two_peak_model, uniform, unit_bounds, wave_data

SPEC = StabilitySpec(0.2, 0.05)
BARRELS = Path(__file__).parents[3] / "shared" / "data" / "crossed_barrel.csv"


def test_the_best_stable_observation():
    best = recommend(two_peak_model(), SPEC)
    assert (best.x.item(), best.value, best.confident) == (0.75, pytest.approx(1, abs=0.01), True)
    assert repr(best).startswith("Recommendation(x=[0.75], value=")
    assert recommend(two_peak_model(), StabilitySpec(1, 0.05)).x.item() == 0.25


def test_it_is_the_best_that_assess_passes(seed=0):
    X, Y = wave_data(2, 30, seed=seed)
    model, spec = fitted(X, Y), StabilitySpec(0.3, 0.08)
    verdict = assess(model, spec, X)
    expected = verdict.value.masked_fill(verdict.probability < 0.8, -torch.inf).argmax()
    best = recommend(model, spec, confidence=0.8)
    assert torch.equal(best.x, X[expected])
    assert best.probability == verdict.probability[expected]
    gain = verdict.probability * (verdict.value - verdict.value.min())
    assert torch.equal(recommend(model, spec, confidence=None).x, X[gain.argmax()])


@pytest.mark.parametrize("d", [1, 2, 3])
def test_with_bounds_it_goes_to_the_edge_of_the_stable_set_and_no_further(d):
    # The slope of |x|^2 grows with the value, and the change reaches 0.15 at |x| = 0.7.
    X = uniform(25 * d, d)
    model, spec = fitted(X, X.square().sum(-1, keepdim=True)), StabilitySpec(0.15, 0.1)
    best = recommend(model, spec, bounds=unit_bounds(d))
    assert best.confident
    assert 0.65 < best.x.norm() < 0.7
    assert best.value >= recommend(model, spec).value
    assert brute_force.probability(model, spec, best.x) > 0.93


def test_it_does_not_settle_where_the_fast_score_is_too_kind():
    X, Y = wave_data(6, 50)
    model, x = fitted(X, Y), X[Y.argmax()][None]
    median = assess(model, StabilitySpec(1, 0.25, shape="box"), x).change
    spec = StabilitySpec(median, 0.25, shape="box")
    assert VariationScore(model, spec)(x) > 0.75
    with pytest.warns(UserWarning, match="the likeliest reaches"):
        refused = recommend(model, spec, X=x, confidence=0.7)
    assert not refused.confident and refused.probability == pytest.approx(0.5, abs=0.01)
    best = recommend(model, spec, bounds=unit_bounds(6), confidence=0.7)
    assert best.probability == assess(model, spec, best.x[None]).probability.item()
    assert best.probability >= 0.7


@pytest.mark.parametrize("bounds", [None, unit_bounds(1)])
def test_where_nothing_is_stable_it_says_so(bounds):
    X = torch.linspace(0, 1, 15, dtype=torch.float64)[:, None]
    with pytest.warns(UserWarning, match="larger max_change"):
        best = recommend(fitted(X, (X + 1) ** 2), StabilitySpec(0.01, 0.1), bounds=bounds)
    assert not best.confident
    assert best.probability < 0.01
    assert best.x < 0.5


def test_input_constraints_and_discrete_values():
    model = fitted(X := uniform(30, 2), X.sum(-1, keepdim=True) + X[:, :1])
    spec, box = StabilitySpec(1, 0.05), unit_bounds(2)
    at_most = [(torch.tensor([0, 1]), -torch.ones(2), -1.2)]
    for options, expected in [
        ({"inequality_constraints": at_most}, [1, 0.2]),
        ({"fixed_features": {0: 0.3}}, [0.3, 1]),
        ({"discrete_dims": {1: [0, 0.5, 1]}, "inequality_constraints": at_most}, [1, 0]),
        (
            {"choices": [[0.1, 0.9], [0.5, 0.5], [1, 1]], "inequality_constraints": at_most},
            [0.5, 0.5],
        ),
    ]:
        assert recommend(model, spec, bounds=box, **options).x.tolist() == pytest.approx(
            expected, abs=1e-3
        )
    allowed = X[X.sum(-1) <= 1.2]
    best = recommend(model, spec, inequality_constraints=at_most)
    assert torch.equal(best.x, allowed[(allowed @ X.new_tensor([2, 1])).argmax()])


def test_two_outputs_with_their_own_tolerances_and_a_constraint():
    X, _ = two_peak_data()
    model = ModelListGP(two_peak_model(), fitted(X, X**2))
    first = ScalarizedPosteriorTransform(torch.tensor([1.0, 0.0]))
    both = VariationScore(model, SPEC, output_index=0) * VariationScore(
        model, StabilitySpec(0.0715, 0.05), output_index=1
    )
    assert recommend(
        model, both, posterior_transform=first, confidence=0.8
    ).x.item() == pytest.approx(0.675)
    limited = recommend(model, SPEC, posterior_transform=first, constraints={1: (0.66, None)})
    assert limited.x.item() == pytest.approx(0.825)
    with pytest.warns(UserWarning, match="No point"):
        assert not recommend(
            model, SPEC, posterior_transform=first, constraints={1: (5, None)}
        ).confident


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"confidence": 95}, ValueError, "between 0 and 1"),
        ({"X": torch.zeros(3)}, ValueError, "n x 1"),
        ({"X": torch.zeros(0, 1)}, ValueError, "no allowed point"),
        ({"bounds": [[1.0], [0.0]]}, ValueError, "lower row first"),
        ({"bounds": [0.0, 1.0]}, ValueError, "2 x 1"),
        ({"choices": [[0.5]]}, ValueError, "choices as X"),
        ({"confidance": 0.9}, TypeError, "confidance"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        recommend(two_peak_model(), SPEC, **options)


@pytest.mark.skipif(not BARRELS.exists(), reason="the crossed-barrel measurements are not here")
def test_crossed_barrel():
    """Crush tests by Gongora et al., Science Advances 6(15), 2020."""
    data = torch.tensor(np.loadtxt(BARRELS, delimiter=",", skiprows=1))
    model = SingleTaskGP(data[:, :4], data[:, 4:], input_transform=Normalize(4)).eval()
    # What fit_gpytorch_mll finds, in half a minute.
    model.covar_module.lengthscale = torch.tensor([0.3867, 0.1156, 0.4021, 0.5799])
    model.likelihood.noise, model.mean_module.constant = 0.2131, -0.1852
    spec = StabilitySpec(3, [0, 5, 0.05, 0.05])
    designs = [[12, 75, 2.4, 0.7], [12, 200, 1.5, 1.4], [12, 175, 1.6, 1.4], [12, 100, 2.1, 1.05]]
    verdict = assess(model, spec, designs)
    assert verdict.value.tolist() == pytest.approx([40.3, 40.3, 38.8, 35.5], abs=0.1)
    assert verdict.probability.tolist() == pytest.approx([0.11, 0.41, 0.85, 0.98], abs=0.04)
    best = recommend(model, spec)
    assert (best.x.tolist(), best.confident) == (designs[-1], True)


def test_float32_observations_lie_on_their_bounds_and_levels():
    levels = [20.1, 20.4, 20.7]
    X = torch.tensor(levels).repeat(2)[:, None]
    model, spec = SingleTaskGP(X, X, input_transform=Normalize(1)), StabilitySpec(9, 0.01)
    assert recommend(model, spec, discrete_dims={0: levels}).x == X[-1]
    assert recommend(model, spec, fixed_features={0: 20.7}).x == X[-1]
