import math
from dataclasses import replace

import pytest
import torch

from benchmarks.pages import write_section
from benchmarks.reliability import loop, records, scores, stock
from benchmarks.reliability.methods import METHODS
from benchmarks.reliability.problems import PROBLEMS
from benchmarks.reliability.report import write_report
from benchmarks.reliability.runner import run_missing, run_one
from benchmarks.reliability.task import Task

MARKERS = "<!-- reliability:start -->\nold\n<!-- reliability:end -->"


def record(value, change, *, confident=True, problem="six_bumps", seed=0):
    evaluations = [10 * (k + 1) for k in range(len(value))]
    flags = [confident] * len(value)
    return records.Record(problem, seed, 0.25, [0.5], evaluations, value, change, flags)


def test_write_section_replaces_only_its_own_text(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"before\n{MARKERS}\nafter\n")
    for _ in range(2):
        write_section(page, "reliability", "\\1 new\n")
    assert page.read_text() == f"before\n{MARKERS}\nafter\n".replace("old", "\\1 new")


@pytest.mark.parametrize("text", ["", MARKERS * 2, "\n".join(MARKERS.splitlines()[::-1])])
def test_write_section_refuses_missing_repeated_or_swapped_markers(tmp_path, text):
    page = tmp_path / "page.md"
    page.write_text(text)
    with pytest.raises(ValueError, match="once each"):
        write_section(page, "reliability", "new")
    assert page.read_text() == text


@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_each_goal_is_just_below_the_stable_optimum(problem):
    f = problem.function()
    assert 0 < f.stable_value - problem.goal < f.spec.max_change


def test_evaluations_needed_counts_only_success_that_lasts():
    assert scores.evaluations_needed(record([1.05, 4, 1.05, 1.05], [0.1, 0.24, 0.1, 0.1])) == 30
    assert scores.evaluations_needed(record([1.05, 1.0], [0.1, 0.1])) == math.inf


def test_the_report_counts_the_runs_on_disk(tmp_path):
    best = PROBLEMS["batch_reactor"].function().stable_value
    for run in [
        record([1.05], [0.1]),
        record([1.05], [0.1]),  # The same seed again.
        record([1.0], [0.1], seed=1),
        record([4.0], [0.24], seed=2),
        record([4.0], [0.24], seed=3, confident=False),
        record([best - 0.5], [0.9], problem="batch_reactor"),
        record([best + 0.5], [3.0], problem="batch_reactor", seed=1),
    ]:
        records.append(tmp_path, "default", run)
    (tmp_path / "benchmarks.md").write_text(MARKERS)
    write_report(tmp_path, tmp_path)

    page = (tmp_path / "benchmarks.md").read_text()

    def column(row):
        return [line.split(" | ")[1] for line in page.splitlines() if line.startswith(f"| {row}")]

    assert "Partial results: 6 of" in page
    assert column("`six_bumps`") == ["50", "1/4", "2/4", "1/4", "never", "0.25"]
    assert column("**These six") == ["1/4", "2/4", "1/4"]
    reactor = ["40", "1/2", "1/2", "1/2", "10", "0.25", "0.50 (1/2 stable)"]
    assert column("`batch_reactor`") == reactor
    assert set(column("`decoy_5d`")) == {"120", "not run"}
    assert (tmp_path / "images" / "convergence.png").read_bytes().startswith(b"\x89PNG")


def test_runs_go_seed_by_seed_resume_and_repeat_exactly(tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "log_ei", replace(METHODS["log_ei"], budget=lambda _: 9))
    problems, state = ["sine_ramp", "six_bumps_noisy"], torch.get_rng_state()
    records.append(tmp_path, "log_ei", record([0.0], [0.0], problem="sine_ramp"))
    assert run_missing(tmp_path, ["log_ei"], problems, seeds=2) == 0

    runs = records.read(tmp_path, "log_ei")
    assert list(runs) == [(problem, seed) for seed in (0, 1) for problem in problems]
    assert runs["sine_ramp", 0].value == [0.0]
    assert run_one(METHODS["log_ei"], "six_bumps_noisy", 1).x == runs["six_bumps_noisy", 1].x
    assert torch.equal(torch.get_rng_state(), state)


def test_a_crash_is_counted_and_not_recorded(tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "log_ei", replace(METHODS["log_ei"], entry="stock.missing"))
    assert run_missing(tmp_path, ["log_ei"], ["sine_ramp"], seeds=2) == 2
    assert not records.read(tmp_path, "log_ei")


@pytest.mark.parametrize("name", ["sine_ramp", "decoy_5d", "optical_coating", "batch_reactor"])
@pytest.mark.parametrize("dense", [False, True])
def test_the_perturbed_model_predicts_across_the_tolerance_region(name, dense):
    f = PROBLEMS[name].function()
    X = Task(f, f.bounds, f.spec, budget=20, seed=0).design
    model, x = loop.fit(X, f(X), f.bounds), f.bounds[1:]
    perturb = stock.perturbation(f.spec, f.dim, dense=dense).eval()
    moved = perturb(x)
    in_radii = (moved - x) / (x.new_tensor(f.spec.radius) * (x if f.spec.relative else 1))
    size = in_radii.norm(2 if f.spec.shape == "ball" else math.inf, dim=-1)
    assert (size[0].item(), size.max().item()) == pytest.approx((0, 1))
    expected = model.posterior(moved).mean
    torch.testing.assert_close(stock.with_offsets(model, perturb).posterior(x).mean, expected)


@pytest.mark.parametrize(
    ("method", "peak", "confident"),
    [("log_ei", 0.949, None), ("worst_case", 0.316, None), ("constrained", 0.321, True)],
)
def test_each_stock_method_answers_its_own_question(method, peak, confident):
    run = run_one(replace(METHODS[method], budget=lambda _: 18), "sine_ramp", seed=0)
    f = PROBLEMS["sine_ramp"].function()
    assert run.x == pytest.approx([peak], abs=0.02)
    assert (run.evaluations[-1], run.confident[-1]) == (18, confident)
    assert run.change[-1] == pytest.approx(f.worst_change(torch.tensor(run.x)).item(), rel=1e-4)
