"""Teach Ax's JSON and SQL stores the names that a saved strategy holds.

Everything under those names is a plain value, and no model is saved. The names never change.
Encoding needs no registration, as a failure there would leave the user's file empty.
"""

from __future__ import annotations

from typing import Any

from ax.storage.json_store.registry import (
    CORE_CLASS_DECODER_REGISTRY,
    CORE_DECODER_REGISTRY,
)

from botorch_stable.ax.settings import SAVED_TYPE, Settings
from botorch_stable.ax.strategy import (
    BotorchStableDone,
    BotorchStableGenerators,
    BotorchStableStart,
)


def register() -> None:
    """Add our names to Ax's registries."""
    CORE_DECODER_REGISTRY["BotorchStableGenerators"] = BotorchStableGenerators
    CORE_CLASS_DECODER_REGISTRY["BotorchStableStart"] = lambda _: BotorchStableStart()
    CORE_CLASS_DECODER_REGISTRY["BotorchStableDone"] = lambda _: BotorchStableDone()
    # A class decoder is handed the dict untouched, so it can look at the format first.
    CORE_CLASS_DECODER_REGISTRY[SAVED_TYPE] = _decode_settings


def _decode_settings(saved: dict[str, Any]) -> dict[str, Any]:
    return Settings.from_saved(saved).saved()
