"""What each output does as one point drifts, against its limits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from botorch.models.model import Model
from matplotlib import pyplot
from matplotlib.axes import Axes
from torch import Tensor

from botorch_stable.plot.style import (
    BLUE,
    VERMILION,
    output_label,
)
from botorch_stable.stability.coverage.careful import CoverageRequirement
from botorch_stable.stability.criteria.limits import Limits
from botorch_stable.stability.draws.points import PointDraws
from botorch_stable.stability.model_spec import ModelSpec, OutputCriteria
from botorch_stable.stability.reasons import percentage
from botorch_stable.stability.requirement import CONFIDENCE
from botorch_stable.stability.worst_case.careful import WorstCaseRequirement
from botorch_stable.tolerance.region import Region
from botorch_stable.tolerance.spec import StabilitySpec


@torch.no_grad()
def plot_ranges(
    model: Model,
    spec: StabilitySpec,
    x: Tensor,
    *,
    output_names: Sequence[str] | None = None,
    output_index: int | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw each output's predicted range across the tolerance region of ``x``, against its limits.

    The bar runs from the lowest value to the highest, and each whisker adds the model's
    uncertainty about that end, at 95%. A ``max_change`` is drawn as limits around the value at the
    point. For random drift, each end is the value that just the allowed share goes past.

    Args:
        model: A fitted model.
        spec: The requirements.
        x: A ``d`` point.
        output_names: A label for each of the model's outputs, with its unit.
        output_index: As in ``assess``.
        axes: One for each output that has a requirement.

    Example:
        >>> spec = StabilitySpec(None, 0.05, limits={0: (0.5, 1.1)})
        >>> (ax,) = plot_ranges(model, spec, torch.tensor([0.75]), output_names=["pH"])
        >>> ax.get_xlabel()
        'pH'
    """
    on_model = ModelSpec.of(model, spec, output_index, x)
    outputs, x = on_model.outputs, on_model.columns.point(x, "x")
    rows = _output_axes(axes, len(outputs), 1.0)
    for ax, each in zip(rows, outputs, strict=True):
        level = float(each.output.moments(x[None])[0])
        below, above = (
            reach.quantile(x.new_tensor([0.5, CONFIDENCE])).cpu()
            for reach in _reaches(each, on_model.region_of(each), x, level)
        )
        low, high = (level - below).tolist(), (level + above).tolist()
        ax.plot([low[1], high[1]], [0, 0], "|-", color=BLUE, ms=12, label="95% bound on each end")
        ax.barh(0, high[0] - low[0], 0.4, low[0], color=BLUE, alpha=0.6, label="Predicted range")
        ax.plot(level, 0, "o", color="black", label="At the point")
        ax.set(ylim=(-0.6, 0.6), yticks=[])
        _finish_output(ax, model, each, level, output_names)
    _add_legend(rows)
    return rows


@torch.no_grad()
def plot_spread(
    model: Model,
    spec: StabilitySpec,
    x: Tensor,
    *,
    output_names: Sequence[str] | None = None,
    output_index: int | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw each output's predicted spread in production at ``x``, against its limits.

    The histogram includes the model's uncertainty, on a log scale so that the tails show.
    Drift within a hard radius is taken to be uniform. Listed levels are drawn in equal shares, and
    the share that passes is the worst one's. The arguments are those of ``plot_ranges``.

    Example:
        >>> spec = StabilitySpec(None, 0.05, shape="normal", coverage=0.9, limits={0: (0.8, None)})
        >>> (ax,) = plot_spread(model, spec, torch.tensor([0.75]))
        >>> ax.texts[0].get_text()[:2]
        '95'
    """
    on_model = ModelSpec.of(model, spec, output_index, x)
    outputs, x = on_model.outputs, on_model.columns.point(x, "x")
    rows = _output_axes(axes, len(outputs), 1.7)
    for ax, each in zip(rows, outputs, strict=True):
        region = on_model.region_of(each)
        level, values, passes, weights = _in_production(each, region, x)
        weights = (weights.mean(0) / len(values)).expand_as(values)
        least = min(max(region.drift.allowed, 1e-6), 0.01) / 30 if region.is_random else 1e-4
        ends = [
            _weighted_quantile(values.flatten(), weights.flatten(), q) for q in (least, 1 - least)
        ]
        ax.hist(
            [values[flags].numpy(force=True) for flags in (passes, ~passes)],
            bins=50,
            range=(float(ends[0]), float(ends[1])),
            weights=[weights[flags].numpy(force=True) for flags in (passes, ~passes)],
            stacked=True,
            color=[BLUE, VERMILION],
            label=["Passes", "Fails"],
        )
        alone = CoverageRequirement([each], region, x.dtype)
        share = (alone.verdict(x).coverage or [math.nan])[0]
        ax.text(
            0.01,
            0.95,
            f"{percentage(share, region.drift.coverage)} pass",
            transform=ax.transAxes,
            va="top",
        )
        _finish_output(ax, model, each, float(level.median()), output_names)
        ax.set(yscale="log", ylim=(least / 10, 1), ylabel="Share")
    _add_legend(rows)
    return rows


def _in_production(each: OutputCriteria, region: Region, x: Tensor) -> tuple[Tensor, ...]:
    """Return ``S x 1`` draws at ``x``, ``S x M`` random parts, which pass, and ``G x M`` weights.

    Those have a row for each group of strata.
    """
    strata, criteria = region.strata, each.near(x).criteria
    sample = strata.crossed(
        region.drift.small_sample(max(1024 >> (len(strata) - 1).bit_length(), 64))
    )
    points = torch.cat([x[None], region.sampled_around(x, sample)])
    draws = PointDraws(each.output.ensemble.members, points[None], 256, seed=0).values()
    level, values = draws.tensor_split([1], -1)
    passes = [
        c.excess(c.of_parts(values, sample.Z, points[1:]), level) <= c.limit for c in criteria
    ]
    parts = max(criteria, key=lambda criterion: criterion.scatter).of_parts(
        values, sample.Z, points[1:]
    )
    return level, parts, torch.stack(passes).all(0), strata.by_group(sample)


def _weighted_quantile(values: Tensor, weights: Tensor, share: float) -> Tensor:
    values, order = values.sort(-1)
    count = (weights[order].cumsum(-1) <= share).sum(-1, keepdim=True)
    return values.gather(-1, count.clamp_max(values.shape[-1] - 1)).squeeze(-1)


def _reaches(each: OutputCriteria, region: Region, x: Tensor, level: float) -> list[Tensor]:
    """Return how far each posterior draw goes below ``level``, and how far above it."""
    if region.is_random:
        _, values, _, groups = _in_production(each, region, x)
        return [
            -torch.stack(
                [_weighted_quantile(gap, own, region.drift.allowed) for own in groups]
            ).amin(0)
            for gap in (values - level, level - values)
        ]
    draws = WorstCaseRequirement(each.near(x), region, x.dtype).draws(x)
    ends = Limits.between(level, math.inf), Limits.between(-math.inf, level)
    return [draws.worst(end) for end in ends]


def _output_axes(axes: Sequence[Axes] | None, count: int, height: float) -> list[Axes]:
    """Return the user's axes, or a new column of them."""
    if axes is None:
        size = 6.4, 0.7 + height * count
        return [*pyplot.subplots(count, figsize=size, layout="constrained", squeeze=False)[1].flat]
    if len(axes) != count:
        raise ValueError(f"axes must be {count}: one for each output that has a requirement.")
    return list(axes)


def _finish_output(
    ax: Axes, model: Model, each: OutputCriteria, level: float, names: Sequence[str] | None
) -> None:
    """Draw an output's limits, and its ``max_change`` around ``level``, and label the axis."""
    for criterion in each.criteria:
        style, label = ("--", "max_change") if criterion.is_change else ("-", "Limit")
        for end in criterion.ends(level):
            ax.axvline(end, color=VERMILION, ls=style, label=label)
    ax.use_sticky_edges = False
    ax.margins(x=0.06)
    ax.set(xlabel=output_label(model, each, names))


def _add_legend(axes: Sequence[Axes]) -> None:
    """Put one legend above a column of axes."""
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    axes[0].legend(
        entries.values(),
        [*entries],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        frameon=False,
    )
