"""Outcomes that were standardised by hand get one warning, and a caveat on every verdict."""

import warnings

import pytest
import torch
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.utils.transforms import standardize

from botorch_stable import LogEISG, StabilitySpec, assess, fit_model, qLogEISG, recommend, suggest
from botorch_stable.gp.reader.units import is_standardised
from tests.models import fitted, normal, unit_bounds

X = torch.linspace(0, 1, 12, dtype=torch.float64)[:, None]
Y = 500 * X
SPEC = StabilitySpec(1.0, 0.05)
MESSAGE = "The outcomes look standardised by hand"
QUICK = {"num_restarts": 2, "raw_samples": 8}


@pytest.fixture(autouse=True)
def no_earlier_warnings(monkeypatch):
    monkeypatch.setattr("botorch_stable._warnings._GIVEN", set())


@pytest.mark.parametrize(
    "call",
    [
        lambda model: assess(model, SPEC, X[:1]),
        lambda model: recommend(model, SPEC),
        lambda model: suggest(model, SPEC, unit_bounds(1), **QUICK),
        lambda model: optimize_acqf(LogEISG(model, SPEC), unit_bounds(1), 1, **QUICK),
        lambda model: qLogEISG(model, SPEC),
    ],
)
def test_a_loop_is_warned_once_at_its_own_line(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for n in (11, 12):
            call(SingleTaskGP(X[:n], standardize(Y[:n])))
    assert [w.filename for w in caught if MESSAGE in str(w.message)] == [__file__]


def test_another_problem_is_warned_anew():
    for start in (0, 1):
        with pytest.warns(UserWarning, match=MESSAGE):
            LogEISG(SingleTaskGP(X[start:], standardize(Y[start:])), SPEC)


def two_tasks(y):
    tasks = torch.cat([torch.cat([X, torch.full_like(X, task)], -1) for task in (0, 1)])
    return MultiTaskGP(tasks, y, -1, output_tasks=[1])


@pytest.mark.parametrize(
    "build",
    [
        lambda: SingleTaskGP(X, standardize(Y)),
        lambda: SingleTaskGP(X, standardize(Y), outcome_transform=None),
        lambda: SingleTaskGP(X.float(), standardize(1e4 + Y.float())),
        lambda: SingleTaskGP(X, (Y - Y.mean()) / Y.std(correction=0)),
        lambda: SingleTaskGP(X, (Y - Y[:6].mean()) / Y[:6].std()),
        lambda: two_tasks(standardize(torch.cat([Y, 2 * Y]))),
        lambda: two_tasks(torch.cat([Y, standardize(Y)])),
        lambda: fit_model(X, standardize(Y), SPEC),
    ],
)
def test_every_verdict_has_the_caveat(build):
    with pytest.warns(UserWarning, match=MESSAGE):
        model = build()
        assert MESSAGE in assess(model, SPEC, X[5:6]).caveat[0]
    assert MESSAGE in recommend(model, SPEC, X=X[5:6], confidence=None).caveat


def test_the_output_of_an_outcome_constraint_is_named():
    model = ModelListGP(SingleTaskGP(X, Y), SingleTaskGP(X, standardize(Y)))
    spec = StabilitySpec({0: 1.0}, 0.05)
    with pytest.warns(UserWarning, match="those of output 1 have mean 0"):
        LogEISG(model, spec, constraints={1: (None, 250)})


def test_raw_outcomes_give_the_true_change_and_no_caveat():
    verdict = assess(fitted(X, Y), SPEC, X[5:6])
    assert verdict.change.item() == pytest.approx(25, rel=0.02)
    assert (verdict.probability.item(), verdict.caveat) == (0, (None,))


def test_outcomes_that_merely_have_that_scale_pass():
    assert not any(is_standardised(y) for y in normal(200, 50))
    assert not is_standardised(torch.tensor([-1.0, 0.0, 1.0]))
