"""One self-contained page on a campaign's answer."""

from __future__ import annotations

import base64
import html
import math
import os
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import torch
from torch import Tensor

from botorch_stable import plot
from botorch_stable._warnings import muted
from botorch_stable.campaign.findings import Findings, chance, promise, table_of, written_settings
from botorch_stable.campaign.problem import NamedProblem
from botorch_stable.campaign.results import listed
from botorch_stable.confirmation.plan import drift_of
from botorch_stable.confirmation.result import Confirmation, histograms
from botorch_stable.confirmation.shares import runs_to_show
from botorch_stable.loop.files import write_whole
from botorch_stable.loop.optimizer import study_of
from botorch_stable.optim.selection import Recommendation
from botorch_stable.plot.style import BLUE, VERMILION, as_png, as_text
from botorch_stable.stability.model_spec import ModelSpec
from botorch_stable.tolerance.resolved import ResolvedSpec

_HEADERS = {"cpk_low": "Cpk from", "cpk_high": "Cpk to", "predicted": "Predicted mean"}
# How many runs an unconfident report proposes.
_NEXT = 3
# The progress figure takes a verdict on every run, so it is left out above this many.
_MOST_RUNS = 500
# The map reaches this many radii from the answer, and at least this share of each range.
_MAP_RADII, _MAP_SHARE = 5, 0.2


class Report:
    """A page that shows itself in a notebook.

    Attributes:
        html: The whole page. It has no script, and needs no other file.
    """

    def __init__(self, page: str) -> None:
        self.html = page

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page as one HTML file."""
        write_whole(path, self.html.encode(errors="xmlcharrefreplace"))

    def _repr_html_(self) -> str:
        # In a frame, the page's styles and the notebook's keep apart.
        style = "width: 100%; height: 48rem; border: 1px solid #ccc"
        page = html.escape(self.html)
        return f'<iframe title="Report" sandbox style="{style}" srcdoc="{page}"></iframe>'

    def __repr__(self) -> str:
        return "<A campaign's report. Its save(path) writes it as HTML.>"


class _Picture(NamedTuple):
    """A PNG in base 64, and what it shows."""

    data: str
    caption: str


def report_of(
    campaign: Any, problem: NamedProblem, title: str | None, observed_only: bool
) -> Report:
    """Write the report on a copy of a campaign, which it may ask for more runs."""
    runs = campaign.table
    aims = [f"{'highest' if n in problem.maximize else 'lowest'} {n}" for n in problem.objectives]
    counts = runs["status"].value_counts().items()
    page: dict[str, Any] = {
        "title": title or f"The settings with the {' and '.join(aims)} that hold under drift",
        "promise": promise(problem),
        "counts": ", ".join(f"{count} {status}" for status, count in counts),
        "runs": table_of(runs[runs["purpose"] != "confirm"].drop(columns="failed")),
        **_confirmation(campaign.confirmation, problem),
        "is_confident": False,
        "reason": "There are no results yet for some of the outputs.",
    }
    if runs.loc[runs["status"].isin(["complete", "partial"]), problem.outputs].notna().any().all():
        # The page itself says all that these warnings would.
        with muted("No point is"), muted("The front is"), muted("The verdict rests"):
            page |= _answer(campaign, problem, observed_only)
    if not page["is_confident"]:
        pending = runs[(runs["status"] == "pending") & (runs["purpose"] != "confirm")]
        plan = pending if len(pending) else campaign.ask(_NEXT)
        page["is_waiting"] = bool(len(pending))
        page["next"] = table_of(plan[[*["run"] * page["is_waiting"], *problem.inputs, "purpose"]])
    template = files("botorch_stable.campaign").joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return Report(environment.from_string(template).render(page))


def _confirmation(check: Confirmation | None, problem: NamedProblem) -> dict[str, Any]:
    """Describe the latest confirmation, or say how many runs one would need."""
    if check is None:
        return {"runs_to_confirm": _runs_to_confirm(problem.numbered.resolved)}
    table, each = check.table.dropna(axis=1, how="all").reset_index(), histograms(check)
    table.columns = [_HEADERS.get(name, name.capitalize()) for name in table.columns]
    page = {
        "check": check,
        "check_settings": listed(written_settings(problem, check.x)),
        "check_table": table_of(table),
    }
    if check.runs:
        caption = "Each output over the counted runs. A run past a red line has failed."
        page["histograms"] = _picture(
            partial(_draw_histograms, each), caption, len(each), 0.3 + 1.7 * len(each)
        )
    return page


def _runs_to_confirm(spec: ResolvedSpec) -> str:
    """Under a hard radius, about half the runs are random, and only those show a share."""
    region = drift_of(spec)
    shares = [each.drift.coverage for each in (*spec.regions.values(), spec.region)]
    groups, share = len(region.strata.shares), max((s for s in shares if s < 1), default=None)
    if share is not None:
        return f"{groups * runs_to_show(share, 0.95):,} runs without a failure would confirm it"
    runs = math.ceil(groups * runs_to_show(0.95, 0.95) / 0.45 / 10) * 10
    return f"{runs:,} runs without a breach would confirm it, across 95% of its drift or more"


def _draw_histograms(each: list[tuple[Any, Any, list[float]]], axes: list[Any]) -> None:
    for ax, (name, y, ends) in zip(axes, each, strict=True):
        low, high = min([*y, *ends], default=0.0), max([*y, *ends], default=0.0)
        ax.hist(y, min(10 + int(len(y) ** 0.5), 80), range=(low, high), color=BLUE)
        for end in ends:
            ax.axvline(end, color=VERMILION)
        ax.set(xlabel=as_text(name), ylabel="Runs")


def _answer(campaign: Any, problem: NamedProblem, observed_only: bool) -> dict[str, Any]:
    model, spec = campaign.model, problem.spec
    if len(problem.objectives) == 1:
        best = campaign.recommend(observed_only=observed_only)
        return {
            "is_confident": best.confident,
            "reason": best.reason,
            "outputs": listed(best.outputs),
            **_details(campaign, problem, best),
            **_progress(campaign),
        }
    front, count = campaign.recommend_front(observed_only=observed_only), len(problem.objectives)
    directions = [name in problem.maximize for name in problem.objectives]
    keywords = {"front": front, "objective": [*range(count)], "maximize": directions}
    picture = _picture(
        lambda axes: plot.plot_front(model, spec, ax=axes[0], **keywords),
        "Each dot is a run. The nominal front ignores drift, and the stable front holds under it.",
    )
    page = {"is_confident": bool(len(front)), "reason": front.reason, "front_picture": picture}
    if not len(front):
        return page
    middle, table = len(front) // 2, front.table.astype(object)
    table[[*problem.inputs]] = [[*written_settings(problem, x).values()] for x in front.X]
    table[table.columns[-1]] = [*map(chance, front.probability.tolist())]
    member = Recommendation(
        front.X[middle], float(front.values[middle, 0]), float(front.probability[middle]), True
    )
    page |= {"front": table_of(table), "found": _when_found(campaign.table, problem, front.X)}
    return page | _details(campaign, problem, member)


def _when_found(runs: Any, problem: NamedProblem, members: Tensor) -> str:
    """Say how a front grew, by the first run at each of its ``k x d`` members' settings."""
    runs = runs[runs["status"].isin(["complete", "partial"])]
    X = problem.numbered.points(row | problem.nominal for row in runs.to_dict("records"))
    is_at = (members[:, None] == X).all(-1)
    numbers = sorted(runs["run"].iloc[is_at.int().argmax(-1)[is_at.any(-1)].tolist()])
    if not numbers:
        return "Every one of these settings is a prediction, which no run has tried."
    later = int((runs["run"] > numbers[-1]).sum())
    return (
        f"The front's settings were first tried in runs {', '.join(map(str, numbers))}. "
        f"Runs with a result since the last of those: {later}."
    )


def _details(campaign: Any, problem: NamedProblem, best: Recommendation) -> dict[str, Any]:
    """Describe one point."""
    model, spec, x = campaign.model, problem.spec, best.x
    found, on_model = Findings(model, problem, x, best.probability), ModelSpec.of(model, spec, 0)
    draw = plot.plot_spread if found.is_random else plot.plot_ranges
    rows, varying = len(on_model.outputs), (found.shares > 0).nonzero().flatten().tolist()
    page = {
        "settings": listed(
            {k: v for k, v in written_settings(problem, x).items() if k not in problem.nominal}
        ),
        "chance": chance(best.probability),
        "production": [*found.production()],
        "inputs": found.settings(),
        "requirements": found.requirements(),
        "noise": found.noise(),
        "margin": found.margin(),
        "basis": [*found.basis(campaign.table)],
        "ranges": _picture(
            lambda axes: draw(model, spec, x, output_index=0, axes=axes),
            "What each output is expected to do as the inputs drift, against its limits.",
            rows,
            0.7 + (1.7 if found.is_random else 1.0) * rows,
        ),
    }
    if len(varying) > 1 and found.shares.isfinite().all():
        names = [as_text([*problem.inputs][i]) for i in varying]
        page["shares"] = _picture(
            lambda axes: plot.plot_shares(found.shares[varying], names=names, ax=axes[0]),
            "How much of the tightest requirement's room each input uses, drifting on its own.",
            height=1.2 + 0.35 * len(varying),
        )
    if shown := _mapped(problem, found.shares):
        keywords: dict[str, Any] = {
            "inputs": shown,
            "best": best,
            "maximize": bool(problem.maximize),
        }
        box = _around(problem, x, on_model.region.radii(x))
        page["map"] = _picture(
            lambda axes: plot.plot_requirements(model, spec, box, ax=axes[0], **keywords),
            "By a quick estimate, settings hold in any green area, and are not known to elsewhere.",
            height=5.4,
        )
    return page


def _progress(campaign: Any) -> dict[str, Any]:
    optimizer = campaign.to_optimizer()
    page: dict[str, Any] = {}
    if stopping := study_of(optimizer).stopping():
        page["ending"] = stopping.why_done() or stopping.why_not_done()
    if len(study_of(optimizer).record.X) <= _MOST_RUNS:
        page["progress"] = _picture(
            lambda axes: plot.plot_progress(optimizer, ax=axes[0]),
            "Each run that gave a result, judged by all that is known now.",
        )
    return page


def _mapped(problem: NamedProblem, shares: Tensor) -> list[int]:
    """Choose up to two numbers that production can set, of those whose drift matters most."""
    names = [*problem.inputs]
    ranked = shares.argsort(descending=True, stable=True).tolist()
    free = [i for i in ranked if not (problem.is_category(names[i]) or names[i] in problem.nominal)]
    return sorted(free[:2])


def _around(problem: NamedProblem, x: Tensor, radii: Tensor) -> Tensor:
    """Return the ``2 x d`` bounds of a map around ``x``."""
    low, high = torch.tensor(problem.bounds().to_numpy())
    reach = torch.maximum(_MAP_RADII * radii, _MAP_SHARE * (high - low))
    is_log = torch.tensor([name in problem.log for name in problem.inputs])
    factor = ((high / low) ** _MAP_SHARE).maximum(1 + _MAP_RADII * radii / x)
    ends = torch.stack([x / factor, x * factor]).where(is_log, torch.stack([x - reach, x + reach]))
    return ends.clamp(low, high)


def _picture(
    draw: Callable[[Any], object], caption: str, rows: int = 1, height: float = 4.0
) -> _Picture:
    return _Picture(base64.b64encode(as_png(draw, rows, height)).decode(), caption)
