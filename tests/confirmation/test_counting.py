"""The function confirm, against closed forms and by simulation."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import botorch_stable
from botorch_stable import StabilitySpec
from botorch_stable.confirmation.shares import Tally

pytestmark = pytest.mark.quick

confirm = partial(botorch_stable.confirm, seed=0, progress=False)
Z = stats.norm.ppf


def first(X):
    return X[:, 0]


def below(limit, coverage, radius=1.0, **keywords):
    keywords = {"shape": "normal", **keywords}
    return StabilitySpec(None, radius, limits={0: (None, limit)}, coverage=coverage, **keywords)


def noisy(f, deviation, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return lambda X: f(X) + deviation * torch.randn(len(X), generator=generator)


@pytest.mark.parametrize(("coverage", "runs"), [(0.95, 59), (0.99, 299)])
def test_so_many_flawless_runs_confirm_and_one_fewer_does_not(coverage, runs):
    enough, short = (confirm(first, below(9, coverage), [0], n) for n in (runs, runs - 1))
    assert (enough.outcome, enough.runs, enough.failures) == ("confirmed", runs, 0)
    assert (short.outcome, short.more_runs) == ("undecided", 1)
    assert "About 1 more" in str(short)


def test_the_interval_is_scipys_exact_one():
    check = confirm(first, below(Z(0.9), 0.9), [0], 500, confidence=0.9)
    low, high = (
        stats.binomtest(500 - check.failures, 500, alternative=side).proportion_ci(0.9)[end]
        for end, side in enumerate(["greater", "less"])
    )
    assert check.share_interval == pytest.approx((low, high)) and 30 < check.failures < 70


@pytest.mark.parametrize(("coverage", "runs"), [(0.9, 100), (0.95, 300), (0.99, 2000)])
def test_at_the_edge_each_wrong_outcome_has_at_most_its_risk(coverage, runs):
    outcomes = np.array(
        [Tally(coverage, runs, k, 0, (0.05, 0.05)).outcome for k in range(runs + 1)]
    )
    chances = stats.binom.pmf(np.arange(runs + 1), runs, 1 - coverage)
    for wrong in ("confirmed", "refuted"):
        assert 0.02 < chances[outcomes == wrong].sum() <= 0.05


@pytest.mark.parametrize(("share", "wrong"), [(0.899, "confirmed"), (0.901, "refuted")])
@pytest.mark.parametrize("levels", [None, {1: [0, 1, 2]}])
def test_by_simulation_too(share, wrong, levels):
    spec = below(Z(share), 0.9, [1, 0], levels=levels)
    outcomes = [confirm(first, spec, [0, 0], 300, seed=s, q=300).outcome for s in range(400)]
    assert outcomes.count(wrong) <= 0.05 * 400 and outcomes.count("undecided") > 300


RECORD = np.linspace(-1, 3, 401)[:, None]
SHARES = {
    "ball": (
        below(0.5, 0.9, [1, 1], shape="ball"),
        first,
        1 - (math.pi / 3 - 3**0.5 / 4) / math.pi,
    ),
    "box": (below(0.5, 0.9, [1, 1], shape="box"), first, 0.75),
    "relative": (below(5, 0.9, [0, 0.5], relative=True), lambda X: X[:, 1], stats.norm.cdf(3)),
    "log": (
        StabilitySpec.from_offsets(None, RECORD * [1, 0], limits={0: (None, 2)}, coverage=0.9),
        first,
        301 / 401,
    ),
    "distributions": (
        StabilitySpec.from_distributions(
            None, [stats.gumbel_r(0, 1), None], limits={0: (None, 2)}, coverage=0.9
        ),
        first,
        stats.gumbel_r.cdf(2),
    ),
    "correlation": (
        StabilitySpec.from_distributions(
            None,
            [stats.norm(0, 1)] * 2,
            correlation=[[1, 0.5], [0.5, 1]],
            limits={0: (None, 4)},
            coverage=0.9,
        ),
        lambda X: X.sum(-1),
        stats.norm.cdf(2 / 3**0.5),
    ),
    "levels with shares": (
        below(2, 0.9, [1, 0], levels={1: {0: 0.75, 2: 0.25}}),
        lambda X: X.sum(-1),
        0.75 * stats.norm.cdf(2) + 0.125,
    ),
    "the worst level": (below(3, 0.9, [1, 0], levels={1: [0, 2]}), lambda X: X.sum(-1), 0.8413),
    "a change": (StabilitySpec(1, [1, 0], shape="normal", coverage=0.9), first, 0.6827),
    "a rise in percent": (
        StabilitySpec("50%", [1, 0], shape="normal", side="up", coverage=0.9),
        lambda X: X.sum(-1),
        0.8413,
    ),
    "outputs together": (
        StabilitySpec(None, 1, shape="normal", limits={0: (None, 1), 1: (None, 3)}, coverage=0.9),
        lambda X: X,
        0.8413**2,
    ),
    "a share for each": (
        StabilitySpec(
            None, 1, shape="normal", limits={0: (None, 1), 1: (None, 4)}, coverage={0: 0.5, 1: 0.99}
        ),
        lambda X: X,
        stats.norm.cdf(2),
    ),
    "scatter that a mean lacks": (below(2, 0.9, scatter={0: 1}), first, stats.norm.cdf(2**0.5)),
    "scatter that parts have": (below(2, 0.9, scatter={0: 1}), noisy(first, 1), 0.9214),
    "scatter beside slight noise": (below(2, 0.9, scatter={0: 1}), noisy(first, 0.1), 0.9214),
    "scatter that is the noise": (below(2, 0.9, scatter={0: "noise"}), noisy(first, 1), 0.9214),
    "runs that give NaN": (below(9, 0.9), lambda X: first(X).where(first(X) < 1, math.nan), 0.8413),
    "words": (
        StabilitySpec(None, 1, shape="normal", limits={1: "pass"}, coverage=0.9),
        lambda X: [[0, "OK" if x < 1 else "Fail"] for x in first(X)],
        0.8413,
    ),
}


@pytest.mark.parametrize("kind", SHARES)
def test_the_share_is_that_of_a_closed_form(kind):
    spec, f, share = SHARES[kind]
    low, high = confirm(f, spec, [0, 2], 20_000, confidence=0.9999).share_interval
    assert low < share < high < low + 0.04


@pytest.mark.parametrize("shape", ["ball", "box"])
def test_under_a_hard_radius_a_breach_refutes_and_none_confirms(shape):
    points, reach = [], 2 if shape == "box" else 2**0.5

    def f(X):
        points.append(X)
        return X.sum(-1)

    held, broken = (
        confirm(f, StabilitySpec(a * reach, 1, shape=shape), [0, 0]) for a in (1.01, 0.98)
    )
    assert (held.outcome, held.runs, broken.outcome) == ("confirmed", 300, "refuted")
    assert 0.97 < held.share_interval[0] < 0.99 and "of the tolerance region" in str(held)
    norms = torch.cat(points).norm(p=math.inf if shape == "box" else 2, dim=-1)
    assert len(points) == 600 and norms[0] == 0 and norms.max() == pytest.approx(1)


def test_under_a_hard_radius_noise_alone_seldom_refutes():
    def outcomes(limit):
        spec = below(limit, 1.0, shape="box")
        return [
            confirm(noisy(first, 0.1, s), spec, [0], 60, seed=s, q=60).outcome for s in range(100)
        ]

    assert outcomes(1).count("refuted") <= 5 and {*outcomes(0)} == {"refuted"}
    assert {*outcomes(1.5)} == {"confirmed"}


def test_every_recorded_offset_is_run_before_any_is_twice():
    spec = StabilitySpec.from_offsets(None, RECORD, limits={0: (None, 2.995)})
    assert confirm(first, spec, [0], 450).outcome == "refuted"


def test_a_point_on_its_edge_is_said_to_be():
    tally = Tally(0.9, 2000, 200, 0, (0.05, 0.05))
    assert tally.runs_to_settle() is None
    total = 2000 + tally._replace(failures=185).runs_to_settle()
    assert total == pytest.approx(1.645**2 * 0.9 * 0.1 / 0.0075**2, rel=0.1)
    tenths = iter(range(200))
    check = confirm(lambda X: float(next(tenths) % 10 == 0), below(0.5, 0.9), [0], 200)
    assert (check.outcome, check.more_runs) == ("undecided", None) and "its edge" in str(check)


def test_cpk_is_given_where_an_output_looks_normal():
    spec = StabilitySpec(None, 1, shape="normal", limits={0: (-6, 4.5), 1: (0, 99)}, coverage=0.9)
    tables = [
        confirm(lambda X: torch.cat([X, X.exp()], -1), spec, [0], 200, seed=s, q=200).table
        for s in range(100)
    ]
    normal, skewed = (pd.DataFrame([table.loc[i] for table in tables]) for i in (0, 1))
    assert ((normal["cpk_low"] < 1.5) & (normal["cpk_high"] > 1.5)).mean() > 0.88
    assert (normal["cpk_high"] - normal["cpk_low"]).mean() == pytest.approx(
        3.92 * normal["cpk"].std(), rel=0.2
    )
    assert skewed["cpk"].isna().all() and normal["deviation"].mean() == pytest.approx(1, abs=0.02)


@pytest.mark.filterwarnings("ignore:f raised")
def test_the_count_is_the_same_however_the_function_is_called():
    def one_at_a_time(X):
        if float(X) > 2:
            raise OSError("jammed")
        return float(X)

    spec = below(1.5, 0.9)
    with ThreadPoolExecutor(2) as pool:
        checks = [confirm(first, spec, [0], 1200, **k) for k in ({}, {"q": 1}, {"executor": pool})]
    checks += [confirm(f, spec, [0], 1200) for f in (one_at_a_time, lambda X: float(X[0, 0]))]
    assert len({(check.runs, check.failures) for check in checks}) == 1


def test_an_interrupt_keeps_the_runs_and_gains_nothing():
    calls = iter(range(100))

    def f(X):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return X

    with pytest.raises(KeyboardInterrupt) as caught:
        confirm(f, below(9, 0.95), [0], 300)
    check = caught.value.confirmation
    assert (check.runs, check.outcome, check.more_runs) == (100, "undecided", 200)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"runs": 0}, "runs must be"),
        ({"runs": 10**9}, "the limit is"),
        ({"confidence": 95}, "confidence must be"),
        ({"seed": -1}, "seed must be"),
        ({"q": 0}, "q must be"),
        ({"x": [0, math.nan]}, "NaN"),
        ({"x": [0, 0, 0]}, "2 entries"),
        ({"x": [[0, 0], [1, 1]]}, "one point"),
    ],
)
def test_bad_input_costs_no_evaluation(keywords, message):
    with pytest.raises(ValueError, match=message):
        confirm(pytest.fail, below(1, 0.9, [1, 1]), **{"x": [0, 0], **keywords})
