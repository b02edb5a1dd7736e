"""Arguments that come from BoTorch's acquisitions either work, or are explained."""

import inspect

import pytest
from botorch.acquisition import analytic, logei
from botorch.acquisition.multi_objective.logei import (
    qLogExpectedHypervolumeImprovement,
    qLogNoisyExpectedHypervolumeImprovement,
)

from botorch_stable import EISG, UCBSG, LogEISG, StabilitySpec, qLogEHVISG, qLogEISG
from tests.models import fitted, wave_data

pytestmark = pytest.mark.quick

X, Y = wave_data(2, 10, noise=0.1)
MODEL, SPEC = fitted(X, Y), StabilitySpec(0.4, 0.1)
OURS = [EISG, LogEISG, UCBSG, qLogEISG, qLogEHVISG]
THEIRS = {
    logei.qLogExpectedImprovement: "best_f sampler objective eta fat tau_max tau_relu",
    logei.qLogNoisyExpectedImprovement: "prune_baseline cache_root marginalize_dim incremental",
    analytic.LogConstrainedExpectedImprovement: "objective_index",
    analytic.LogNoisyExpectedImprovement: "X_observed num_fantasies",
    analytic.UpperConfidenceBound: "beta",
    qLogExpectedHypervolumeImprovement: "ref_point partitioning",
    qLogNoisyExpectedHypervolumeImprovement: "alpha cache_pending max_iep incremental_nehvi",
}


@pytest.mark.parametrize("kind", OURS)
def test_each_keyword_of_botorchs_gets_its_own_reason(kind):
    for theirs, names in THEIRS.items():
        assert {*names.split()} <= {*inspect.signature(theirs).parameters}
        for name in {*names.split()} - {*inspect.signature(kind).parameters}:
            with pytest.raises(TypeError, match=f"^{kind.__name__} takes no {name}: ") as caught:
                kind(MODEL, SPEC, **{name: 1})
            assert "unknown" not in str(caught.value)


def test_all_are_explained_at_once_even_without_a_spec():
    with pytest.raises(TypeError, match=r"best_f: .* does not hold.*\n.*cache_root: .*Leave it"):
        qLogEISG(model=MODEL, best_f=1.0, cache_root=False)


@pytest.mark.parametrize("kind", OURS)
@pytest.mark.parametrize(
    ("arguments", "keywords"),
    [((), {}), ((Y.max(),), {}), ((SPEC, X, 1), {}), ((SPEC,), {"X_pendng": X})],
)
def test_any_other_wrong_call_is_shown_the_right_one(kind, arguments, keywords):
    name = kind.__name__
    with pytest.raises(TypeError, match=rf"^{name}\b.*Call {name}\(model, stability.*X_pending"):
        kind(MODEL, *arguments, **keywords)
