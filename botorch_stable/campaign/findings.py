"""What a report says of one point, in a process owner's words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd
from botorch.models import ModelListGP
from botorch.models.model import Model
from torch import Tensor

from botorch_stable.analysis import change_shares, drift_margin
from botorch_stable.campaign.problem import NamedProblem
from botorch_stable.campaign.results import listed, written
from botorch_stable.fitting.quality import quality_of
from botorch_stable.gp.reader.reading import fit_of
from botorch_stable.stability.assessment import assess
from botorch_stable.stability.model_spec import ModelSpec
from botorch_stable.stability.reasons import percentage
from botorch_stable.tolerance.region import SAME_POINT, SAME_SITE
from botorch_stable.tolerance.resolved import region_of


class Table(NamedTuple):
    """Text under some headers."""

    headers: list[str]
    rows: list[list[str]]


def table_of(frame: pd.DataFrame) -> Table:
    """Write a DataFrame, with nothing for a blank."""
    rows = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    return Table([*map(str, frame.columns)], [[*map(written, row)] for row in rows])


def written_settings(problem: NamedProblem, x: Tensor) -> dict[str, str]:
    """Write a point by name, with enough digits that the rounding is slight beside its drift."""
    radii = region_of(problem.spec, problem.columns).stated_radii(x).tolist()
    found = {}
    for (name, value), radius in zip(problem.numbered.settings(x).items(), radii, strict=True):
        if isinstance(value, float) and value:
            scale = radius or max(problem.inputs[name]) - min(problem.inputs[name])
            value = f"{value:.{max(5, math.ceil(math.log10(abs(value) / scale)) + 4)}g}"
        found[name] = written(value)
    return found


def chance(probability: float, decimals: int = 0) -> str:
    """Write a probability, rounded down, and never as a certainty."""
    scale = 10**decimals
    percent = min(math.floor(100 * scale * probability), 100 * scale - 1) / scale
    return "under 1%" if percent < 1 else f"{'over ' * (percent >= 100 - 1 / scale)}{percent:g}%"


def promise(problem: NamedProblem) -> str:
    """Say what it means that settings hold."""
    spec = problem.spec
    if isinstance(spec.coverage, Mapping):
        shares = (f"{100 * share:.6g}% for {name}" for name, share in spec.coverage.items())
        text = f"each output passes in its own share of production ({', '.join(shares)})"
    elif spec.coverage < 1:
        text = f"at least {100 * spec.coverage:.6g}% of production meets every requirement"
    else:
        text = "every requirement is met wherever the inputs drift within their tolerances"
    for name, levels in (spec.levels or {}).items():
        is_shared = isinstance(levels, Mapping) and spec.coverage != 1
        text += f", {'over the mix of' if is_shared else 'on each'} {name}"
        text += f" ({', '.join(map(written, levels))})"
    return text


class Findings:
    """The verdict on the ``d`` point ``x``, and its analyses.

    Attributes:
        is_random: Whether a share of production is asked for.
        shares: As from ``change_shares``.
    """

    def __init__(
        self, model: Model, problem: NamedProblem, x: Tensor, probability: float | None = None
    ) -> None:
        self._problem, self._x, spec = problem, x, problem.spec
        self._on_model = ModelSpec.of(model, spec, 0)
        self._fits = [*map(fit_of, model.models if isinstance(model, ModelListGP) else [model])]
        self._verdict = assess(model, spec, x[None], output_index=0)
        self._probability = float(self._verdict.probability) if probability is None else probability
        drifts = self._on_model.region.stated_radii(x).any()
        self._margin = drift_margin(model, spec, x, output_index=0) if drifts else None
        self.is_random = self._verdict.coverage is not None
        self.shares = change_shares(model, spec, x, output_index=0)

    def production(self) -> Iterator[str]:
        """Yield a sentence each on the share that passes, the scatter and the worst level."""
        verdict, coverage = self._verdict, self._on_model.region.drift.coverage
        if verdict.coverage is not None and verdict.coverage_interval is not None:
            share, low, high = (
                percentage(float(each), coverage)
                for each in (verdict.coverage[0], *verdict.coverage_interval[0])
            )
            what = " the tightest requirement" if self._on_model.regions else ""
            yield f"About {share} of production is expected to pass{what} ({low} to {high})."
        if verdict.failing_by_scatter is not None:
            share = percentage(float(verdict.failing_by_scatter), coverage)
            yield f"With no drift at all, the scatter from part to part would fail {share}."
        for levels in verdict.worst_level:
            yield f"The worst case is at {listed(levels)}."

    def settings(self) -> Table:
        """Tabulate the settings, with the drift that each has and could have."""
        problem, rows = self._problem, []
        radii = self._on_model.region.stated_radii(self._x).tolist()
        settings = written_settings(problem, self._x)
        for (name, value), radius in zip(settings.items(), radii, strict=True):
            if levels := (problem.spec.levels or {}).get(name):
                drift = [", ".join(map(written, levels)), ""]
            elif radius and self._margin is not None:
                drift = [f"±{radius:.3g}", f"±{self._margin.by_name[name]:.3g}"]
            else:
                drift = ["none", ""]
            rows.append([name, value + " (nominal)" * (name in problem.nominal), *drift])
        size = "Drift (one deviation)" if problem.spec.shape == "normal" else "Drift"
        return Table(["Input", "Setting", size, "Most that it could drift"], rows)

    def requirements(self) -> Table:
        """Tabulate each requirement against what is expected of it."""
        rows, verdict = [], self._verdict
        for each in self._on_model.outputs:
            for criterion in each.criteria:
                result = verdict.requirements[key := criterion.name(each.output)]
                name, used = str(each.output.label), float(result.room_used)
                asked = self._allowed_change(name) if criterion.is_change else self._limits(name)
                worst = f"{'moves by ' * criterion.is_change}{float(result.worst):.4g}"
                room = f"{100 * used:.0f}%" if math.isfinite(used) else "already past"
                room += " (the tightest)" * (
                    key == verdict.binding[0] and len(verdict.requirements) > 1
                )
                rows.append([name, asked, worst, room, chance(float(result.probability), 1)])
        least = min(float(result.probability) for result in verdict.requirements.values())
        if len(rows) > 1 or chance(least, 1) != chance(self._probability, 1):
            rows.append(["All", "hold at once", "", "", chance(self._probability, 1)])
        worst = "Worst that counts" if self.is_random else "Worst case"
        return Table(["Output", "Must", worst, "Room used", "Chance that it holds"], rows)

    def noise(self) -> Table:
        """Tabulate each output's noise, and how well the model predicts unseen runs."""
        rows = []
        for name, fit in zip(self._problem.outputs, self._fits, strict=True):
            quality, stated = quality_of(fit), self._problem.noise.get(name)
            noise = f"{quality.noise:.2g}"
            if fit.output.is_exact:
                noise = "none, as stated" if stated == 0 else "none: its repeats agree"
            elif stated and math.isclose(quality.noise, stated, rel_tol=0.05):
                noise = f"{stated:g}, as stated"
            elif quality.interval is not None:
                noise += " ({:.2g} to {:.2g})".format(*quality.interval)
            rows.append(
                [name, noise, f"{quality.error:.2g}", f"{math.floor(100 * quality.explained)}%"]
            )
        headers = ["Output", "Noise (95% interval)", "Typical miss", "Variation predicted"]
        return Table(headers, rows)

    def margin(self) -> str:
        """Say how much more drift the point can take, and which input to control first."""
        margin, first = self._margin, [*self._problem.inputs][int(self.shares.argmax())]
        if margin is None:
            return "Every input is taken to be exact at these settings."
        if margin >= 1:
            text = f"All the drifts together could be {100 * (margin - 1):.0f}% larger"
            text += " before these settings stop being confident."
        elif margin:
            text = f"To be confident now, every drift would need {margin:.0%} of its present size."
        else:
            return "No tighter control of the inputs would make these settings confident."
        if (self.shares > 0).sum() > 1:
            is_level = first in (self._problem.spec.levels or ())
            text += f" {'Even out the differences in' if is_level else 'Control'} {first} first:"
            text += " on its own, that uses the most room."
        return text

    def basis(self, runs: pd.DataFrame) -> Iterator[str]:
        """Yield a sentence for each thing that the verdict rests on, given the campaign's table."""
        region, measured = self._on_model.region, runs[runs["status"].isin(["complete", "partial"])]
        X = self._problem.numbered.points(measured.to_dict("records"))
        at_point = measured["run"][(region.distance(self._x, X) <= SAME_POINT).tolist()].tolist()
        inside = (region.distance_in_production(self._x, X) <= 1 + SAME_SITE).tolist()
        checks = int((measured["purpose"][inside] == "check").sum())
        yield (
            f"These settings were measured in run {', '.join(map(str, at_point))}."
            if at_point
            else "No run was made at exactly these settings and conditions."
        )
        yield (
            f"Runs within reach of their drift: {sum(inside)}. "
            + (
                f"Closing checks among those: {checks}."
                if checks
                else "No closing check was made there."
            )
        )
        for each in self._on_model.outputs:
            if (outliers := each.output.outliers) is not None and len(outliers.y):
                values = ", ".join(map(written, outliers.y.tolist()))
                yield f"Values of {each.output.label} that were set aside as blunders: {values}."
        if caveat := self._verdict.caveat[0]:
            yield caveat

    def _allowed_change(self, name: str) -> str:
        spec: Any = self._problem.spec
        size = spec.max_change[name] if isinstance(spec.max_change, Mapping) else spec.max_change
        verb = {"both": "move", "up": "rise", "down": "fall"}[spec.side]
        return f"{verb} by at most {written(size)}"

    def _limits(self, name: str) -> str:
        if isinstance(ends := (self._problem.spec.limits or {})[name], str):
            return "pass"
        low, high = ends
        if low is None or high is None:
            return f"be at most {high:g}" if low is None else f"be at least {low:g}"
        return f"stay from {low:g} to {high:g}"
