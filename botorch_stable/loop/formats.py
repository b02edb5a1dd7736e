"""What a pickled optimizer holds, and how those of earlier releases are opened."""

from __future__ import annotations

from typing import Any

from botorch_stable.data.columns import InputColumns
from botorch_stable.data.record import Record

# Raise it, and add a step to restored, whenever the attributes of an optimizer or its spec change.
# The fields that formats 4 and 5 added to a spec have defaults on its class, and so need no step.
FORMAT = 6
# These only save time, and are not saved.
_CACHES = ("_fits", "_reviews")


def saved(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return an optimizer's state, with its record as plain tensors.

    The model is refitted on demand, so the state holds none of BoTorch's internals.
    """
    state = {name: value for name, value in attributes.items() if name not in _CACHES}
    record = state.pop("_record")
    results = record.results
    history = {
        "X": results.X,
        "Y": results.Y,
        "Yvar": results.Yvar,
        "pending": record.pending,
        "failed": record.X_failed,
        "has_result": record.has_result,
        "rounded": state.pop("_rounded"),
        "input_labels": record.columns.labels,
        "output_labels": record.output_labels,
    }
    return {**state, "_history": history, "_format": FORMAT}


def restored(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of an optimizer that was saved in any format so far."""
    version = state.pop("_format")
    if version > FORMAT:
        raise ValueError("A newer botorch_stable saved this optimizer. Upgrade to open it.")
    if version == 1:
        state = _from_format_1(state)
    if version <= 2:
        state["stop_within"] = None
    if version <= 5:
        state["_noise"] = {}
    history = state.pop("_history")
    X, Y, Yvar, pending = (history[name] for name in ("X", "Y", "Yvar", "pending"))
    columns = InputColumns(X.shape[-1], X.device, history.get("input_labels"))
    record = Record(columns, X, Y, Yvar, pending, history.get("output_labels"))
    record = record.with_failures(history["failed"])
    if version > 2:  # Put the failures back among the results, in the order of the runs.
        record = record.select((~history["has_result"]).argsort(stable=True).argsort())
    caches: dict[str, Any] = {name: {} for name in _CACHES}
    return {**state, **caches, "_record": record, "_rounded": history["rounded"]}


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has one output. Each row holds a point, its outcome, and its variance or NaN."""
    old = state.pop("_ledger")
    X, Y, Yvar = (part.clone() for part in old.rows.tensor_split([-2, -1], -1))
    history = {
        "X": X,
        "Y": Y,
        "Yvar": None if Yvar.isnan().all() else Yvar,
        "pending": old.pending,
        "failed": old.failed,
        "rounded": X[:0],
    }
    state["_design_used"] = state.pop("_sobol_used")
    del state["_model"]
    added: dict[str, Any] = {
        "objective": 0,
        "constraints": None,
        "ref_point": None,
        "_inputs": {},
        "_exact_inputs": True,
    }
    return {**state, **added, "_history": history}
