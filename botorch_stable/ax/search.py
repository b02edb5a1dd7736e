"""Ask the engine for points, and turn each into one that a trial can run."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from botorch_stable._tensors import merged
from botorch_stable.ax.columns import Columns
from botorch_stable.data.record import Record
from botorch_stable.optim.purposes import Planned
from botorch_stable.space.polytope import nearest_allowed, strictly_inside
from botorch_stable.space.search_space import SearchSpace

# How many times the search may be asked for one point, while moving it gives an earlier run.
_ATTEMPTS = 6
# In steps of a grid: how far a point may move to meet the linear constraints.
_REACH = 4
# By how much a rounded point may miss a linear constraint. Ax allows ten times as much.
_SLACK = 1e-9


def next_trial(
    search: Callable[..., list[Planned]], space: SearchSpace, columns: Columns, record: Record
) -> Tensor:
    """Return one ``d`` point that Ax will leave as it is.

    The search aims at the nominal environment, and takes a fine grid for a continuum. So its point
    is moved to any fixed environment, and onto the grid. If that makes it an earlier run, the
    search is asked again with its point as pending.

    Args:
        search: Maps the keyword ``X_pending`` to a plan of one point.
        space: What it searches. Trials go in ``space.probing``.
        columns: The inputs.
        record: The runs so far.
    """
    trials, pending = space.probing, record.pending
    if any(space.is_environmental[index] for index in trials.fixed):
        # These stand in for the nominal points, which cannot be run now.
        today = pending[trials.contains(pending)]
        pending = merged(pending, space.in_production(today))
    for _ in range(_ATTEMPTS):
        x = search(X_pending=pending)[0].x
        runnable = _runnable(x, trials, columns)
        was_moved = trials.is_new(runnable[None], x[None])
        if not was_moved or trials.is_new(runnable[None], record.X_known):
            break
        pending = torch.cat([pending, x[None]])
    return runnable


def _runnable(x: Tensor, trials: SearchSpace, columns: Columns) -> Tensor:
    """Return the nearest point that has the fixed values, is on every grid, and is allowed."""
    if trials.choices is not None:
        return trials.allowed_near(x[None])[0]
    moved = x.clone()
    moved[list(trials.fixed)] = x.new_tensor([*trials.fixed.values()])
    if trials.constrained and not trials.contains(moved[None]):
        moved = nearest_allowed(trials, moved)
    moved = strictly_inside(trials, moved)
    steps = {
        index: column.step
        for index, column in enumerate(columns.each.values())
        if column.step and index not in {*trials.levels, *trials.fixed}
    }
    return _on_grids(moved, trials, columns, steps) if steps else moved


def _on_grids(x: Tensor, trials: SearchSpace, columns: Columns, steps: dict[int, float]) -> Tensor:
    """Round some inputs of an allowed point to their ``steps``, within the linear constraints."""
    each = list(columns.each.values())

    def around(x: Tensor) -> SearchSpace:
        grids = {i: x.new_tensor(each[i].grid(float(x[i]), _REACH)) for i in steps}
        return dataclasses.replace(trials, discrete={**trials.discrete, **grids})

    near = around(x)
    if not set(steps) & set(trials.constrained):
        return near.rounded(x[None])[0]
    found = strictly_inside(near, nearest_allowed(near, x))
    if all(found[i] @ a >= bound - _SLACK for i, a, bound in trials.inequalities):
        return found
    # The steps are finer than the solver's tolerance. So leave room for any rounding, and round.
    room = x.new_tensor([steps.get(index, 0.0) / 2 for index in range(len(x))])
    tighter = tuple(
        row._replace(bound=row.bound + float(room[row.indices] @ row.coefficients.abs()))
        for row in trials.inequalities
    )
    x = strictly_inside(dataclasses.replace(trials, inequalities=tighter), x)
    return around(x).rounded(x[None])[0]
