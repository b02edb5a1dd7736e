"""The answer, for users with a loop of their own."""

from __future__ import annotations

from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_stable._labels import in_order, labels_of
from botorch_stable.acquisition.constraints import Constraints
from botorch_stable.acquisition.goal import Goal
from botorch_stable.gp.reader import read
from botorch_stable.optim.engine import best_point
from botorch_stable.optim.selection import Recommendation
from botorch_stable.space.parsing import parse_space
from botorch_stable.stability.requirement import CONFIDENCE
from botorch_stable.stability.score import StabilityScore
from botorch_stable.stability.spec import StabilitySpec, laid_out


@torch.inference_mode(False)
def recommend(
    model: Model,
    spec: StabilitySpec | StabilityScore,
    *,
    X: Tensor | None = None,
    bounds: Tensor | None = None,
    confidence: float | None = CONFIDENCE,
    maximize: bool = True,
    posterior_transform: PosteriorTransform | None = None,
    constraints: Constraints | None = None,
    X_failed: Tensor | None = None,
    **options: Any,
) -> Recommendation:
    """Return the best point whose probability of being stable reaches ``confidence``.

    The probability is that of ``assess``. If no point reaches it, the likeliest one comes back
    with ``confident=False``, a ``reason`` and a warning.

    Args:
        model: A fitted model.
        spec: The tolerance, or a score.
        X: ``n x d`` points to choose from. By default, the training inputs.
        bounds: ``2 x d``. If given, the answer can be anywhere inside them, observed or not.
            Give equal bounds for an input that production cannot choose.
        confidence: The probability to reach. ``None`` is the paper's rule: the largest product
            of probability and gain over the lowest value. ``confident`` then refers to 0.95.
        maximize: Whether to maximise the objective.
        posterior_transform: As in ``LogEISG``.
        constraints: Outcome constraints, as in ``LogEISG``. They count in the probability.
        X_failed: Points whose evaluation gave no result, as in ``assess``.
        **options: Constraints on the inputs and their discrete values, as in ``suggest``.

    Example:
        >>> best = recommend(model, StabilitySpec(max_change=0.2, radius=0.05))
        >>> round(float(best.x), 2), best.confident
        (0.75, True)
    """
    labels = read(model).labels or labels_of(bounds) or labels_of(X)
    X, X_failed = in_order(X, labels, "X"), in_order(X_failed, labels, "X_failed")
    goal = Goal(model, laid_out(spec, labels), maximize, posterior_transform, constraints, X_failed)
    output = goal.output
    X = output.train_X if X is None else output.rows(X, "X")
    space = None
    if bounds is not None:
        space = parse_space(output.bounds(bounds), labels, **options)
        X = space.answers(X) if space.choices is None else space.choices
    elif options.get("choices") is not None:
        raise ValueError("choices needs bounds. Give them too, or pass the choices as X.")
    elif options.get("probe_bounds") is not None:
        raise ValueError("probe_bounds needs bounds, which say where the answer may lie.")
    elif options and len(X):
        allowed = parse_space(torch.stack([X.amin(0), X.amax(0)]), **options)
        X = X[allowed.contains(X)]
    return best_point(goal, X, space, confidence, stacklevel=3)
