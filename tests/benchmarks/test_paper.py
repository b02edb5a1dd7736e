import json

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement

from benchmarks.paper import report, runs
from benchmarks.paper.baselines import StableUCB, Unscented
from benchmarks.paper.methods import METHODS, NOISE_IN_RADII
from benchmarks.reliability import records
from benchmarks.store import FIRST_SEED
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


@pytest.mark.parametrize("method", METHODS)
def test_a_short_run_spends_its_budget_and_recommends_an_evaluated_point(method):
    record = runs.run(method, seed=0, budget=9)
    assert len(record["x"]) == 9
    assert set(record["pick"]) <= set(record["x"])


def test_runs_resume(tmp_path):
    path = tmp_path / "unscented.jsonl"
    path.write_text(json.dumps({"seed": FIRST_SEED}) + "\n")
    runs.run_missing(tmp_path, "unscented", repeats=2, budget=9)
    assert len(path.read_text().splitlines()) == 2
    kept, made = runs.read(tmp_path, "unscented")
    assert (kept, made["seed"]) == ({"seed": FIRST_SEED}, FIRST_SEED + 1)


def test_the_table_counts_every_ending():
    endings = [(0.8, 1.05), (0.8, 1.05), (0.25, 0.0), (0.5, 1.0), (0.46, 0.0)]
    made = [{"pick": [0.1, x], "earned": [0.7, y], "x": [x, x]} for x, y in endings]
    assert report.table({"eisg": made}).endswith("| EISG | 2/5 | 1/5 | 1/5 | 0.620 | 20% | 50% |")


def test_the_page_shows_the_recorded_runs():
    recorded = {method: runs.read(runs.RESULTS, method) for method in METHODS}
    assert report.table(recorded) in (runs.RESULTS.parents[2] / "docs/paper.md").read_text("utf-8")


def test_a_run_that_differs_from_the_reliability_benchmark_is_noticed(tmp_path):
    for seed, x in enumerate([0.80004, 0.801]):
        records.append(
            tmp_path, "default", records.Record("six_bumps", seed, 0, [x], [], [], [], [])
        )
    ours = [{"seed": seed, "pick": [0.8]} for seed in range(3)]
    assert report.disagreements(ours, tmp_path) == [1]
