from dataclasses import replace

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement

from benchmarks.methods.paper import NOISE_IN_RADII, StableUCB, Unscented
from benchmarks.problems import PROBLEMS
from benchmarks.suites import SUITES, paper
from botorch_stable.test_functions import SixBumps
from tests.models import two_peak_data, two_peak_model
from tests.theory.functions import bumps

X, POINT = two_peak_data()[0], torch.tensor([[[0.7]]], dtype=torch.float64)


@pytest.fixture(scope="module")
def model():
    return two_peak_model()


def test_unscented_ei_averages_ordinary_ei_over_the_sigma_points(model):
    ei = LogExpectedImprovement(model, model.posterior(X).mean.max())
    x, sigma = torch.tensor([[[0.255]]], dtype=torch.float64), 0.003
    points = ((1 / 2, 0), (1 / 4, 2**0.5), (1 / 4, -(2**0.5)))
    expected = sum(w * ei(x + sigma * u).exp() for w, u in points)
    assert Unscented(model, X, sigma)(x).item() == pytest.approx(expected.log().item())


def test_stable_ucb_matches_the_quantiles_of_the_noise(model):
    noise = torch.special.ndtri((torch.arange(5000, dtype=torch.float64) + 0.5) / 5000)
    means = model.posterior(POINT + 0.04 * noise[:, None, None]).mean
    expected = means.mean() - 2 * means.std() + 2 * model.posterior(POINT).variance.sqrt()
    assert StableUCB(model, X, sigma=0.04)(POINT).item() == pytest.approx(expected.item(), abs=5e-4)


def test_where_the_baselines_aim_given_the_true_function(model):
    f, grid = SixBumps(), torch.linspace(0, 1, 1001, dtype=torch.float64)[:, None, None]

    def aim(kind, radii):
        method = kind(model, X, radii * f.spec.radius)
        method.means = lambda x: torch.tensor(bumps((x[..., 0] + method.offsets).numpy()))
        return grid[method.outcome(grid).argmax()].item()

    widths = range(1, 25)
    assert all(abs(aim(Unscented, radii) - 0.25) < 0.01 for radii in widths)
    aims = {radii: aim(StableUCB, radii) for radii in widths}
    assert min(radii for radii in widths if abs(aims[radii] - 0.25) > 0.04) == NOISE_IN_RADII
    assert aims[NOISE_IN_RADII] == pytest.approx(0.475, abs=0.002)
    assert all(abs(x - 0.8) > 0.01 for x in aims.values())


@pytest.mark.filterwarnings("ignore:No point is stable")
@pytest.mark.parametrize("row", SUITES["paper"].sections["experiment"].rows, ids=lambda r: r.method)
def test_a_short_run_spends_its_budget_and_recommends_an_evaluated_point(row, monkeypatch):
    monkeypatch.setitem(PROBLEMS, row.problem, replace(PROBLEMS[row.problem], budget=9))
    run = SUITES["paper"].run(row.method, row.problem, 0)
    assert len(run["settings"]) == 9
    assert run["x"] in run["settings"] and run["others"]["8"]["x"] in run["settings"][:8]


def test_the_table_counts_every_ending():
    endings = [(0.8, 1.05, True)] * 2 + [(0.25, 4.0, False), (0.5, 1.0, True), (0.46, 0.6, False)]
    runs = [
        {"problem": "six_bumps", "x": [x], "value": y, "holds": holds, "settings": [[x], [x]]}
        for x, y, holds in endings
    ]
    table = paper.table({("eisg", "six_bumps"): runs})
    assert table.endswith("| EISG | 2/5 | 1/5 | 1/5 | 0.620 | 20% | 50% |")
