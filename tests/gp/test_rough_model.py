"""What torch and BoTorch ask of any model either works on a rough one, or says why not."""

import copy
import io
import pickle

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.sampling import SobolQMCNormalSampler

from botorch_stable import StabilitySpec, assess, fit_model
from botorch_stable.gp.default.model import RoughGP
from tests.models import grid

pytestmark = pytest.mark.quick

U, SPEC = grid(31), StabilitySpec(1, 2.0)
X, Y = 100 + 100 * U, torch.cat([U + 5 * (U > 0.61), (4 * U).sin()], -1)
NEW_X, NEW_Y = X.new_tensor([[230.0]]), X.new_tensor([[7.3, 0.5]])


@pytest.fixture(scope="module")
def model():
    model = fit_model(X, Y, SPEC)
    assert [isinstance(part, RoughGP) for part in model.models] == [True, False]
    return model


def test_the_state_of_the_same_fit_loads(model):
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    file.seek(0)
    state = torch.load(file, weights_only=True)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), fit_model(X, Y, SPEC)):
        twin.load_state_dict(state)
        torch.testing.assert_close(twin.posterior(NEW_X).mean, model.posterior(NEW_X).mean)


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize("wrap", [lambda part: part, ModelListGP, torch.nn.Sequential])
def test_the_state_of_another_fit_is_refused(model, wrap, strict):
    rough = model.models[0]
    other = rough.condition_on_observations(NEW_X, NEW_Y[:, :1])
    with pytest.raises(UnsupportedError, match=r"another fit.*pickle"):
        wrap(rough).load_state_dict(wrap(other).state_dict(), strict=strict)


def test_a_list_is_conditioned_part_by_part_as_its_refusal_says(model):
    with pytest.raises(UnsupportedError, match="condition each part") as caught:
        model.condition_on_observations([NEW_X, NEW_X], NEW_Y)
    model.posterior(NEW_X)
    names = {"ModelListGP": ModelListGP, "model": model, "X": NEW_X, "Y": NEW_Y}
    after = eval(str(caught.value).split("each part: ")[1].removesuffix("."), names)
    values = [assess(after, SPEC, NEW_X, output_index=index).value.item() for index in (0, 1)]
    assert values == pytest.approx(NEW_Y[0].tolist(), abs=0.1)


def test_fantasies_are_refused(model):
    for each in (model, model.models[0]):
        with pytest.raises(UnsupportedError, match="fantasies"):
            each.fantasize(NEW_X, SobolQMCNormalSampler(torch.Size([2])))


def test_conditioning_keeps_the_labels(model):
    rough = copy.deepcopy(model.models[0])
    rough.input_labels, rough.output_label = ("kelvin",), "yield"
    after = rough.condition_on_observations(NEW_X, NEW_Y[:, :1])
    assert (after.input_labels, after.output_label) == (("kelvin",), "yield")
