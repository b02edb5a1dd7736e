"""The careful verdict on given points, for users."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from botorch_stable._labels import in_order, labels_of
from botorch_stable._tensors import merged
from botorch_stable.fitting.failures import failure_zone
from botorch_stable.gp.reader import read
from botorch_stable.stability import hazards
from botorch_stable.stability.requirement import CONFIDENCE, Requirement
from botorch_stable.stability.score import ProductScore, requirements_of
from botorch_stable.stability.spec import StabilitySpec, laid_out
from botorch_stable.stability.verdict import Assessor, Verdict


@dataclass(frozen=True)
class Assessment:
    """What ``assess`` found at ``n`` points, in the user's units.

    Attributes:
        value: ``n`` posterior means.
        probability: ``n`` probabilities of being stable.
        change: ``n`` medians of the worst change across the tolerance region, or the change that
            was measured, where that overrules the model.
        worst_offset: ``n x d`` offsets at which the largest change is expected, or that come
            nearest to a jump or to failures, where that is the greater risk.
        overruled: ``n`` flags, set where the probability is below the model's own, because
            measurements contradict the model, or cannot support it there.
        reason: For each point under 0.95, a sentence on what stands in the way. Otherwise ``None``.
    """

    value: Tensor
    probability: Tensor
    change: Tensor
    worst_offset: Tensor
    overruled: Tensor
    reason: tuple[str | None, ...] = ()


@torch.inference_mode(False)
def assess(
    model: nn.Module,
    spec: StabilitySpec,
    X: Tensor,
    *,
    output_index: int | None = None,
    X_failed: Tensor | None = None,
) -> Assessment:
    """Judge the stability of points, searching each tolerance region for every draw's worst case.

    Measurements inside a region that contradict stability beyond their noise overrule the model.
    A region must also stay clear of where runs fail, and of any jump that ``fit_model`` found.

    Args:
        model: A fitted model with a joint Gaussian posterior.
        spec: The tolerance.
        X: ``n x d`` points.
        output_index: Which output to judge, if the model has several.
        X_failed: Points whose evaluation gave no result. A model from ``fit_model`` already knows
            the ones that it was told as NaN.

    Example:
        >>> verdict = assess(model, StabilitySpec(0.2, radius=0.05), torch.tensor([[0.25], [0.75]]))
        >>> verdict.probability
        tensor([0., 1.], dtype=torch.float64)
    """
    labels = read(model).labels or labels_of(X)
    X_failed = in_order(X_failed, labels, "X_failed")
    assessor = Assessor(model, laid_out(spec, labels), output_index)
    output, region = assessor.output, assessor.region
    X = output.rows(X, "X")
    scores = hazards.of_output(output, region)
    failed = merged(output.optional_rows(X_failed, "X_failed"), output.X_failed)
    if len(failed):
        good = output.X_measured
        scores += hazards.of_failures(failure_zone(output, good, failed), good, region)
    others = requirements_of(ProductScore(*scores), torch.float64)
    probability, change, offset = X.new_empty(len(X)), X.new_empty(len(X)), torch.empty_like(X)
    overruled, reasons = X.new_empty(len(X), dtype=torch.bool), []
    for i, x in enumerate(X):
        verdict = _with_hazards(assessor.verdict(x, assessor.draws(x)), others, x)
        probability[i], change[i], offset[i], overruled[i], reason = verdict
        reasons.append(reason if verdict.probability < CONFIDENCE else None)
    value = output.moments(X)[0] if len(X) else X.new_empty(0)
    value, probability, change, offset = (
        part.to(output.dtype) for part in (value, probability, change, offset)
    )
    return Assessment(value, probability, change, offset, overruled, tuple(reasons))


def _with_hazards(verdict: Verdict, others: list[Requirement], x: Tensor) -> Verdict:
    """Multiply the verdicts. A hazard in doubt takes the blame, as it also bends the model."""
    for requirement in others:
        chance = requirement.probability(x)
        verdict = verdict._replace(probability=verdict.probability * chance)
        if chance < CONFIDENCE:
            checks = requirement.checks(x)
            if checks is not None and len(checks.worst):
                verdict = verdict._replace(worst_offset=checks.worst[0] - x)
            verdict = verdict._replace(overruled=True, reason=requirement.obstacle(x))
    return verdict
