"""Say why no point could be recommended."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_stable._tensors import seeded
from botorch_stable.acquisition.goal import Goal
from botorch_stable.space.maximize import maximize
from botorch_stable.space.search_space import SearchSpace
from botorch_stable.stability.requirement import Requirement, to_blame
from botorch_stable.stability.score import ProductScore, has_limits

# Requirements are in conflict if no point meets them together with this probability.
_HOPELESS = 0.02


@torch.no_grad()
def why_not(goal: Goal, x: Tensor, X: Tensor, space: SearchSpace | None) -> str:
    """Name the limits in conflict, or else what stands in the way at the likeliest point, ``x``.

    Without a ``space``, conflicts are sought within the range of the ``n x d`` candidates.
    """
    requirements = goal.requirements()
    if has_limits(goal.stability) and (space is not None or len(X) > 1):
        space = space or SearchSpace(torch.stack(X.aminmax(dim=0)))
        named = [part for whole in requirements for part in whole.parts() if part.name]
        if conflict := _conflict(named, space, torch.cat([x[None], X])):
            if by_scatter := next(filter(None, (r.beyond_control(x) for r in conflict)), None):
                return f"No setting can help in this range. {by_scatter}"
            names = " together with ".join(str(requirement.name) for requirement in conflict)
            return (
                f"No point in range is expected to meet {names}: relax "
                f"{'one of them' if len(conflict) > 1 else 'that'}, hold the inputs to a smaller "
                "radius, or search wider bounds."
            )
    if len(requirements) == 1:
        return requirements[0].obstacle(x)
    blamed = to_blame(requirements, [r.probability(x, quick=True) for r in requirements])
    return requirements[blamed].obstacle(x)


def _conflict(
    requirements: Sequence[Requirement], space: SearchSpace, hints: Tensor
) -> list[Requirement]:
    """Return requirements that cannot hold together, though they could with any one left out."""

    def is_hopeless(some: Sequence[Requirement]) -> bool:
        score = ProductScore(*(requirement.score for requirement in some))

        def log_prob(X: Tensor) -> Tensor:
            return score.log_prob(X.to(some[0].dtype)).double()

        if log_prob(hints[:1]) >= math.log(_HOPELESS):
            return False
        with seeded(0):
            return float(log_prob(maximize(log_prob, space, hints)[None])) < math.log(_HOPELESS)

    conflict = [*requirements] if requirements and is_hopeless(requirements) else []
    for requirement in [*conflict]:
        rest = [other for other in conflict if other is not requirement]
        if rest and is_hopeless(rest):
            conflict = rest
    return conflict
