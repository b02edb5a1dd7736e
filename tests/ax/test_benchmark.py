from dataclasses import replace

from benchmarks.problems import PROBLEMS
from benchmarks.runner import run_one
from benchmarks.suites import tables

NAME = "six_bumps_kelvin"


def test_six_bumps_in_kelvin_is_solved_and_reported():
    run = {"problem": NAME, **run_one("ax_stable", NAME, 0)}
    assert run["evaluations"] == 50 and run["confident"] and abs(run["x"][0] - 620) < 4
    assert "| 1/2 | 1 | 1 |" in tables.ax({("ax_stable", NAME): [run, run | {"holds": False}]})


def test_the_default_strategy_is_reported_with_both_answers(monkeypatch):
    monkeypatch.setitem(PROBLEMS, NAME, replace(PROBLEMS[NAME], budget=5))
    run = {"problem": NAME, **run_one("ax_default", NAME, 0)}
    assert run["others"]["ax"]["confident"] is None and run["confident"] is not None
    assert tables.ax({("ax_default", NAME): [run]}).count("Ax's default") == 2
