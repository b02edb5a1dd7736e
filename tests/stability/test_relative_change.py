"""max_change as a percentage, against BoTorch's own posterior draws on a grid."""

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError

from botorch_stable import (
    DerivativeScore,
    StabilitySpec,
    StableOptimizer,
    VariationScore,
    assess,
    fit_model,
    recommend,
)
from botorch_stable.analysis import change_shares, drift_margin, price_of_stability
from botorch_stable.plot import plot_price, plot_ranges, plot_spread
from tests.models import fitted, grid, normal, two_peaks, unit_bounds, wave_data

OFFSETS = torch.linspace(-0.05, 0.05, 101, dtype=torch.float64)[:, None]


def brute_force(model, x, share, side, coverage):
    with torch.no_grad():
        posterior = model.posterior(x + OFFSETS).distribution
    values, vectors = torch.linalg.eigh(posterior.covariance_matrix)
    F = posterior.mean + normal(4000, 101) @ (vectors * values.relu().sqrt()).T
    change = F - F[:, [50]]
    change = {"both": change.abs(), "up": change, "down": -change}[side]
    passing = (change <= share * F[:, [50]].abs()).double().mean(-1)
    return float((passing >= coverage).double().mean())


@pytest.mark.parametrize(("side", "coverage"), [("both", 1), ("down", 1), ("both", 0.8)])
def test_verdict_and_score_agree_with_brute_force(side, coverage):
    """The output passes through zero, where the room is as uncertain as the change."""
    model, X = fitted(*wave_data(1, 12, noise=0.1)), grid(21)
    spec = StabilitySpec("25%", 0.05, side=side, coverage=coverage)
    expected = torch.tensor([brute_force(model, x, 0.25, side, coverage) for x in X]).double()
    assert ((expected > 0.1) & (expected < 0.9)).sum() >= 3
    assert (assess(model, spec, X).probability - expected).abs().max() < 0.04
    assert (VariationScore(model, spec)(X) - expected).abs().mean() < 0.05


@pytest.fixture(scope="module")
def ramp():
    """A change of 0.5 everywhere, which is 5% of the output at 0.9."""
    X = grid(15)
    return fit_model(X, 1 + 10 * X, StabilitySpec("5%", 0.05))


def test_the_room_is_that_of_each_point(ramp):
    found = assess(ramp, StabilitySpec("10%", 0.05), torch.tensor([[0.1], [0.9]]))
    assert found.probability.tolist() == pytest.approx([0, 1], abs=0.01)
    assert found.change.tolist() == pytest.approx([0.5, 0.5], rel=0.02)
    used = found.requirements["max_change of the output"].room_used
    assert used.tolist() == pytest.approx([2.5, 0.5], rel=0.02)
    assert "max_change is 10% (here 0.2)" in found.reason[0]


def test_a_measured_spike_overrules_by_the_room_at_the_point():
    X = grid(41)
    Y = 1 + 100 * X**4
    Y[4] += 0.5  # Half of the output there, but under 5% of a typical value.
    found = assess(fitted(X, Y), StabilitySpec("20%", 0.05), X[[3]])
    assert found.probability < 0.5


def test_the_analyses_and_plots_honour_it(ramp):
    spec, x = StabilitySpec("10%", 0.05), torch.tensor([0.7])
    assert float(change_shares(ramp, spec, x)) == pytest.approx(0.5 / 0.8, rel=0.02)
    assert drift_margin(ramp, spec, x) == pytest.approx(0.8 / 0.5, rel=0.05)
    price = price_of_stability(ramp, spec, factors=[0.6, 1.0], maximize=False)
    assert price.x.flatten().tolist() == pytest.approx([11 / 14, 6 / 14])
    assert "multiple" in plot_price(price).get_xlabel()
    for plot in (plot_ranges, plot_spread):
        (ax,) = plot(ramp, spec, x)
        ends = [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == "--"]
        assert sorted(ends) == pytest.approx([7.2, 8.8], abs=0.01)


def test_it_works_by_output_on_negative_values_and_on_a_sum():
    X = grid(15)
    Y, spec = torch.cat([X, -1 - 10 * X], -1), StabilitySpec({1: "10%"}, 0.05)
    model = fit_model(X, Y, spec)
    assert float(recommend(model, spec, maximize=False).x) == pytest.approx(6 / 14)
    total = ScalarizedPosteriorTransform(torch.tensor([5.0, 1.0]).double())
    best = recommend(model, StabilitySpec("10%", 0.05), posterior_transform=total)
    assert float(best.x) == pytest.approx(5 / 14)


@pytest.mark.parametrize(
    ("drift", "is_told"), [({}, True), ({"shape": "box", "coverage": 0.9}, False)]
)
def test_a_run_finds_the_broad_peak(drift, is_told):
    """The table shows the sharp peak, and has nothing within 0.04 of the broad one."""
    optimizer = StableOptimizer(unit_bounds(1), StabilitySpec("10%", 0.05, **drift), seed=0)
    if is_told:
        X = torch.cat([grid(11), torch.tensor([[0.15], [0.225], [0.25], [0.275], [0.35]])])
        optimizer.tell(X, two_peaks(X))
    best = optimizer.run(two_peaks, 20, progress=False)
    assert best.confident and float(best.x) == pytest.approx(0.75, abs=0.03)


def test_what_cannot_honour_it_refuses_it(ramp):
    with pytest.raises(UnsupportedError, match="as a percentage"):
        DerivativeScore(ramp, StabilitySpec("5%", 0.05))
    with pytest.raises(ValueError, match="Give it by output"):
        StableOptimizer(unit_bounds(1), StabilitySpec("5%", 0.05), objective=[0, 1])


@pytest.mark.parametrize("text", ["0%", "-5%", "5", "%", "five%", "5,5%"])
def test_a_malformed_percentage_is_refused(text):
    with pytest.raises(ValueError, match="a percentage such as '5%'"):
        StabilitySpec(text, 0.05)
