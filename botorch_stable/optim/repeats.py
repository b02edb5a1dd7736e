"""Evaluations that are spent on telling a blunder from a spike."""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from botorch_stable.acquisition.goal import Goal
from botorch_stable.space.search_space import SearchSpace
from botorch_stable.stability.requirement import CONFIDENCE
from botorch_stable.stability.surprises import Surprise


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
        leader = X[(log_prob >= log_prob.max().clamp_max(math.log(level))).nonzero()[0, 0]]
        is_better = partial(_is_better, goal, float(goal.values(leader[None])))
        for requirement in requirements:
            for x in requirement.repeats(leader, is_better):
                point = probing.allowed_near(x[None])
                # Moved into the space, it would repeat nothing.
                point = point[probing.gaps(point, x[None])[:, 0].abs().amax(-1) < 0.01]
                taken = torch.cat([X_pending, goal.X_failed, repeats])
                repeats = torch.cat([repeats, point[probing.is_new(point, taken)]])
    return repeats


def _is_better(goal: Goal, to_beat: float, surprise: Surprise) -> bool:
    """Tell whether a surprise is a value of the objective that would win, if it were real."""
    is_objective = surprise.value is not None and surprise.output is goal.raw_output
    return is_objective and goal.value_of(surprise.value or 0.0) > to_beat
