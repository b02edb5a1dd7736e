"""Blanks, late arrivals, copies and unused outputs."""

import math
import warnings

import pytest
import torch
from botorch.exceptions import UnsupportedError

from botorch_stable import StabilitySpec, StableOptimizer, assess, fit_model, recommend, suggest
from tests.models import fitted, grid, normal, uniform, unit_bounds

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore:The evaluation at")]
ASSAY = StabilitySpec(0.5, 0.03, limits={1: (None, 0.7)})


def told(*tables, spec=ASSAY, **options):
    optimizer = StableOptimizer(unit_bounds(tables[0][0].shape[-1]), spec, seed=0, **options)
    for X, Y in tables:
        optimizer.tell(X, Y, on_failure="continue")
    return optimizer


def yield_and_assay(X):
    return torch.stack([X.sum(-1), X[:, 0] ** 2], -1)


def blanked(Y, rows=slice(None), column=slice(None)):
    Y = Y.clone()
    Y[rows, column] = math.nan
    return Y


def test_a_later_number_fills_the_blank():
    X = uniform(14, 1)
    Y = yield_and_assay(X)
    halves = blanked(Y, column=1), blanked(Y, column=0)
    whole, expected = told((X, Y)), told((X, Y)).ask()
    for late in (told((X, halves[0]), (X, halves[1])), told((X, halves[0]), (X, Y))):
        assert late.Y.equal(Y) and late.ask().equal(expected)
    model = fit_model(X.repeat(2, 1), torch.cat(halves), ASSAY, bounds=unit_bounds(1))
    assert repr(recommend(model, ASSAY)) == repr(whole.recommend())


def test_a_model_that_was_fitted_before_a_late_arrival_is_not_kept():
    X = grid(12)
    optimizer = told((X, blanked(yield_and_assay(X), slice(9, None), 1)))
    before = optimizer.model
    optimizer.tell(X[9:], yield_and_assay(X[9:]))
    assert optimizer.model is not before and len(optimizer.X) == 12


@pytest.mark.parametrize("rows", [slice(2, None), slice(None)], ids=["mostly", "wholly"])
@pytest.mark.parametrize("factory", [None, fitted])
def test_a_blank_output_that_nothing_uses_has_no_effect(rows, factory):
    X = uniform(23, 1)
    Y = yield_and_assay(X)
    wider = StableOptimizer(unit_bounds(1), ASSAY, seed=0, model_factory=factory)
    with warnings.catch_warnings(action="error"):
        wider.tell(X, blanked(torch.cat([Y, normal(23, 1)], -1), rows, 2))
    plain = told((X, Y), model_factory=factory)
    assert wider.recommend().x.equal(plain.recommend().x)
    assert factory or wider.ask().equal(plain.ask())


def test_an_output_without_any_value_refuses_to_be_used():
    X = grid(9)
    model = fit_model(X, blanked(X.repeat(1, 3), column=2), ASSAY)
    with pytest.raises(UnsupportedError, match="BlankOutput holds no training data"):
        recommend(model, ASSAY, constraints={2: (0, 1)})


@pytest.mark.parametrize("column", [1, slice(None)], ids=["skipped assays", "failures"])
def test_blanks_that_fall_anywhere_are_no_zone(column, seed=0):
    X, rows = uniform(36, 2, seed=seed), torch.arange(36) % 3 > 0
    Y = yield_and_assay(X)
    with_blanks, alone = told((X, blanked(Y, rows, column))), told((X[~rows], Y[~rows]))
    best, without = with_blanks.recommend(), alone.recommend()
    assert best.confident and best.value >= without.value - 0.01


@pytest.mark.parametrize("rate", [0, 0.3])
def test_a_zone_is_found_among_random_failures(rate):
    X, spec = uniform(80, 2), StabilitySpec(0.5, 0.03)
    y = X.sum(-1).where((X[:, 0] < 0.6) & (uniform(80, seed=1) >= rate), math.nan)
    verdict = assess(fit_model(X, y, spec), spec, [[0.25, 0.5], [0.62, 0.5], [0.9, 0.5]])
    assert (verdict.probability >= 0.95).tolist() == [True, False, False]


@pytest.mark.parametrize("pieces", [[(0, 10), (0, 15), (0, 20), (0, 25)], [(0, 10), (9, 25)]])
def test_a_growing_sheet_counts_each_row_once(pieces):
    X, spec = uniform(25, 1), StabilitySpec(0.5, 0.05)
    y = X[:, 0] + 0.1 * normal(25)
    once, again = (told(*((X[a:b], y[a:b]) for a, b in p), spec=spec) for p in ([(0, 25)], pieces))
    assert again.X.equal(X) and repr(again.recommend()) == repr(once.recommend())


def test_growing_sheets_that_are_pasted_together_count_each_row_once():
    X, spec = uniform(25, 1), StabilitySpec(0.5, 0.05)
    y, rows = X[:, 0] + 0.1 * normal(25), [*range(10), *range(15), *range(20), *range(25)]
    once, again = (recommend(fit_model(X[r], y[r], spec), spec) for r in ([*range(25)], rows))
    assert repr(once) == repr(again)


def test_an_identical_repeat_is_kept():
    X, spec = grid(5), StabilitySpec(1, 0.1)
    assert len(told((X, X), (X[:1], X[:1]), spec=spec).X) == 6
    sheet = torch.cat([X, X[:1]])
    assert len(told((X, X), (sheet, sheet), spec=spec).X) == 6


@pytest.mark.parametrize(("budget", "is_check"), [(18, True), (22, False)])
def test_the_budget_counts_the_models_failures_and_the_others(budget, is_check):
    X, spec = torch.cat([grid(11), 2 + grid(3)]), StabilitySpec(0.1, 0.03)
    model = fit_model(X, -(X - 0.6).square().where(X < 2, math.nan), spec)
    x = suggest(model, spec, unit_bounds(1), X_failed=3.5 + grid(3), budget=budget, seed=0)
    assert (abs(abs(x.item() - 0.6) - 0.03) < 1e-6) == is_check
