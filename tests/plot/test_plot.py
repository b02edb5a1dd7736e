import numpy as np
import pytest
import torch
from matplotlib import pyplot

from botorch_stable import StabilitySpec, StableOptimizer, VariationScore, recommend
from botorch_stable.analysis import price_of_stability
from botorch_stable.plot import plot_price, plot_progress, plot_shares, plot_stability
from tests import fresh
from tests.models import fitted, two_peak_data, two_peak_model, unit_bounds, wave_data

pytestmark = pytest.mark.quick

SPEC = StabilitySpec(0.2, 0.05)


def line(ax, label):
    (found,) = (item for item in ax.lines if item.get_label() == label)
    return found.get_xydata()


def test_a_line_map_draws_on_the_given_axes():
    model, given = two_peak_model(), pyplot.subplots(2)[1]
    top, bottom = plot_stability(
        model, SPEC, unit_bounds(1), names=["Gap (mm)"], output_name="Yield", axes=given
    )
    assert (top, bottom, top.get_ylabel(), bottom.get_xlabel()) == (*given, "Yield", "Gap (mm)")
    assert [line(top, name)[0, 0] for name in ("Nominal best", "Recommendation")] == [0.25, 0.75]
    x, probability = torch.tensor(bottom.lines[0].get_xydata()).T
    torch.testing.assert_close(probability, VariationScore(model, SPEC)(x[:, None]))


@pytest.mark.parametrize("shape", ["ball", "box"])
def test_a_slice_passes_through_the_recommendation(shape):
    model, spec = fitted(*wave_data(3, 30)), StabilitySpec(0.6, [0.05, 0.02, 0.1], shape=shape)
    best = recommend(model, spec, maximize=False)
    left, _ = plot_stability(model, spec, unit_bounds(3), inputs=[2, 0], maximize=False)
    corner = torch.tensor([[0.0, best.x[1], 1.0]], dtype=torch.float64)  # At the bottom right.
    assert left.collections[0].get_array()[0, -1] == pytest.approx(
        model.posterior(corner).mean.item()
    )
    assert line(left, "Recommendation")[0].tolist() == best.x[[2, 0]].tolist()
    assert (left.patches[0].get_width(), left.patches[0].get_height()) == pytest.approx((0.2, 0.1))
    assert (left.get_xlabel(), left.get_ylabel()) == ("x[2]", "x[0]")


def test_price_marks_tolerances_that_nothing_meets():
    ax = plot_price(price_of_stability(two_peak_model(), SPEC, factors=[5, 0.001, 1]))
    np.testing.assert_allclose(
        ax.lines[0].get_xydata(), [[2e-4, np.nan], [0.2, 1], [1, 2]], atol=0.02
    )
    assert line(ax, "None known to be stable")[0, 0] == pytest.approx(2e-4)


def test_shares_are_sorted_with_their_names():
    ax = plot_shares(torch.tensor([0.5, 1.25, 0.0]), names=["a", "b", "c"])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["c", "a", "b"]
    assert [bar.get_width() for bar in ax.patches] == [0, 50, 125]


def test_progress_passes_over_unstable_evaluations():
    optimizer, (X, Y) = StableOptimizer(unit_bounds(1), SPEC, maximize=False), two_peak_data()
    optimizer.tell(X, -Y)
    ax = plot_progress(optimizer)
    assert line(ax, "Best stable so far")[-1, 1] == pytest.approx(-1, abs=0.01)
    assert line(ax, "Unstable or undecided")[:, 1].min() == pytest.approx(-2, abs=0.01)


@pytest.mark.parametrize(
    "options", [{"inputs": [1]}, {"inputs": [0, 0]}, {"names": "x"}, {"axes": []}, {"best": 1}]
)
def test_bad_input(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must"):
        plot_stability(two_peak_model(), SPEC, unit_bounds(1), **options)


def test_without_matplotlib_it_says_what_to_install():
    with pytest.raises(ImportError, match=r"\.\[plot\]"):
        fresh.run("import botorch_stable.plot", without=["matplotlib"])


def test_a_slice_shows_the_drifting_inputs_and_says_what_it_holds():
    (X, Y), spec = wave_data(3, 30), StabilitySpec(0.6, [0, 0.02, 0.1])
    best = recommend(model := fitted(X, Y), spec)
    left, right = plot_stability(model, spec, unit_bounds(3), best=best, names=["a", "b", "c"])
    assert (left.get_xlabel(), left.get_ylabel(), left.get_xlim()) == ("b", "c", (0, 1))
    assert [text.get_text() for text in right.texts] == [f"Held at a = {best.x[0]:.4g}"]
    near = (X[:, 0] - best.x[0]).abs() <= 0.1
    assert line(left, "Observations").tolist() == X[near, 1:].tolist()
    assert len(line(left, "Off slice")) == 30 - near.sum()
