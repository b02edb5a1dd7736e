"""The tests' statistical claims, over more seeds and tables, and their runs from the start.

Run them with ``./dev test benchmarks/rates``. Most call a test that takes one short case itself.
"""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.runner import run_one
from botorch_stable import StabilitySpec, StableOptimizer, fit_model
from botorch_stable.test_functions import SineRamp, SixBumps, ThreeHills
from tests import test_same_evidence as evidence
from tests.ax import test_storage
from tests.campaign import test_report
from tests.data import test_record
from tests.fitting import test_drifting_inputs as drifting
from tests.fitting import test_rough, test_trend
from tests.loop import test_inputs, test_records
from tests.models import uniform
from tests.optim import test_better, test_edges, test_local_maxima, test_starts
from tests.optim import test_limits as searches
from tests.optim import test_recommendation as answers
from tests.stability import test_accuracy as accuracy
from tests.stability import test_coverage as coverage
from tests.stability import test_levels, test_limits, test_relative_change, test_variation
from tests.stability import test_safeguards as safeguards

pytestmark = pytest.mark.filterwarnings("ignore:No point is stable", "ignore:The evaluation at")
HPLC = Path(__file__).parents[3] / "shared" / "data" / "hplc.csv"
RANDOM = [(1, 8, 0.03, "normal", 0.999), (5, 60, 0.04, "normal", 0.99), (10, 80, 0.2, "ball", 0.9)]
DENSE = [[(*setting, True)] for setting in accuracy.SETTINGS]
THREE, FOUR = [*product(range(3))], [*product(range(4))]

# Each test, and the arguments of each of its cases.
CASES = {
    accuracy.test_fast_score_is_within_0_04_on_average: DENSE,
    accuracy.test_assess_is_within_0_03_everywhere: [(*each, 1) for each in DENSE],
    accuracy.test_assess_is_within_0_05_of_maximised_sample_paths: [(5, 80, 0.2)],
    coverage.test_assess_is_within_0_04_of_nested_brute_force: product(RANDOM),
    coverage.test_the_fast_score_follows_a_limit: product(RANDOM),
    test_limits.test_assess_is_within_0_03: product(test_limits.SETTINGS, [1]),
    test_variation.test_a_looser_spec_never_lowers_the_probability: FOUR,
    safeguards.test_a_box_in_a_corner_of_ten_inputs_that_is_just_over_is_not_confident: THREE,
    test_rough.test_verdicts_are_in_raw_units_and_allow_for_the_jump: product(
        test_rough.FUNCTIONS, [1]
    ),
    test_rough.test_with_drifting_inputs_the_verdict_is_about_the_true_function: [[6]],
    drifting.test_scatter_on_a_sharp_peak_is_not_taken_for_noise_on_a_plateau: FOUR,
    drifting.test_repeats_that_scatter_little_confirm_a_broad_peak: THREE,
    test_trend.test_noise_and_sorting_are_no_trend: product(test_trend.ORDERS, range(4)),
    test_record.test_blanks_that_fall_anywhere_are_no_zone: product([1, slice(None)], range(4)),
    evidence.test_the_verdicts_agree: product(evidence.WAYS, range(2)),
    answers.test_it_is_the_best_that_assess_passes: THREE,
    test_better.test_it_agrees_with_brute_force_on_functions_from_the_prior: [
        ("limits", 1, 10, 0.1),
        ("max_change", 2, 20, 0.25),
    ],
    test_local_maxima.test_a_search_reaches_an_unvisited_summit_whose_slopes_are_unstable: THREE,
    test_starts.test_with_nothing_feasible_probes_cost_no_steps: THREE,
    # Whole runs, from the default initial design.
    safeguards.test_a_run_keeps_its_whole_region_out_of_failures: [[1]],
    test_trend.test_a_run_holds_at_the_level_of_its_last_evaluation: product(range(2), [None]),
    test_records.test_a_run_whose_settings_are_rounded_finds_its_optimum: product(
        range(3), [()], [25]
    ),
    test_relative_change.test_a_run_finds_the_broad_peak: [({}, False)],
    test_levels.test_a_search_runs_every_level_and_holds_on_the_worst: product(
        [True, False], [None], [20]
    ),
    test_inputs.test_every_evaluation_obeys_the_space_and_the_optimum_is_found: [[None]],
    test_inputs.test_whole_numbers_with_a_fixed_sum: [(None, 18)],
    test_edges.test_a_run_reaches_the_tip_of_a_thin_wedge: [(None, 26)],
    searches.test_youn_choi: [[None]],
}
LISTED = [(test, case) for test, cases in CASES.items() for case in cases]


@pytest.mark.parametrize(("test", "arguments"), LISTED)
def test_in_full(test, arguments):
    test(*arguments)


@pytest.mark.parametrize(
    ("problem", "budget", "q", "goal"),
    [(SixBumps(), 27, 1, 1.025), (SineRamp(), 30, 1, 1.11), (ThreeHills(), 50, 4, 0.475)],
)
def test_a_run_finds_the_stable_optimum(problem, budget, q, goal):
    optimizer = StableOptimizer(problem.bounds, problem.spec, seed=123)
    best = optimizer.run(problem, budget, q=q, progress=False)
    assert (len(optimizer.X), best.confident) == (budget, True)
    assert problem.evaluate_true(best.x[None]) >= goal
    assert problem.worst_change(best.x[None]) <= problem.spec.max_change


def test_ax_solves_six_bumps_in_kelvin():
    run = run_one("ax_stable", "six_bumps_kelvin", 0)
    assert run["evaluations"] == 50 and run["confident"] and run["holds"]
    assert abs(run["x"][0] - 620) < 4 and run["value"] <= 900 - 1.025


def test_an_ax_run_holds_on_every_level(tmp_path):
    test_storage.test_format_5_continues_to_an_answer_that_holds_on_every_level(tmp_path, (), 14)


@pytest.mark.skipif(not test_report.FULLERENES.exists(), reason="The laboratory data is not here.")
def test_an_audit_of_the_whole_file():
    test_report.test_an_audit_from_the_file_to_the_report(every=1)


@pytest.mark.skipif(not HPLC.exists(), reason="The laboratory data is not here.")
def test_intervals_cover_held_out_injections():
    table = torch.from_numpy(np.loadtxt(HPLC, delimiter=",", skiprows=1))
    spec = StabilitySpec(195, (0.04 * (table.amax(0) - table.amin(0)))[:-1].tolist())
    table, scores = table[uniform(len(table), seed=7).argsort()], []
    for fold in range(2):
        test, train = table[fold::4], torch.cat([table[i::4] for i in range(4) if i != fold])
        model = fit_model(train[:, :-1], train[:, -1], spec)
        posterior = model.posterior(test[:, :-1], observation_noise=True)
        scores.append((test[:, -1:] - posterior.mean) / posterior.variance.sqrt())
    z = torch.cat(scores).abs()
    assert (z < 1.96).double().mean().item() == pytest.approx(0.95, abs=0.02)
    assert (z < 2.576).double().mean().item() == pytest.approx(0.99, abs=0.01)
