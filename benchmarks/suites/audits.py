"""Audit tables of random functions, laid out as engineers lay out theirs."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from benchmarks.pages import markdown_table
from benchmarks.random_rough import smooth
from benchmarks.referee import unit_offsets
from benchmarks.store import Results, Run
from botorch_stable import StabilitySpec, fit_model, recommend

RADIUS = 0.04


def _levels(d: int, count: int) -> Tensor:
    return torch.cartesian_prod(*[torch.linspace(0, 1, count, dtype=torch.float64)] * d)


def _arms(d: int, values: Tensor, base: Tensor) -> Tensor:
    X = base.repeat(d, len(values), 1)
    X[range(d), :, range(d)] = values.to(X)
    return X.flatten(0, 1)


def space_filling(d: int) -> Tensor:
    return SobolEngine(d, scramble=True).draw(15 * d, dtype=torch.float64)


def two_levels(d: int) -> Tensor:
    return _levels(d, 2).repeat(2, 1)


def three_levels(d: int) -> Tensor:
    return _levels(d, 3)


def composite(d: int) -> Tensor:
    """A rotatable central composite design, with three centre points."""
    centre = torch.full((d,), 0.5, dtype=torch.float64)
    corners = 0.5 + (_levels(d, 2) - 0.5) / 2 ** (d / 4)
    return torch.cat([corners, _arms(d, torch.tensor([0, 1]), centre), centre.repeat(3, 1)])


def one_at_a_time(d: int) -> Tensor:
    base = 0.3 + 0.4 * torch.rand(d, dtype=torch.float64)
    return torch.cat([base[None], _arms(d, torch.linspace(0, 1, 7), base)])


def plant_history(d: int) -> Tensor:
    """Twelve shifts at each of six recipes, logged with jitter to two decimals."""
    recipes = torch.rand(6, 1, d, dtype=torch.float64)
    return (recipes + 0.015 * torch.randn(6, 12, d)).flatten(0, 1).round(decimals=2)


DESIGNS: dict[str, Callable[[int], Tensor]] = {
    "Space-filling": space_filling,
    "Two-level factorial": two_levels,
    "Three-level factorial": three_levels,
    "Central composite": composite,
    "One factor at a time": one_at_a_time,
    "Plant history": plant_history,
}


def run_one(kind: str, design: str, seed: int) -> Run:
    """Ask for the best row that holds, under a requirement that about half of all points meet."""
    d = 2 + seed % 3
    f, other = (smooth(d, 0.35 * math.sqrt(d)) for _ in range(2))
    anywhere, offsets = (
        torch.rand(64, d, dtype=torch.float64),
        RADIUS * unit_offsets(d, 2**14)[::16],
    )

    def worst(X: Tensor) -> Tensor:
        if kind == "limits":
            return other(X[:, None] + offsets).amax(-1)
        return (f(X[:, None] + offsets) - f(X)[:, None]).abs().amax(-1)

    limit = float(worst(anywhere).median())
    X = DESIGNS[design](d)
    X = X[torch.randperm(len(X))]
    Y = torch.stack([f(X), other(X)], -1) + 0.01 * torch.randn(len(X), 2)
    if kind == "limits":
        spec = StabilitySpec(None, RADIUS, limits={1: (None, limit)})
    else:
        spec, Y = StabilitySpec(limit, RADIUS), Y[:, 0]
    best = recommend(fit_model(X, Y, spec), spec)
    return {"confident": best.confident, "holds": bool(worst(best.x[None]) <= limit)}


def table(results: Results) -> str:
    lines = []
    for design in (*DESIGNS, "All"):
        runs = [run for (_, name), own in results.items() if design in (name, "All") for run in own]
        holds = [run["holds"] for run in runs if run["confident"]]
        lines.append([design, len(runs), len(holds), holds.count(False)])
    return markdown_table(["Design", "Audits", "Confident", "Falsely confident"], lines)
