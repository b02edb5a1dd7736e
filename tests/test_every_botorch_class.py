"""For every class of BoTorch's, ``assess`` agrees with the model's own draws or names its cause."""

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import MultiTaskGP

from botorch_stable import StabilitySpec, assess, recommend
from botorch_stable.gp.reader import read
from tests.botorch_zoo import BASES, CLASSES, IN_THE_TABLE, JUDGED, REFUSED
from tests.models import state_of
from tests.test_support import SUPPORTED

pytestmark = pytest.mark.filterwarnings("ignore")


def test_every_class_is_listed():
    assert {*IN_THE_TABLE.values()} <= {*SUPPORTED}
    if unlisted := sorted(set(CLASSES) - {*BASES, *IN_THE_TABLE, *JUDGED, *REFUSED}):
        pytest.skip(f"This BoTorch has {unlisted}, which tests/botorch_zoo.py does not list yet.")


def test_a_class_that_botorch_adds_is_named_and_fails_nothing(monkeypatch):
    monkeypatch.setitem(CLASSES, "NextYearsGP", MultiTaskGP)
    with pytest.raises(pytest.skip.Exception, match="NextYearsGP"):
        test_every_class_is_listed()


def own_draws(model, points):
    """Sample the last output through ``posterior`` alone, pooling the members of an ensemble."""
    if isinstance(model, MultiTaskGP):
        task = torch.full_like(points[:, :1], model._output_tasks[-1])
        points = torch.cat([points, task], -1)
    with torch.no_grad():
        draws = model.posterior(points).rsample(torch.Size([4000]))
    return draws[..., -1].reshape(-1, len(points))


@pytest.mark.parametrize("name", JUDGED)
def test_the_verdict_is_that_of_the_models_own_posterior(name):
    torch.manual_seed(0)
    model = JUDGED[name]()
    index, before = model.num_outputs - 1, state_of(model)
    X = read(model).output(index).train_X
    assert state_of(model) == before
    x, radius = X[X[:, 1].argmax()].clone(), torch.zeros_like(X[0])
    x[0], radius[0] = X[:, 0].mean(), 0.3 * X[:, 0].std()
    draws = own_draws(model, x + torch.linspace(-1, 1, 21).roll(-10)[:, None] * radius)
    spec = StabilitySpec((draws - draws[:, :1]).abs().amax(-1).median(), radius)

    before = state_of(model)
    verdict = assess(model, spec, x[None], output_index=index)
    assert state_of(model) == before
    assert verdict.probability.item() == pytest.approx(0.5, abs=0.05)
    assert (verdict.value - draws[:, 0].mean()).abs() < 0.1 * draws[:, 0].std()


@pytest.mark.parametrize("name", [name for name in JUDGED if name.startswith("Normalize")])
def test_candidates_are_in_the_units_of_the_posterior(name):
    model = JUDGED[name]()
    best = recommend(model, StabilitySpec(100, 0.01))
    torch.testing.assert_close(
        model.input_transform(best.x[None])[0],
        model.train_inputs[0][model(model.train_inputs[0]).mean.argmax()],
    )


@pytest.mark.parametrize("name", REFUSED)
def test_the_others_are_refused_with_their_cause(name):
    build, cause = REFUSED[name]
    model = build()
    before = state_of(model)
    with pytest.raises(UnsupportedError, match=cause):
        assess(model, StabilitySpec(0.1, 0.3), [[0.2, 2.5]], output_index=0)
    assert state_of(model) == before
