"""The private names that the core relies on still mean what it takes them to mean."""

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, UpperConfidenceBound

from botorch_stable import EISG, LogEISG, StabilitySpec, _upstream, qLogEISG
from tests.model_zoo import X, build

pytestmark = pytest.mark.quick


def test_training_data():
    model = build("RBF")
    assert torch.equal(_upstream.untransformed_train_inputs(model), X)
    assert vars(model)[_upstream.TARGETS_ATTRIBUTE] is model.train_targets
    assert _upstream.task_column(build("MultiTaskGP")) == 2
    assert _upstream.output_task(build("MultiTaskGP"), 1) == 1


def test_the_fast_walk_finds_what_torch_finds():
    model = build("ModelListGP")
    modules, tensors = _upstream.modules_and_tensors(model)
    assert set(modules) == set(model.modules())
    assert set(map(id, tensors)) == set(map(id, [*model.parameters(), *model.buffers()]))


def test_a_transformed_posterior_unwraps():
    model = build("Log outcomes")
    inner, transform = _upstream.unwrap(model.posterior(X))
    torch.testing.assert_close(transform(inner.mean), inner.mean.exp())


def test_a_variational_model_memoises():
    model = build("SingleTaskVariationalGP")
    model.posterior(X)
    assert _upstream.memoised_results(model.model.variational_strategy)


def test_caches_are_cleared():
    model = build("SingleTaskVariationalGP")
    model.posterior(X)
    _upstream.clear_caches(model)
    assert not _upstream.memoised_results(model.model.variational_strategy)


def test_log_valued_acquisitions_are_marked_as_botorchs_are():
    model, spec = build("RBF"), StabilitySpec(1, 0.1)
    logs = LogExpectedImprovement(model, 0), LogEISG(model, spec), qLogEISG(model, spec)
    assert all(map(_upstream.is_log_valued, logs))
    assert not any(
        map(_upstream.is_log_valued, (UpperConfidenceBound(model, 1), EISG(model, spec)))
    )
