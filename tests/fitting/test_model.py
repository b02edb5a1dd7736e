import math

import pytest
import torch

from botorch_stable import DerivativeGP, StabilitySpec, assess, fit_model, suggest
from tests.models import normal, uniform

pytestmark = pytest.mark.quick

SPEC = StabilitySpec(0.1, [0.2, 0], relative=True)
INPUTS = {"log_dims": [0], "cat_dims": {1: [3, 5, 9]}}


def points(count, seed):
    U = uniform(count, 2, seed=seed)
    return torch.stack([10 ** (-4 * U[:, 0]), U.new_tensor([3, 5, 9])[(3 * U[:, 1]).long()]], -1)


def truth(X):
    decade = X[:, 0].log10()
    return torch.stack([decade.sin() + (X[:, 1] == 5), 1e3 + 50 * decade], -1)


X = points(45, 0)


def test_it_predicts_every_output_in_raw_units():
    Y, new = truth(X), points(20, 1)
    Y[4, 1] = Y[7] = math.nan
    model = fit_model(X.numpy(), Y.tolist(), SPEC, **INPUTS)
    error = (model.posterior(new).mean - truth(new)).abs().median(0).values
    assert (error < error.new_tensor([0.01, 0.5])).all()
    assert [len(part.train_targets) for part in model.models] == [44, 43]
    change = assess(model, SPEC, X.new_tensor([[0.01, 5]]), output_index=1).change
    assert change.item() == pytest.approx(-50 * math.log10(0.8), rel=0.03)


def test_the_model_knows_its_categories():
    model = fit_model(X, truth(X)[:, 0], SPEC, **INPUTS)
    with pytest.raises(ValueError, match="categorical"):
        assess(model, StabilitySpec(0.1, 0.2, relative=True), X[:1])
    with pytest.raises(ValueError, match="as categories"):
        suggest(model, SPEC, [[1e-4, 3], [1, 9]])


def test_two_categories_and_a_constant_input_keep_their_derivatives():
    U = torch.cat([uniform(20, 1), (uniform(20, 1, seed=1) > 0.5).double(), torch.zeros(20, 1)], -1)
    model = fit_model(U, 3 * U[:, 0] + U[:, 1], StabilitySpec(1, [0.1, 0, 0]), cat_dims={1: [0, 1]})
    assert DerivativeGP(model).posterior(U[:1]).mean[0, 0].item() == pytest.approx(3, rel=0.02)


def test_each_output_has_its_own_known_noise():
    U = uniform(30, 1)
    Y = U + normal(30, 2) * U.new_tensor([0.01, 0.2])
    model = fit_model(U, Y, StabilitySpec(1, 0.1), Yvar=[1e-4, 0.04])
    noisy, clean = (model.posterior(U[:1], observation_noise=flag) for flag in (True, False))
    assert (noisy.variance - clean.variance)[0].tolist() == pytest.approx([1e-4, 0.04], rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"spec": 0.1}, TypeError, "StabilitySpec"),
        ({"X": X[:, 0]}, ValueError, "one point to a row"),
        ({"X": X[:0]}, ValueError, "empty"),
        ({"Y": truth(X).T}, ValueError, "a row of outputs"),
        ({"Y": truth(X) * X.new_tensor([math.nan, 1])}, ValueError, r"Outputs \[0\] have no"),
        ({"Yvar": [1, 1, 1]}, ValueError, "Yvar has shape"),
        ({"X": X - X.new_tensor([0.5, 0])}, ValueError, "positive"),
        ({"cat_dims": [1]}, TypeError, "values of each input"),
        ({"cat_dims": {1: [3, 5]}}, ValueError, "a point has 9"),
        ({"spec": StabilitySpec(1, [0.1, 0])}, ValueError, "radius reaches zero"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        fit_model(**{"X": X, "Y": truth(X), "spec": SPEC, **INPUTS, **changes})
