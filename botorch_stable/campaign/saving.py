"""A campaign as JSON. Loading builds only numbers, text, lists and dicts from the file."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, get_args

from botorch_stable._warnings import warn
from botorch_stable.campaign.problem import Problem
from botorch_stable.campaign.runs import Run, Runs
from botorch_stable.campaign.sheet import read_sheet
from botorch_stable.campaign.telling import told
from botorch_stable.optim.purposes import Purpose
from botorch_stable.tolerance.marginals import checked_correlation, checked_marginal
from botorch_stable.tolerance.plain import levels_from, marginal_from, plain_levels, plain_marginal
from botorch_stable.tolerance.spec import StabilitySpec
from botorch_stable.tolerance.validation import checked_offsets

KIND = "botorch_stable.StableCampaign"
# To change what a file holds, raise this and have state_from convert the earlier formats.
FORMAT = 2
MOST_BYTES = 100 * 2**20

_AS_GIVEN = (
    "maximize",
    "minimize",
    "environment",
    "log",
    "constraints",
    "probe_bounds",
    "ref_point",
    "noise",
)
_OF_SPEC = ("max_change", "radius", "shape", "side", "relative", "limits", "coverage", "scatter")


class State(NamedTuple):
    """All that a campaign is."""

    problem: Problem
    runs: Runs
    budget: int | None
    stop_within: float | str | None
    design_used: int


def save(state: State, path: str | os.PathLike[str]) -> None:
    """Write a campaign, with a line for each run."""
    document = _document(state)
    runs = document.pop("runs")
    document["checksum"] = _checksum({**document, "runs": runs})
    lines = ",\n".join(f"    {json.dumps(run, ensure_ascii=False)}" for run in runs)
    head = json.dumps(document, indent=2, ensure_ascii=False).removesuffix("\n}")
    contents = f'{head},\n  "runs": [\n{lines}\n  ]\n}}\n'.encode(errors="backslashreplace")
    if len(contents) > MOST_BYTES:
        raise ValueError(
            f"This campaign takes {len(contents):,} bytes, but the limit is {MOST_BYTES:,}. Keep "
            "its runs by campaign.table.to_csv, and leave out the largest columns of notes."
        )
    if not (lost := _overwritten(Path(path), state.runs)):
        write_whole(path, contents)
        return
    earlier = Path(path).read_bytes()
    copy = Path(path).with_suffix(f".{hashlib.sha256(earlier).hexdigest()[:8]}.json")
    write_whole(copy, earlier)
    write_whole(path, contents)
    warn(
        f"{os.fspath(path)!r} had {lost} finished runs that this campaign lacks, so it was first "
        f"copied to {str(copy)!r}. To go on with those runs, open that by StableCampaign.load."
    )


def _overwritten(path: Path, runs: Runs) -> int:
    """Count the finished runs in a file that are neither among ``runs`` nor corrected there."""
    try:
        saved = [(each.pop("run"), Run(**each)) for each in read_document(path)["runs"]]
        pairs = ((old, runs.get(number, Run({}))) for number, old in saved if old.is_finished)
        return sum(
            not (new.earlier or old.cells.items() <= new.cells.items()) for old, new in pairs
        )
    except (AttributeError, LookupError, OSError, TypeError, ValueError):  # It is no campaign.
        return 0


def write_whole(path: str | os.PathLike[str], contents: bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one as it was."""
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r}. Create it first.")
    try:
        with draft.open("xb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read_document(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the JSON of a campaign in a format that this release knows."""
    with Path(path).open("rb") as file:
        contents = file.read(MOST_BYTES + 1)
    name = repr(os.fspath(path))
    if len(contents) > MOST_BYTES:
        raise ValueError(
            f"{name} is larger than the limit of {MOST_BYTES // 2**20} MB, which no saved campaign "
            "is. Check that it is the right file."
        )
    try:
        document = json.loads(contents, object_pairs_hook=_without_twins)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{name} is not valid JSON, so it is truncated, damaged or no campaign: {error}. "
            "Restore a copy, or start a campaign and tell it your sheet."
        ) from None
    version = document.get("format") if isinstance(document, dict) else None
    if type(version) is not int or version < 1 or document.get("kind") != KIND:
        raise ValueError(
            f"{name} is damaged or no campaign, as it lacks the kind {KIND!r} or a format number. "
            "Load a file that StableCampaign.save wrote."
        )
    if version > FORMAT:
        raise ValueError(
            f"{name} was saved by a newer botorch_stable, in format {version}, and this release "
            f"reads formats up to {FORMAT}. Upgrade botorch_stable to open it."
        )
    return dict(document)


def is_unedited(document: Mapping[str, Any]) -> bool:
    """Tell whether a file still has the contents that were saved, in whatever layout."""
    contents = {key: value for key, value in document.items() if key != "checksum"}
    return bool(document.get("checksum") == _checksum(contents))


def state_from(document: Mapping[str, Any]) -> State:
    """Rebuild a campaign, through the checks that a user's own arguments and sheets pass."""
    if document["format"] == 1:
        document = {**document, "noise": None}
    inputs = {
        each["name"]: tuple(each["range"]) if "range" in each else each["values"]
        for each in document["inputs"]
    }
    problem = Problem(
        inputs,
        _spec_from(document["spec"], document["outputs"]),
        **{name: document[name] for name in _AS_GIVEN},
        options={name: document[name] for name in ("seed", "n_initial", "exact_inputs")},
    )
    if type(used := document["design_used"]) is not int or not 0 <= used < 10**7:
        raise ValueError(f"design_used is {used!r}, which is no count.")
    runs = _runs_from(document["runs"], problem)
    return State(problem, runs, document["budget"], document["stop_within"], used)


def _document(state: State) -> dict[str, Any]:
    problem, blank = state.problem, dataclasses.asdict(Run({}))
    return {
        "kind": KIND,
        "format": FORMAT,
        "inputs": [
            {"name": name, "range" if isinstance(values, tuple) else "values": values}
            for name, values in problem.inputs.items()
        ],
        "outputs": problem.outputs,
        "spec": _plain_spec(problem.spec),
        **{name: getattr(problem, name) for name in _AS_GIVEN},
        **problem.options,
        "budget": state.budget,
        "stop_within": state.stop_within,
        "design_used": state.design_used,
        "runs": [
            {"run": number} | {k: v for k, v in vars(run).items() if v != blank[k]}
            for number, run in state.runs.items()
        ],
    }


def _plain_spec(spec: Any) -> dict[str, Any]:
    """``drifting`` gives the order of the offsets, distributions and correlation."""
    return {
        **{name: getattr(spec, name) for name in _OF_SPEC},
        "levels": plain_levels(spec.levels),
        "drifting": [*spec.radius],
        "unit_offsets": spec.unit_offsets,
        "distributions": spec.distributions and [*map(plain_marginal, spec.distributions)],
        "correlation": spec.correlation,
    }


def _spec_from(plain: Mapping[str, Any], outputs: list[str]) -> StabilitySpec:
    """Do not rely on the order of an object's keys, which some editors sort."""
    fields, names = {name: plain[name] for name in _OF_SPEC}, plain["drifting"]
    for name, own in fields.items():
        if isinstance(own, dict):
            order = names if name in ("radius", "relative") else outputs
            fields[name] = {key: own[key] for key in order if key in own} | own
    if [*fields["radius"]] != names:
        raise ValueError(f"The spec has a radius for {[*fields['radius']]}, and not for {names}.")
    if (offsets := plain["unit_offsets"]) is not None:
        checked_offsets(offsets)
        fields["unit_offsets"] = tuple(
            tuple(float(value) for value, _ in zip(row, names, strict=True)) for row in offsets
        )
    if (saved := plain["distributions"]) is not None:
        marginals = tuple(map(checked_marginal, map(marginal_from, saved), names))
        fields["distributions"] = marginals
        fields["correlation"] = checked_correlation(plain["correlation"], marginals)
    return StabilitySpec(**fields, levels=levels_from(plain["levels"]))


def _runs_from(saved: list[dict[str, Any]], problem: Problem) -> Runs:
    given = {each["run"]: Run(**{k: v for k, v in each.items() if k != "run"}) for each in saved}
    if len(given) < len(saved):
        raise ValueError("Two runs have the same number.")
    for number, run in given.items():
        has_names = {*run.settings} == {*(run.asked or run.settings)} == {*problem.inputs}
        has_flags = all(isinstance(flag, bool) for flag in (run.failed, run.abandoned))
        if not (
            type(number) is int
            and has_names
            and has_flags
            and {*run.results} <= {*problem.outputs}
            and {*run.earlier} <= {*run.cells}
            and None not in run.results.values()
            and run.purpose in (None, *get_args(Purpose))
        ):
            raise ValueError(f"Run {number!r} has an unknown, missing or mistyped entry: {run}.")
    rows = [{"run": number, **run.settings, **run.results} for number, run in given.items()]
    problem.points(run.asked for run in given.values() if run.asked)
    checked = told({}, read_sheet(rows, problem), problem).runs
    return {
        number: dataclasses.replace(
            given[number], settings=run.settings, results=run.results, notes={**given[number].notes}
        )
        for number, run in checked.items()
    }


def _without_twins(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError(f"a name occurs twice among {[*found][:20]}")
    return found


def _checksum(contents: Mapping[str, Any]) -> str:
    """Digest the values alone: 1 and 1.0 are the same, and so is any order of the keys."""
    values = json.loads(json.dumps(contents), parse_int=float)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]
