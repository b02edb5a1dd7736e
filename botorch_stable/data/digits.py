"""Recognise a number that has been through a file, which may keep only some of its digits."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

# A number with fewer significant digits than this was typed, and is no shortened form of another.
_FEWEST = 6
# Such a number may still end in zeros that a spreadsheet dropped. Its files keep about ten digits.
_USUAL = 10
# The relative error of pandas' default parser, with room to spare.
_PARSING = 5e-13


def is_written_as(known: Any, told: Any) -> bool:
    """Tell whether a told cell is a known one, to the digits that it shows."""
    if known == told or isinstance(known, str) or isinstance(told, str):
        return bool(known == told)
    return bool(abs(known - told) <= _reach(told))


def same_values(cells: Iterable[Any]) -> dict[Any, Any]:
    """Map each cell of a column to one that stands for all those that are the same as it."""
    distinct = {*cells}
    found: dict[Any, Any] = {cell: cell for cell in distinct if isinstance(cell, str)}
    reaches = {number: _reach(number) for number in distinct - found.keys()}
    first, end = None, -math.inf
    for number in sorted(reaches, key=lambda number: number - reaches[number]):
        if number - reaches[number] > end:
            first = number
        found[number], end = first, max(end, number + reaches[number])
    return found


def _reach(number: float) -> float:
    """Return just under half a unit in a number's last digit, so that its neighbours stay apart."""
    if not number:
        return 0.0
    mantissa, exponent = f"{abs(number):.14e}".split("e")
    digits = len(mantissa.rstrip("0")) - 1
    unit = 10.0 ** (int(exponent) + 1 - (digits if digits >= _FEWEST else _USUAL))
    return max(0.49999 * unit, _PARSING * abs(number))
