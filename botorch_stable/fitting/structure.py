"""Choose among the explanations of an output: a wide range, blunders, a patch or a jump."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_stable.fitting.blunders import without_blunders
from botorch_stable.fitting.boundary import fit_boundary
from botorch_stable.fitting.jumps import best_jump
from botorch_stable.fitting.patches import best_patch
from botorch_stable.fitting.screen import MARGIN, Screen
from botorch_stable.gp.compression import Compression
from botorch_stable.gp.surface import Surface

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
        return self.compression is None and all(rows.all() for rows in self.sides)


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
    cleaned, patch = without_blunders(screen, every, noise), best_patch(screen, plain)
    raw = screen.score(every).evidence - screen.score(every).gain
    noisy, patched = raw + noise_gain, raw + patch.gain - MARGIN
    jump = best_jump(screen, ~cleaned.rows, max(cleaned.evidence, noisy, patched) + MARGIN)
    if jump is not None:
        sides = [without_blunders(screen, rows, noise).rows for rows in jump.sides]
        return Structure(tuple(sides), jump.boundary, _compression(screen, sides))
    if patched > max(cleaned.evidence, noisy):
        around = without_blunders(screen, ~patch.rows, noise).rows
        # A patch joins on to its surroundings, so its surface learns from them too.
        sides, boundary = [patch.rows | around, around], fit_boundary(plain.Z, patch.rows, ~every)
        return Structure(tuple(sides), boundary.surface)
    if noisy > cleaned.evidence:
        return Structure((every,))
    return Structure((cleaned.rows,), None, _compression(screen, [cleaned.rows]))


def _compression(screen: Screen, sides: list[Tensor]) -> Compression | None:
    """Return the scale that some side gains most by, if that is enough."""
    score = max(map(screen.score, sides), key=lambda score: score.gain)
    return score.compression if score.gain > MARGIN else None
