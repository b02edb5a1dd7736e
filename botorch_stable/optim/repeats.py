"""Evaluations that are spent on telling whether an outlier is a gross error or a spike."""

from __future__ import annotations

import math
from functools import partial
from itertools import product

import torch
from torch import Tensor

from botorch_stable.acquisition.goal import Goal
from botorch_stable.gp.output import Output
from botorch_stable.space.search_space import SearchSpace
from botorch_stable.stability.requirement import CONFIDENCE


def next_repeats(goal: Goal, space: SearchSpace, X_pending: Tensor) -> Tensor:
    """Return the repeats on which the answer depends, and that are not yet under way.

    It depends on them if they stand in the way of the best observation that is likely to hold, or
    of the best that is all but sure to.
    """
    X = goal.output.train_X
    requirements = [requirement for requirement in goal.requirements() if requirement.has_repeats]
    if not requirements or not len(X := space.answers(X)):
        return X[:0]
    X = X[goal.values(X).argsort(descending=True, stable=True)]
    log_prob, repeats = goal.score.log_prob(X.to(goal.output.dtype)), X[:0]
    probing = space.probing
    for level in (0.5, CONFIDENCE):
        leaders = goal.leading(X[log_prob >= log_prob.max().clamp_max(math.log(level))])
        for leader, requirement in product(leaders, requirements):
            for x in requirement.repeats(leader, partial(_would_win, goal, leaders)):
                point = probing.allowed_near(x[None])
                # Moved into the space, it would repeat nothing.
                point = point[probing.gaps(point, x[None])[:, 0].abs().amax(-1) < 0.01]
                taken = torch.cat([X_pending, goal.X_failed, repeats])
                repeats = torch.cat([repeats, point[probing.is_new(point, taken)]])
    return repeats


def _would_win(goal: Goal, leaders: Tensor, output: Output, outcome: float) -> bool:
    """Tell whether an outcome is of an objective, and would beat the leaders if it were real."""
    return any(
        output is one.raw_output and one.value_of(outcome) > one.values(leaders).max()
        for one in goal.each
    )
