"""What a well-behaved torch module does, and what it leaves alone."""

import copy
import io
import pickle
import random

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize

import botorch_stable as bs
from tests import model_zoo
from tests.models import fit, fitted, uniform, unit_bounds, wave_data

X, Y = wave_data(2, 20)
SPEC, TEST = bs.StabilitySpec(0.3, 0.08), uniform(6, 1, 2, seed=1)
MODULES = [bs.VariationScore, bs.EISG, bs.LogEISG, bs.UCBSG, bs.qLogEISG]


@pytest.fixture(scope="module")
def model():
    return fitted(X, Y)


@pytest.mark.parametrize("kind", MODULES)
def test_batch_shapes_and_grad_modes(model, kind):
    module = kind(model, SPEC)
    expected = module(TEST).flatten()
    assert module(TEST.view(2, 3, 1, 2)).shape[:2] == (2, 3)
    torch.testing.assert_close(module(TEST.view(2, 3, 1, 2)).flatten(), expected)
    torch.testing.assert_close(module(TEST[0]), expected[:1])
    fresh = copy.deepcopy(model)
    for mode in (torch.inference_mode, torch.no_grad):
        with mode():
            torch.testing.assert_close(kind(fresh, SPEC)(TEST).flatten(), expected)
    assert torch.autograd.grad(kind(fresh, SPEC)(x := TEST.clone().requires_grad_()).sum(), x)[
        0
    ].any()


@pytest.mark.parametrize("kind", MODULES)
def test_copies_and_pickles(kind):
    module = kind(fitted(X, Y), SPEC)
    expected, file = module(TEST), io.BytesIO()
    torch.save(module, file)
    file.seek(0)
    for twin in (
        copy.deepcopy(module),
        pickle.loads(pickle.dumps(module)),
        torch.load(file, weights_only=False),
    ):
        assert torch.equal(twin(TEST), expected)


@pytest.mark.parametrize("kind", MODULES)
def test_float32(model, kind):
    expected = kind(model, SPEC)(TEST)
    single = kind(copy.deepcopy(model), SPEC).to(torch.float32)(TEST.float())
    torch.testing.assert_close(single, expected.float(), atol=1e-3, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The model inputs are of type")
def test_a_float32_model_end_to_end():
    single = fitted(X.float(), Y.float())
    best = bs.recommend(single, SPEC, bounds=unit_bounds(2).float())
    results = [
        best.x,
        bs.suggest(single, SPEC, unit_bounds(2).float()),
        bs.assess(single, SPEC, TEST[0].float()).value,
    ]
    assert {result.dtype for result in results} == {torch.float32}
    assert best.confident


@pytest.mark.parametrize("kind", MODULES)
def test_no_tensor_is_made_on_the_default_device(kind):
    """With the default set to a device that holds no data, a stray tensor cannot be used."""
    local, spec = fitted(X, Y), bs.StabilitySpec(0.3, 0.0801, shape="box")
    with torch.device("meta"):
        value, verdict = kind(local, spec)(TEST), bs.assess(local, spec, TEST[0])
    assert torch.equal(value, kind(local, spec)(TEST))
    assert verdict.probability.device == TEST.device


@pytest.mark.filterwarnings("ignore:No point is stable")
def test_the_model_and_the_random_state_are_left_alone():
    untouched = SingleTaskGP(X, Y, input_transform=Normalize(2))
    before = copy.deepcopy(untouched.state_dict())
    states = torch.get_rng_state(), random.getstate(), np.random.get_state()[1].copy()
    for kind in MODULES:
        kind(untouched, SPEC)(TEST.clone().requires_grad_()).sum().backward()
    bs.suggest(untouched, SPEC, unit_bounds(2), discrete_dims={0: [0, 0.5, 1]})
    bs.recommend(untouched, SPEC, bounds=unit_bounds(2))
    bs.StableOptimizer(unit_bounds(2), SPEC, n_initial=3).run(lambda x: x[:, 0], 4, progress=False)
    assert untouched.training
    assert torch.equal(untouched.train_inputs[0], X)
    assert all(p.grad is None and p.requires_grad for p in untouched.parameters())
    torch.testing.assert_close(untouched.state_dict(), before, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), states[0])
    assert random.getstate() == states[1]
    assert (np.random.get_state()[1] == states[2]).all()


@pytest.mark.parametrize("kind", MODULES)
def test_a_refit_or_new_data_is_followed(kind):
    changing = SingleTaskGP(X, Y)
    module = kind(changing, SPEC)
    previous = module(TEST)
    for change in (fit, lambda m: m.set_train_data(targets=m.train_targets.flip(0))):
        change(changing)
        now = module(TEST)
        assert not torch.allclose(now, previous)
        assert torch.equal(now, kind(copy.deepcopy(changing), SPEC)(TEST))
        previous = now


def test_a_score_from_before_conditioning_is_refused():
    old = fitted(X, Y)
    score = bs.VariationScore(old, SPEC)
    old.posterior(TEST)
    new = old.condition_on_observations(TEST[0], Y[:1])
    for use in (bs.LogEISG, bs.recommend):
        with pytest.raises(ValueError, match="earlier model"):
            use(new, score)


def test_a_model_with_gradients_in_its_caches_can_be_read():
    variational = model_zoo.BUILDERS["SingleTaskVariationalGP"]()
    mean = variational.posterior(1 + TEST[:, 0]).mean[:, 0]
    torch.testing.assert_close(bs.assess(variational, SPEC, 1 + TEST[:1, 0]).value, mean[:1])


@pytest.mark.parametrize("name", ["RBF", "Rational quadratic"])
def test_verdicts_and_searches_run_in_inference_mode(name):
    model, spec, box = model_zoo.build(name), bs.StabilitySpec(0.5, 0.05), model_zoo.BOUNDS

    if name != "RBF":  # The general path is slow, and takes the same steps along one input.
        spec = bs.StabilitySpec(5, [0.05, 0])

    def answers():
        verdict = bs.assess(model, spec, box.mean(0, keepdim=True)).change
        return (
            verdict,
            bs.suggest(model, spec, box, seed=0),
            bs.recommend(model, spec, bounds=box).x,
        )

    with torch.inference_mode():
        inside = answers()
    torch.testing.assert_close(inside, answers())
