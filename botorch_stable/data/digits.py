"""Recognise a number that has been through a file, which may keep only some of its digits."""

from __future__ import annotations

import math
from collections.abc import Iterable
from operator import itemgetter
from typing import Any

# A column with fewer significant digits than this was typed, and is no shortened form of another.
_FEWEST = 6
# A spreadsheet's files keep about this many, even where other cells of the column have more.
_USUAL = 10
# The relative error of pandas' default parser, with room to spare.
_PARSING = 5e-13


def rounding_errors(column: Iterable[Any]) -> dict[float, float]:
    """Map each number of a column to how far it may be from the one that was written.

    That is just under half a unit in its last place. Zeros at its end may have been dropped, so a
    short number among long ones counts as having six digits, or as many decimals as any of them.
    """
    shapes = {cell: _shape(cell) for cell in {*column} if not isinstance(cell, str)}
    most = max((digits for digits, _ in shapes.values()), default=0)
    finest = min((end - digits for digits, end in shapes.values() if digits), default=0)

    def error(number: float, digits: int, end: int) -> float:
        places = [min(max(end - max(digits, _FEWEST), finest), 0)] if most >= _FEWEST else []
        places += [end - _USUAL] if digits <= _USUAL else []
        return max([_PARSING * abs(number), *(0.49999 * 10.0**place for place in places)])

    return {number: error(number, *shape) if number else 0.0 for number, shape in shapes.items()}


def is_shortened(known: float, told: float, error: float) -> bool:
    """Tell whether one number is the other with fewer digits, given the told one's ``error``."""
    return abs(known - told) <= error or float(f"{told:.{_USUAL}g}") == known


def same_values(*columns: Iterable[Any]) -> dict[Any, Any]:
    """Map the numbers of some columns to one that stands for all those that are the same."""
    spans = [(n - e, n + e, n) for column in columns for n, e in rounding_errors(column).items()]
    found, first, end = {}, None, -math.inf
    for low, high, number in sorted(spans, key=itemgetter(0)):
        if low > end:
            first = number
        found[number], end = first, max(end, high)
    return found


def _shape(number: float) -> tuple[int, int]:
    """Return how many significant digits a number has, and how many are before its point."""
    mantissa, exponent = f"{abs(number):.14e}".split("e")
    return len(mantissa.replace(".", "").rstrip("0")), int(exponent) + 1
