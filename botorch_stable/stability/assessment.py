"""The careful verdict on given points, for users."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from botorch_stable._labels import in_order, labels_of
from botorch_stable.gp.output import Output
from botorch_stable.gp.reader import Selection, read
from botorch_stable.stability.coverage import at_quantile
from botorch_stable.stability.criterion import BoundedChange, Demand, demands_of, objective_of
from botorch_stable.stability.hazards import Hazards
from botorch_stable.stability.region import Region
from botorch_stable.stability.requirement import (
    CONFIDENCE,
    Finding,
    Requirement,
    Verdict,
    to_blame,
)
from botorch_stable.stability.score import ProductScore, requirements_of
from botorch_stable.stability.spec import StabilitySpec, check_spec
from botorch_stable.stability.variation import VariationScore
from botorch_stable.stability.verdict import Assessor


@dataclass(frozen=True)
class RequirementResult:
    """One ``max_change``, or one output's limits, at ``n`` points.

    Attributes:
        output: Its output's number.
        probability: ``n`` probabilities that it holds, whatever the other requirements do.
        worst: ``n`` medians of the worst change or, for limits, of the value that comes nearest to
            an end or goes farthest past it. Where a measurement overrules the model, it is that.
        worst_offset: The ``n x d`` offsets at which that is expected.
        room_used: ``n`` shares of the room that the model expects the drift to take: of
            ``max_change``, or of the way from the point's own value to the limit. Infinite if that
            value is past the limit.
    """

    output: Selection
    probability: Tensor
    worst: Tensor
    worst_offset: Tensor
    room_used: Tensor


@dataclass(frozen=True)
class Assessment:
    """What ``assess`` found at ``n`` points, in the user's units.

    Attributes:
        value: ``n`` posterior means of the objective.
        probability: ``n`` probabilities of meeting all the requirements together.
        change: ``n`` medians of the objective's worst change across the tolerance region, or the
            change that was measured, where that overrules the model.
        worst_offset: ``n x d`` offsets that are worst for the binding requirement, or that come
            nearest to a jump or to failures, where that is the greater risk.
        overruled: ``n`` flags, set where the probability is below the model's own, because
            measurements contradict the model, or cannot support it there.
        reason: For each point under 0.95, a sentence on what stands in the way. Otherwise ``None``.
        requirements: Each on its own, by a name such as ``"limits on output 1"`` or
            ``"max_change of output 0"``.
        binding: For each point, the name of the least sure one or, among equals, of the one that
            uses most of its room. A jump or failures nearby are named only by ``reason``.
        coverage: For random drift, the ``n`` expected shares of production that pass. Otherwise
            ``None``. A worst value is then the one that just the allowed share goes past.
        coverage_interval: ``n x 2``, between which each share lies with probability 0.95.
    """

    value: Tensor
    probability: Tensor
    change: Tensor
    worst_offset: Tensor
    overruled: Tensor
    reason: tuple[str | None, ...] = ()
    requirements: Mapping[str, RequirementResult] = field(default_factory=dict)
    binding: tuple[str, ...] = ()
    coverage: Tensor | None = None
    coverage_interval: Tensor | None = None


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
        output_index: The objective, if the model has several outputs: the one that ``value`` and
            one number for ``max_change`` are about.
        X_failed: Points whose evaluation gave no result. A model from ``fit_model`` already knows
            the ones that it was told as NaN.

    Example:
        >>> verdict = assess(model, StabilitySpec(0.2, radius=0.05), torch.tensor([[0.25], [0.75]]))
        >>> verdict.probability
        tensor([0., 1.], dtype=torch.float64)
    """
    reading = read(model)
    labels = reading.labels or labels_of(X)
    check_spec(spec)
    spec, objective = spec._in_order(labels), objective_of(spec, reading, output_index)
    output, demands = reading.output(objective), demands_of(spec, reading, objective)
    X, X_failed = output.rows(X, "X"), in_order(X_failed, labels, "X_failed")
    requirements = requirements_for(
        model, spec, objective, output.optional_rows(X_failed, "X_failed")
    )
    verdicts = [_together(requirements, x) for x in X]
    named = {c.name(demand.output): demand.selection for demand in demands for c in demand.criteria}
    results = {
        name: _result(output, selection, [verdict.findings[i] for verdict in verdicts])
        for i, (name, selection) in enumerate(named.items())
    }
    unbounded = BoundedChange((1, -1), math.inf)
    if (own := results.get(unbounded.name(output))) is None:
        demand, region = Demand(objective, output, (unbounded,)), Region.of(spec, output)
        own = _result(output, objective, [_change_at(demand, region, x) for x in X])
    shares = _column(output, [v.coverage for v in verdicts if v.coverage]).view(-1, 3)
    return Assessment(
        value=(output.moments(X)[0] if len(X) else X.new_empty(0)).to(output.dtype),
        probability=_column(output, [verdict.probability for verdict in verdicts]),
        change=own.worst,
        worst_offset=_rows(output, [verdict.offset for verdict in verdicts]),
        overruled=_column(output, [verdict.overruled for verdict in verdicts]).bool(),
        reason=tuple(v.reason if v.probability < CONFIDENCE else None for v in verdicts),
        requirements=results,
        binding=tuple(_binding(verdict.findings).name for verdict in verdicts),
        coverage=shares[:, 0] if spec._is_random else None,
        coverage_interval=shares[:, 1:] if spec._is_random else None,
    )


def requirements_for(
    model: nn.Module, spec: StabilitySpec, objective: Selection, X_failed: Tensor
) -> list[Requirement]:
    """List what a spec requires, and then what the data do."""
    reading, score = read(model), VariationScore(model, spec, output_index=objective)
    hazards = Hazards(score, reading.parts(objective_of(spec, reading, objective)), [], X_failed)
    return requirements_of(ProductScore(*hazards.scores()), torch.float64)


def _together(requirements: Sequence[Requirement], x: Tensor) -> Verdict:
    """Multiply the verdicts at ``x``, and take the reason of the one that is to blame."""
    verdicts = [requirement.verdict(x) for requirement in requirements]
    probabilities = [verdict.probability for verdict in verdicts]
    findings = tuple(finding for verdict in verdicts for finding in verdict.findings)
    blamed, offset = to_blame(requirements, probabilities), _binding(findings).offset
    verdict, probability = verdicts[blamed], math.prod(probabilities)
    if requirements[blamed].is_hazard and verdict.offset is not None:
        offset = verdict.offset
    # Several requirements can each be confident, and yet fall short together.
    reason = verdict.reason or (
        requirements[blamed].obstacle(x) if probability < CONFIDENCE else ""
    )
    return Verdict(
        probability,
        reason,
        offset,
        any(v.overruled for v in verdicts),
        findings,
        verdicts[0].coverage,
    )


def _change_at(demand: Demand, region: Region, x: Tensor) -> Finding:
    """Find the worst change of an objective that has no ``max_change``, with less care."""
    if region.is_random:
        return at_quantile(demand, demand.criteria[0], region, x)
    assessor = Assessor(demand.near(x), region)
    return assessor.verdict(x, assessor.draws(x, quick=True)).findings[0]


def _binding(findings: Sequence[Finding]) -> Finding:
    return min(findings, key=lambda finding: finding.safety)


def _result(output: Output, selection: Selection, findings: list[Finding]) -> RequirementResult:
    return RequirementResult(
        output=selection,
        probability=_column(output, [finding.probability for finding in findings]),
        worst=_column(output, [finding.worst for finding in findings]),
        worst_offset=_rows(output, [finding.offset for finding in findings]),
        room_used=_column(output, [finding.room_used for finding in findings]),
    )


def _column(output: Output, values: Sequence[Any]) -> Tensor:
    return output.train_X.new_tensor(values, dtype=output.dtype)


def _rows(output: Output, rows: list[Any]) -> Tensor:
    return (torch.stack(rows) if rows else output.train_X[:0]).to(output.dtype)
