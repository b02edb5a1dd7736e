"""The Sobol design with which a run starts."""

from __future__ import annotations

from itertools import islice

import torch
from torch import Tensor

from botorch_stable.loop.rounding import is_rounding_of
from botorch_stable.space.design import design
from botorch_stable.space.search_space import SearchSpace

# How many known points the design may skip for each new one. A small, discrete space runs out.
_PATIENCE = 32


def continue_design(
    space: SearchSpace, seed: int, used: int, known: Tensor, count: int
) -> tuple[Tensor, int]:
    """Return ``count`` more points, and how much of the design is then used.

    It skips the ``known`` points, which a resumed run has been told already.
    """
    points = islice(design(space, seed), used, None)
    for _ in range(count):
        for x in islice(points, len(known) + _PATIENCE):
            used += 1
            if not is_rounding_of(known, x[None], space, 1e-6).any():
                break
        known = torch.cat([known, x[None]])
    return known[len(known) - count :], used
