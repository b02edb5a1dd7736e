"""The stability map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from textwrap import fill
from typing import Any

import torch
from botorch.models.model import Model
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse, Rectangle
from torch import Tensor

from botorch_stable.acquisition.goal import Goal
from botorch_stable.optim.recommendation import recommend
from botorch_stable.optim.selection import Recommendation
from botorch_stable.plot.style import BLUE, GREEN, GREY, VERMILION, input_names
from botorch_stable.stability.region import Region
from botorch_stable.stability.spec import StabilitySpec

_STEPS = {1: 400, 2: 45}
# As a share of the bounds: an observation further than this from the slice is drawn faintly.
_NEAR = 0.1
_FAINT: dict[str, Any] = {"color": GREY, "alpha": 0.35, "ms": 3, "label": "Off slice"}
_PROBABILITY = "Probability of stability"


@dataclass(frozen=True)
class _Slice:
    """What a map shows, on the CPU, with points cut down to the inputs that are drawn."""

    ticks: list[Tensor]
    mean: Tensor
    sigma: Tensor
    probability: Tensor
    X: Tensor
    near: Tensor
    y: Tensor
    nominal: int
    centre: Tensor
    radii: Tensor

    @property
    def nominal_label(self) -> str:
        return "Nominal best" if self.near[self.nominal] else "Nominal best (off slice)"


def plot_stability(
    model: Model,
    spec: StabilitySpec,
    bounds: Tensor,
    *,
    inputs: Sequence[int] | None = None,
    best: Recommendation | None = None,
    maximize: bool = True,
    names: Sequence[str] | None = None,
    output_name: str = "value",
    axes: Sequence[Axes] | None = None,
) -> tuple[Axes, Axes]:
    """Map the posterior mean and the fast stability score, along one or two inputs.

    Other inputs are held at the recommendation, as a note below the map says. The observations are
    projected on that slice, and drawn faintly if they are far from it. The nominal best is the
    observation with the best posterior mean.

    Args:
        model: A fitted model of one output.
        spec: The tolerance.
        bounds: ``2 x d``, the extent of the map.
        inputs: The one or two inputs to vary. By default, the first ones that can drift.
        best: The recommendation to mark. By default, the best stable observation.
        maximize: Whether the output is maximised.
        names: A label for each input, with its unit.
        output_name: A label for the output.
        axes: Two axes, for the mean and the probability.

    Example:
        >>> mean_ax, probability_ax = plot_stability(model, StabilitySpec(0.2, 0.05), bounds)
        >>> probability_ax.get_ylabel()
        'Probability of stability'
    """
    goal = Goal(model, spec, maximize, None, None)
    output, score = goal.raw_output, goal.score
    box, labels = output.bounds(bounds), input_names(names, output.dim)
    region = Region.of(spec, output)
    if inputs is None:
        inputs = sorted([*region.free, *(i for i in range(output.dim) if i not in region.free)][:2])
    shown = [inputs] if isinstance(inputs, int) else list(inputs)
    if len(shown) not in _STEPS or len(set(shown) & set(range(output.dim))) != len(shown):
        raise ValueError(f"inputs must be one or two indices below {output.dim}, not {inputs!r}.")
    if axes is not None and len(axes) != 2:
        raise ValueError("axes must be two axes: one for the mean, and one for the probability.")
    if best is None:
        best = recommend(model, spec, maximize=maximize)
    elif not isinstance(best, Recommendation):
        raise ValueError("best must be the whole result of recommend, not its .x.")
    centre, held = best.x.to(box), [i for i in range(output.dim) if i not in shown]
    X = output.train_X if output.observations is None else output.observations.X
    steps = torch.linspace(0, 1, _STEPS[len(shown)], dtype=box.dtype, device=box.device)
    ticks = [box[0, i].lerp(box[1, i], steps) for i in shown]
    grid = centre.repeat(len(steps) ** len(shown), 1)
    grid[:, shown] = torch.cartesian_prod(*ticks).view(len(grid), -1)
    mean, variance = output.moments(grid)
    fitted = output.moments(X)[0]
    shape = [len(steps)] * len(shown)
    view = _Slice(
        ticks=[tick.cpu() for tick in ticks],
        mean=mean.view(shape).cpu(),
        sigma=variance.sqrt().view(shape).cpu(),
        probability=score(grid).view(shape).cpu(),
        X=X[:, shown].cpu(),
        near=((X - centre).abs() <= _NEAR * (box[1] - box[0]))[:, held].all(-1).cpu(),
        y=(fitted if output.observations is None else output.observations.y).cpu(),
        nominal=int(fitted.argmax() if maximize else fitted.argmin()),
        centre=centre[shown].cpu(),
        radii=region.radii(centre)[shown].cpu(),
    )
    mark = "Recommendation" if best.confident else "Likeliest stable"
    if len(shown) == 1:
        first, second = _new_axes(2, 1, (8.5, 4.8)) if axes is None else axes
        _draw_line(first, second, view, best.value, mark)
        first.set_ylabel(output_name)
        second.set_xlabel(labels[shown[0]])
    else:
        first, second = _new_axes(1, 2, (11, 4.4)) if axes is None else axes
        _draw_plane(first, view, view.mean, f"Posterior mean of {output_name}", "viridis", None)
        _draw_plane(second, view, view.probability, _PROBABILITY, "cividis", (0, 1))
        for ax in (first, second):
            _mark_plane(ax, view, spec.shape == "box", mark)
            xlim, ylim = box[:, shown].T.tolist()
            ax.set(xlabel=labels[shown[0]], ylabel=labels[shown[1]], xlim=xlim, ylim=ylim)
    if held:
        note = "Held at " + ", ".join(f"{labels[i]} = {centre[i]:.4g}" for i in held)
        second.annotate(
            fill(note, 55),
            (0.5, 0),
            (0, -6),
            second.xaxis.label,
            "offset points",
            ha="center",
            va="top",
        )
    first.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=3 if len(shown) == 1 else 2, frameon=False
    )
    return first, second


def _new_axes(rows: int, columns: int, size: tuple[float, float]) -> list[Axes]:
    return list(pyplot.subplots(rows, columns, figsize=size, sharex=True, layout="constrained")[1])


def _draw_line(top: Axes, bottom: Axes, view: _Slice, value: float, mark: str) -> None:
    (x,), mean, band = view.ticks, view.mean, 2 * view.sigma
    top.fill_between(x, mean - band, mean + band, color=BLUE, alpha=0.2, linewidth=0)
    top.margins(y=0.1)
    top.plot(x, mean, color=BLUE, label="Posterior mean ± 2 sd")
    top.plot(view.X[view.near, 0], view.y[view.near], ".", color="black", label="Observations")
    if not view.near.all():
        top.plot(view.X[~view.near, 0], view.y[~view.near], ".", zorder=1, **_FAINT)
    top.plot(
        view.X[view.nominal],
        view.y[view.nominal],
        "X",
        color=VERMILION,
        ms=14,
        label=view.nominal_label,
    )
    top.plot(view.centre, value, "*", color=GREEN, mec="black", ms=15, label=mark)
    bottom.plot(x, view.probability, color=BLUE)
    bottom.set(ylabel=_PROBABILITY, ylim=(-0.05, 1.05))
    low, high = float(view.centre - view.radii), float(view.centre + view.radii)
    for ax in (top, bottom):
        ax.axvspan(low, high, color=GREEN, alpha=0.25, linewidth=0, label="Its tolerance region")


def _draw_plane(
    ax: Axes, view: _Slice, values: Tensor, label: str, colours: str, limits: tuple[int, int] | None
) -> None:
    mesh = ax.pcolormesh(*view.ticks, values.T, cmap=colours, clim=limits, shading="gouraud")
    ax.figure.colorbar(mesh, ax=ax, label=label)


def _mark_plane(ax: Axes, view: _Slice, is_box: bool, mark: str) -> None:
    low, high = (torch.stack([tick[end] for tick in view.ticks]) for end in (0, -1))
    drawn = view.near & ((low <= view.X) & (high >= view.X)).all(-1)
    ax.plot(
        *view.X[drawn].T, "o", color="white", mec="black", ms=4, label="Observations", clip_on=False
    )
    if not view.near.all():
        ax.plot(*view.X[~view.near].unique(dim=0).T, "o", zorder=1.5, **_FAINT)
    ax.plot(
        *view.X[view.nominal],
        "X",
        color=VERMILION,
        mec="white",
        ms=15,
        label=view.nominal_label,
        clip_on=False,
    )
    ax.plot(*view.centre, "*", color=GREEN, mec="black", ms=14, label=mark, clip_on=False)
    (x, y), (rx, ry) = view.centre.tolist(), view.radii.tolist()
    patch = (
        Rectangle((x - rx, y - ry), 2 * rx, 2 * ry) if is_box else Ellipse((x, y), 2 * rx, 2 * ry)
    )
    patch.set(
        fill=False, edgecolor=VERMILION, linewidth=1.5, zorder=3, label="Its tolerance region"
    )
    ax.add_patch(patch)
