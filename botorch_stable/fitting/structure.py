"""Choose among the explanations of an output: smooth, compressed, with blunders, with a jump."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_stable.fitting.blunders import without_blunders
from botorch_stable.fitting.jumps import best_jump
from botorch_stable.fitting.screen import MARGIN, Screen
from botorch_stable.gp.compression import Compression
from botorch_stable.gp.surface import Surface

# In tolerances. Over a smaller range, a plain GP resolves all that matters.
_WIDE = 100
_FEWEST = 5


class Structure(NamedTuple):
    """An explanation.

    Attributes:
        sides: The flags of the rows of each smooth surface. Any other row is set aside.
        boundary: Positive on the first of two sides.
        compression: The scale to fit on, unless that is the output's own.
    """

    sides: tuple[Tensor, ...]
    boundary: Surface | None = None
    compression: Compression | None = None

    @property
    def is_plain(self) -> bool:
        """Whether one GP of all the raw outcomes is the best."""
        return self.compression is None and bool(self.sides[0].all())


def find_structure(plain: Surface, tolerance: float, noise: Tensor, noise_gain: float) -> Structure:
    """Explain the data of a plain fit.

    Args:
        plain: One smooth GP of all the rows.
        tolerance: The size of a change in the output that matters.
        noise: The variance that each row is known to have at least.
        noise_gain: What the plain fit gains in log likelihood when its noise may be uneven. A
            noisy stretch would otherwise pass for blunders, or for the far side of a jump.
    """
    y = plain.values
    every = torch.ones_like(y, dtype=torch.bool)
    if len(y) < _FEWEST or y.max() - y.min() <= tolerance:
        return Structure((every,))
    screen = Screen(plain.Z, y, tolerance, plain.lengthscale)
    sides = [without_blunders(screen, every, noise)]
    whole = screen.score(every)
    noisy = whole.evidence - whole.gain + noise_gain
    jump = best_jump(screen, ~sides[0].rows, max(sides[0].evidence, noisy) + MARGIN)
    if jump is not None:
        sides = [without_blunders(screen, rows, noise) for rows in jump.sides]
    elif noisy > sides[0].evidence:
        return Structure((every,))
    rows, score, _ = max(sides, key=lambda side: side.score.gain)
    is_wide = score.gain > MARGIN and y[rows].max() - y[rows].min() > _WIDE * tolerance
    return Structure(
        tuple(side.rows for side in sides),
        None if jump is None else jump.boundary,
        score.compression if is_wide else None,
    )
