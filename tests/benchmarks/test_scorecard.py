import math

import pytest
import torch

from benchmarks import store
from benchmarks.__main__ import main
from benchmarks.problems import PROBLEMS
from benchmarks.referee import BRISK, excess
from benchmarks.scorecard import card
from benchmarks.scorecard.families import FAMILIES, SLACK, Family, random_function
from benchmarks.scorecard.switches import SWITCHES, without
from botorch_stable import assess, fit_model
from tests.models import uniform

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KINDS = [row.problem for row in card.rows_of("any", FAMILIES, 0)]


@pytest.mark.parametrize("name", KINDS)
def test_a_table_depends_on_its_seed_alone(name):
    first, other, again = (card.table_of(name, seed) for seed in (0, 3, 0))
    torch.testing.assert_close(first[1:4], again[1:4], rtol=0, atol=0, equal_nan=True)
    assert not first.Y.equal(other.Y)
    assert len(first.X) == len(first.Y) == len(first.holds) == len(first.problem.value(first.X))


@pytest.mark.parametrize("seed", range(10))
def test_a_random_function_has_a_deviation_of_one(seed):
    torch.manual_seed(seed)
    assert random_function(3)(uniform(20_000, 3)).std().item() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_the_truth_of_a_noisy_table_is_the_referees(seed):
    problem, X, Y, holds, _ = card.table_of("noisy: noise 2", seed)
    assert holds.equal(
        excess(problem.truth, problem.spec, X, problem.scan._replace(offsets=64)) <= SLACK
    )
    assert 1 < (Y - problem.truth(X)).std() < 3


def test_a_breach_on_one_jag_is_found():
    problem, X, _, holds, _ = card.table_of("rough: jags", 2)
    only_a_brisk_scan_passes = problem.holds(X, BRISK) & ~holds
    assert only_a_brisk_scan_passes.sum() > 3
    assert not problem.holds(X[only_a_brisk_scan_passes][:3]).any()


def test_pieces_of_one_sample_share_its_error():
    problem, X, Y, *_ = card.table_of("pieces: noise 1", 1)
    errors = (Y - problem.truth(X)).view(len(X.unique(dim=0)), -1)
    assert errors.shape[-1] > 1 and errors.mean(-1).var() > errors.var(-1).mean()


def test_the_truth_of_a_yield_is_that_of_simulated_parts():
    problem, X, _, holds, _ = card.table_of("yields: stated scatter", 0)
    spec = problem.spec
    parts = problem.value(X + spec.radius[0] * torch.randn(20_000, *X.shape))
    passing = (
        (parts + spec.scatter[0] * torch.randn_like(parts) >= spec.limits[0][0]).double().mean(0)
    )
    is_clear = (passing - spec.coverage).abs() > 0.01
    assert holds[is_clear].equal(passing[is_clear] >= spec.coverage)
    assert holds[is_clear].any() and not holds[is_clear].all()


def test_a_frozen_table_is_the_start_of_a_stored_run():
    run = store.read(store.RESULTS / "frozen" / "optimizer.jsonl")["six_bumps_noisy", 100]
    half, whole = (card.table_of(f"frozen: {kind}", 1) for kind in ("half", "whole"))
    assert whole.problem is PROBLEMS["six_bumps_noisy"] and whole.X.tolist() == run["settings"]
    assert half.Y.equal(whole.Y[:30])


@pytest.mark.parametrize(
    ("answer", "expected"), [(None, (False, False, 2)), (0, (True, True, 0)), (3, (True, False, 1))]
)
def test_marks(answer, expected):
    marks = card.marks(answer, torch.arange(4), torch.tensor([False, True, False, True]))
    assert (marks["confident"], marks["false"], marks["passed_over"]) == expected


def test_the_log_loss_of_a_row_is_bounded():
    probability = torch.tensor([1.0, 1.0, 0.25], dtype=torch.float64)
    loss = card.log_loss(probability, torch.tensor([True, False, False]))
    assert loss == pytest.approx(-math.log(0.001 * 0.75) / 3)


def test_the_answer_is_the_cheapest_row_that_assess_finds_confident():
    name, seed = "noisy: noise 0.1", 0
    problem, X, _, holds, _ = table = card.table_of(name, seed)
    model = fit_model(X, table.Y, problem.spec, bounds=problem.bounds)
    probability, costs = assess(model, problem.spec, X).probability, problem.value(X)
    cheapest = int(costs.masked_fill(probability < 0.95, math.inf).argmin())
    run = card.judge("any", name, seed, all_rows=True)
    assert run["confident"] and card.marks(cheapest, costs, holds).items() <= run.items()
    assert run["loss"] == pytest.approx(card.log_loss(probability, holds), abs=1e-3)


@pytest.mark.quick
def test_the_command_resumes_and_totals_the_tables_that_two_scorecards_share(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setitem(
        FAMILIES, "peaks", Family({"sine_ramp": FAMILIES["peaks"].kinds["sine_ramp"]}, 3)
    )
    marks = {"problem": "peaks: sine_ramp", "confident": True, "holding": 4, "passed_over": 1}
    for seed, rows, loss in ((0, 10, 0.4), (1, 30, 0.8), (9, 10, 5.0)):
        own = {"seed": seed, "false": seed == 0, "rows": rows, "loss": loss}
        store.append(tmp_path / "earlier.jsonl", marks | own | {"answer_seconds": 1, "seconds": 2})
    for _ in range(2):
        main(
            f"score --families peaks --results {tmp_path} --beside {tmp_path}/earlier.jsonl".split()
        )
    printed = capsys.readouterr().out
    assert "| peaks | earlier | 2 | 2 (100%) | 1 (50%) | 25% | 0.700 | 2 | 4 |" in printed
    assert f"| peaks | {store.commit()} | 2 |" in printed
    assert len((tmp_path / f"{store.commit()}.jsonl").read_text().splitlines()) == 3


@pytest.mark.parametrize(
    "flags",
    [
        "--beside no_such_file",
        "--without no_such_rule",
        f"--beside {store.RESULTS}/ax/ax_stable.jsonl",
    ],
)
def test_a_wrong_name_is_refused_before_any_work(flags, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["score", "--results", str(tmp_path), *flags.split()])
    assert flags.split()[1] in capsys.readouterr().err and not [*tmp_path.iterdir()]


@pytest.mark.parametrize("name", SWITCHES)
def test_each_switch_replaces_a_name_that_exists(name):
    with without(name) as replaced:
        assert replaced is SWITCHES[name][1]
