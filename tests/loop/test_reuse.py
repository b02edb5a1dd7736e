"""A step reuses a recent fit where it can, and what it returns depends on the data alone."""

import pickle
from dataclasses import replace

import pytest
import torch

from botorch_stable import StabilitySpec, StableOptimizer, fit_model
from botorch_stable.fitting.output import fit_output
from botorch_stable.fitting.reuse import count_expected, extended
from tests.models import unit_bounds

SPEC = StabilitySpec(0.1, 0.03)
X = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(44, dtype=torch.float64)


def waves(X):
    return (3 * X[:, :1]).sin() + (2 * X[:, 1:]).cos()


def cliff(X):
    return waves(X) - 5.0 * (X[:, :1] > 0.6)


def told(rows, f=waves, **keywords):
    optimizer = StableOptimizer(unit_bounds(2), SPEC, seed=0, **keywords)
    optimizer.tell(X[:rows], f(X[:rows]))
    return optimizer


@pytest.fixture
def fitted_rows(monkeypatch):
    rows = []

    def counted(raw, *arguments, **keywords):
        rows.append(len(raw.X))
        return fit_output(raw, *arguments, **keywords)

    monkeypatch.setattr("botorch_stable.fitting.model.fit_output", counted)
    return rows


@pytest.mark.parametrize("noise", [None, 1e-3])
def test_the_extended_posterior_is_gpytorchs_with_the_same_kernel(noise):
    Y = torch.cat([waves(X), 100 * waves(X.flip(-1))], -1)
    model = fit_model(X[:40], Y[:40], SPEC, Yvar=noise)
    Yvar, points = None if noise is None else torch.full_like(Y[40:, 0], noise), 1.2 * X[-6:]
    for index, part in enumerate(model.models):
        before = part.posterior(torch.cat([points, X[40:]]))
        mean, K = before.mean[:, 0], before.covariance_matrix
        observed = part.likelihood.noise[0] * part.outcome_transform.stdvs.square()[0]
        weights = torch.linalg.solve(K[6:, 6:] + observed * torch.eye(4), K[6:, :6])
        after = extended(part, X[40:], Y[40:, index], Yvar).posterior(points)
        expected = mean[:6] + (Y[40:, index] - mean[6:]) @ weights
        torch.testing.assert_close(after.mean[:, 0], expected, rtol=1e-5, atol=1e-6)
        variance = (K[:6, :6] - K[:6, 6:] @ weights).diagonal()
        torch.testing.assert_close(after.variance[:, 0], variance, rtol=1e-2, atol=1e-9)


@pytest.mark.parametrize("error", [0.3, torch.nan])
def test_a_surprise_or_a_missing_outcome_calls_for_a_refit(error):
    model = fit_model(X[:40], waves(X[:40]), SPEC)
    y = waves(X[40:])[:, 0]
    assert count_expected(model, X[40:], y) == 4
    assert count_expected(model, X[40:], y + torch.tensor([0, 0, error, 0])) == 2


def test_a_point_that_places_a_cliff_calls_for_a_refit():
    model = fit_model(X[:40], cliff(X[:40]), SPEC)
    far, near = torch.tensor([[[0.2, 0.5]], [[0.595, 0.5]]], dtype=torch.float64)
    assert count_expected(model, far, cliff(far)[:, 0]) == 1
    assert count_expected(model, near, model.fit.output.moments(near)[0]) == 0


def test_expected_results_share_a_fit_but_an_answer_has_its_own(fitted_rows):
    optimizer = told(40)
    for x in X[40:43].split(1):
        optimizer.ask()
        optimizer.tell(x, waves(x))
    assert fitted_rows == [40]
    optimizer.recommend()
    assert fitted_rows == [40, 43]


def test_a_surprise_refits_only_its_own_output(fitted_rows):
    Y = torch.cat([waves(X), waves(X.flip(-1))], -1)
    Y[40, 1] += 0.3
    optimizer = StableOptimizer(unit_bounds(2), replace(SPEC, limits={1: (None, 9)}), seed=0)
    optimizer.tell(X[:41], Y[:41])
    optimizer.ask()
    assert fitted_rows == [40, 40, 41]
    optimizer.tell(X[41:42], Y[41:42])
    optimizer.ask()
    assert fitted_rows == [40, 40, 41]


@pytest.mark.parametrize(
    ("keywords", "asking"), [({}, {"budget": 45}), ({}, {"q": 2}), ({"exact_inputs": False}, {})]
)
def test_closing_checks_batches_and_drifting_inputs_get_a_full_fit(fitted_rows, keywords, asking):
    told(42, **keywords).ask(**asking)
    assert fitted_rows == [42]


@pytest.mark.parametrize("f", [waves, cliff])
def test_a_resumed_run_goes_on_as_it_would_have(f):
    optimizer = told(40, f)
    for _ in range(2):
        x = optimizer.ask()
        optimizer.tell(x, f(x))
    unpickled = pickle.loads(pickle.dumps(optimizer))
    retold = StableOptimizer(unit_bounds(2), SPEC, seed=0)
    retold.tell(optimizer.X, optimizer.Y)
    retold.recommend()
    expected = optimizer.ask()
    assert unpickled.ask().equal(expected)
    assert retold.ask().equal(expected)
