"""What a pickled optimizer holds, and how those of earlier releases are opened."""

from __future__ import annotations

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

from botorch_stable.loop.history import History

# Raise it, and add a step to restored, whenever the attributes of an optimizer change.
FORMAT = 2


def saved(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return an optimizer's state, which names none of our private classes.

    The model is refitted on demand, so the state holds none of BoTorch's internals either.
    """
    state = {name: value for name, value in attributes.items() if name != "_fits"}
    return {**state, "_history": dict(vars(state["_history"])), "_format": FORMAT}


def restored(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of an optimizer that was saved in any format so far."""
    version = state.pop("_format")
    if version > FORMAT:
        raise ValueError("A newer botorch_stable saved this optimizer. Upgrade to open it.")
    if version == 1:
        state = _from_format_1(state)
    return {**state, "_history": History(**state["_history"]), "_fits": {}}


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


def keep_format_1_names(optimizer: type) -> None:
    """Let pickle find the two classes that format 1 names, in modules that are gone."""
    for path, name, kind in (
        ("botorch_stable.optim.optimizer", "StableOptimizer", optimizer),
        ("botorch_stable.optim.ledger", "Ledger", SimpleNamespace),
    ):
        sys.modules[path] = module = ModuleType(path)
        setattr(module, name, kind)
