from dataclasses import replace

import pytest
import torch

from benchmarks.problems import PROBLEMS
from benchmarks.runner import run_one
from benchmarks.suites import tables
from botorch_stable.test_functions import SixBumps

NAME = "six_bumps_kelvin"


@pytest.mark.filterwarnings("ignore:No point is stable")
@pytest.mark.parametrize(
    ("method", "budget", "lines"), [("ax_stable", 10, 1), ("ax_default", 5, 2)]
)
def test_a_short_run_is_judged_in_kelvin_and_reported(method, budget, lines, monkeypatch):
    monkeypatch.setitem(PROBLEMS, NAME, replace(PROBLEMS[NAME], budget=budget))
    run = {"problem": NAME, **run_one(method, NAME, 0)}
    f, x = SixBumps(), (torch.tensor([run["x"]], dtype=torch.float64) - 300) / 400
    assert run["evaluations"] == budget and run["value"] == pytest.approx(900 - f(x).item())
    assert run["holds"] == (f.worst_change(x) <= f.spec.max_change)

    right = run | {"value": 898.95, "confident": True, "holds": True}
    table = tables.ax({(method, NAME): [right, right | {"holds": False}]})
    assert "| 1/2 | 1 | 1 |" in table and table.count(NAME) == lines
