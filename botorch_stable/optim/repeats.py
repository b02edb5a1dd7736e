"""Evaluations that are spent on telling a blunder from a spike."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_stable.acquisition.goal import Goal
from botorch_stable.space.search_space import SearchSpace
from botorch_stable.stability.requirement import CONFIDENCE


def next_repeats(goal: Goal, space: SearchSpace, X_pending: Tensor) -> Tensor:
    """Return the repeats on which the answer depends, and that are not yet under way.

    It depends on them if they stand in the way of the best observation that is likely to hold, or
    of the best that is all but sure to.
    """
    X = goal.output.train_X
    requirements = [requirement for requirement in goal.requirements() if requirement.has_repeats]
    if not requirements or not len(X := X[space.contains(X)]):
        return X[:0]
    X = X[goal.values(X).argsort(descending=True, stable=True)]
    log_prob, repeats = goal.score.log_prob(X.to(goal.output.dtype)), X[:0]
    for level in (0.5, CONFIDENCE):
        leader = X[(log_prob >= log_prob.max().clamp_max(math.log(level))).nonzero()[0, 0]]
        to_beat = float(goal.values(leader[None]))
        for requirement in requirements:
            for x in requirement.repeats(leader, lambda y, v=to_beat: goal.value_of(y) > v):  # type: ignore[misc]
                point = space.allowed_near(x[None])
                # Moved into the space, it would repeat nothing.
                point = point[space.gaps(point, x[None])[:, 0].abs().amax(-1) < 0.01]
                taken = torch.cat([X_pending, goal.X_failed, repeats])
                repeats = torch.cat([repeats, point[space.is_new(point, taken)]])
    return repeats
