"""Open the optimizers that earlier releases pickled."""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

# Raise it, and add a step to upgraded, whenever the attributes of an optimizer change.
FORMAT = 2


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of an optimizer that was saved in any format so far."""
    saved = state.pop("_format")
    if saved > FORMAT:
        raise ValueError("A newer botorch_stable saved this optimizer. Upgrade to open it.")
    if saved == 1:
        state["_history"] = state.pop("_ledger")
    return state


def keep_format_1_names(**modules: dict[str, type]) -> None:
    """Let pickle find classes in the modules of ``optim`` where format 1 says that they are."""
    for name, classes in modules.items():
        module = ModuleType(f"botorch_stable.optim.{name}")
        vars(module).update(classes)
        sys.modules[module.__name__] = module
