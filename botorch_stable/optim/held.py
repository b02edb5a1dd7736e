"""Choose evaluations while some inputs are held, such as at today's humidity."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_stable._tensors import merged
from botorch_stable.data.record import Record
from botorch_stable.optim.purposes import Planned
from botorch_stable.space.polytope import nearest_allowed, strictly_inside
from botorch_stable.space.search_space import SearchSpace

# How many times the search may be asked for one point, while moving it gives an earlier run.
_ATTEMPTS = 6


def with_held_values(x: Tensor, trials: SearchSpace) -> Tensor:
    """Return the allowed point nearest to a ``d`` point, in a space that holds some inputs."""
    if trials.choices is not None:
        return trials.allowed_near(x[None])[0]
    moved = x.clone()
    moved[list(trials.fixed)] = x.new_tensor([*trials.fixed.values()])
    if trials.constrained and not trials.contains(moved[None]):
        moved = nearest_allowed(trials, moved)
    return strictly_inside(trials, moved)


def next_held(
    search: Callable[..., list[Planned]],
    space: SearchSpace,
    record: Record,
    runnable: Callable[[Tensor, SearchSpace], Tensor] = with_held_values,
) -> Planned:
    """Return one point that can be run now.

    The search aims at the nominal environment, so its point is moved to the held one. If that makes
    it an earlier run, the search is asked again with its point as pending.

    Args:
        search: Maps the keyword ``X_pending`` to a plan of one point.
        space: What it searches. Evaluations go in ``space.probing``.
        record: The runs so far.
        runnable: Moves a point into that.
    """
    trials, pending = space.probing, record.pending
    if any(space.is_environmental[index] for index in trials.fixed):
        # These stand in for the nominal points, which cannot be run now.
        today = pending[trials.contains(pending)]
        pending = merged(pending, space.in_production(today))
    for _ in range(_ATTEMPTS):
        x, purpose = search(X_pending=pending)[0]
        moved = runnable(x, trials)
        was_moved = trials.is_new(moved[None], x[None])
        if not was_moved or trials.is_new(moved[None], record.X_known):
            break
        pending = torch.cat([pending, x[None]])
    return Planned(moved, purpose)
