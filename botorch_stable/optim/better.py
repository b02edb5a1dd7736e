"""The chance that some point which holds is better than the answer."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.special import log_ndtr

from botorch_stable._tensors import seeded
from botorch_stable.acquisition.goal import Goal
from botorch_stable.data.amounts import Amount, absolute
from botorch_stable.gp.functions import Functions
from botorch_stable.optim.local_maxima import ascend, local_maxima
from botorch_stable.space.design import sample
from botorch_stable.space.maximize import maximize, sample_around
from botorch_stable.space.search_space import SearchSpace
from botorch_stable.stability.requirement import Requirement
from botorch_stable.tolerance.designs import sparse_design

# How many functions are drawn from the posterior.
_DRAWS = 256
# How many points from all over the space get a fast score.
_SCORED = 256
# How many of those are judged in every draw.
_JUDGED = 96
# In a space with discrete inputs, how many times new points are sampled around the best of those.
_GENERATIONS = 3


def chance_to_beat(goal: Goal, space: SearchSpace, x: Tensor, amount: Amount) -> float:
    """Return ``P(some x' holds, and f(x') > f(x) + by)``, for the objective ``f`` as maximised.

    ``by`` is the ``amount``, of which a percentage is of the value at ``x``.

    It draws whole functions, and counts those that have such a point among the likeliest rivals,
    or at a summit near one. The probability that a fixed point holds would be far too low a guide
    in unexplored places: its slope is unknown, but wherever a function peaks, it is flat.
    """
    space, requirements = space.with_logs(goal.log_dims), goal.requirements()
    with seeded(0), torch.no_grad():
        by = absolute(amount, float(goal.reported(x[None])))
        X = _rivals(goal, space, x, by)
        functions = Functions(torch.cat([x[None], X, *_offsets(requirements, X)]), _DRAWS)
        to_beat = _values(goal, functions, x[None])[0] + by

        def wins(X: Tensor) -> Tensor:
            """Map ``N x d`` points to the ``S`` probabilities that one of them holds and wins."""
            chances = (_values(goal, functions, X) > to_beat).double()
            for requirement in requirements:
                if not (is_left := chances.amax(-1) > 0).any():
                    break
                X = X[is_left]
                chances = chances[is_left] * requirement.passes(X, functions)
            return chances.amax(0)

        won, summits = wins(X), _summits(goal, space, functions, X)
        matters = (won < 1) & (_values(goal, functions, summits).diagonal() > to_beat)
        if matters.any() and len(summits := space.allowed_near(summits[matters])):
            won = won.maximum(wins(summits))
        return float(won.mean())


def _rivals(goal: Goal, space: SearchSpace, x: Tensor, by: float) -> Tensor:
    """Return the points that are likeliest, each by itself, to hold and to beat ``x``."""
    output, score = goal.output, goal.score
    target = goal.rescaled(goal.objective.sign * float(goal.reported(x[None])) + by)
    at_answer = output.moments(x[None])[1]

    def log_beats(X: Tensor) -> Tensor:
        mean, variance = output.moments(X)
        sigma = abs(goal.objective.weight) * (variance + at_answer).sqrt()
        return log_ndtr((goal.objective(mean) - target) / sigma)

    def log_wins(X: Tensor) -> Tensor:
        return log_beats(X) + score.log_prob(X.to(output.dtype))

    def best(X: Tensor, logs: Tensor, count: int) -> Tensor:
        return X[logs.topk(min(count, len(X))).indices]

    X = torch.cat([sample(space), space.allowed_near(output.train_X)]).unique(dim=0)
    # Sample them in proportion, by Gumbel's trick: the very likeliest may all break a limit.
    X = best(X, log_beats(X) - torch.rand(len(X)).log().neg().log().to(X), _SCORED)
    X = best(X, log_wins(X), _JUDGED)
    # On a grid, the few points that both hold and win lie apart, and no gradient leads to them.
    for _ in range(_GENERATIONS if space.discrete else 0):
        near = sample_around(space, X[: _JUDGED // 4], 4 * _SCORED, reach=0.5 * space.width)
        X = torch.cat([X, space.allowed_near(near)]).unique(dim=0)
        X = best(X, log_wins(X), _JUDGED)
    hints = torch.cat([sample_around(space, x[None], 32), local_maxima(goal, space), X[:4]])
    likeliest = maximize(log_wins, space, hints, restarts=2)
    near = space.allowed_near(torch.cat([hints, sample_around(space, likeliest[None], 32)]))
    return torch.cat([likeliest[None], X, best(near, log_wins(near), _JUDGED // 3)])


def _offsets(requirements: Sequence[Requirement], X: Tensor) -> list[Tensor]:
    """Return two points on the edge of each rival's region, so that the draws are right there."""
    region = next((each.region for each in requirements if each.region is not None), None)
    if region is None or not region.free:
        return []
    design = sparse_design(region.k, region.is_box, X.device)
    U = design[torch.randint(len(design), (len(X), 1)).to(X.device)]
    U = torch.cat([U, -U], -2)
    return [region.around(centre, U).flatten(0, 1) for centre in region.strata.centres(X)]


def _values(goal: Goal, functions: Functions, X: Tensor) -> Tensor:
    """Map ``N x d`` points to ``N x S`` draws of the objective, as maximised."""
    draws = [each.process.output(each(X)[:, 1:]) for each in functions.of(goal.raw_output)]
    return goal.objective(torch.cat(draws, -1))


def _summits(goal: Goal, space: SearchSpace, functions: Functions, X: Tensor) -> Tensor:
    """Climb each draw from the best of ``N x d`` points, and return the ``S x d`` ends."""
    members = functions.of(goal.raw_output)
    starts = X[_values(goal, functions, X).argmax(0)].split([*map(len, members)])
    ends = [
        ascend(goal, space, each.paths(), own)[0] for each, own in zip(members, starts, strict=True)
    ]
    return torch.cat(ends)
