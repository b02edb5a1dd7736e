"""An upper bound that the data put on a probability."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor

# The cap where the data could not have shown a failure, and so favour neither answer.
EVEN_ODDS = 0.5


@dataclass(frozen=True)
class Cap:
    """The most that a verdict may claim, whatever the model says.

    Attributes:
        probability: The bound.
        reason: What stands in the way, and what to do.
        measured: The change or the value that was measured, if that is the reason.
        offset: Where it was measured, or is yet to be, unless that is the point itself.
    """

    probability: float = 1.0
    reason: str = ""
    measured: float | None = None
    offset: Tensor | None = None


def lowest(caps: Iterable[Cap | None]) -> Cap:
    """Return the lowest of some caps, which is 1 if there is none."""
    return min(filter(None, (*caps, Cap())), key=lambda cap: cap.probability)
