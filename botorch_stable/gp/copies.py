"""Find the rows of one table that were pasted twice, which a fit must not take for repeats.

Identical rows would prove that there is no noise. One on its own may do just that, and may confirm
a spike, so only the patterns that pasting leaves count as copies. They stay in any ledger.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

# So many rows in a row, in the order of earlier ones, were not repeated by chance.
_BLOCK = 5


def pasted(X: Tensor, Y: Tensor) -> Tensor:
    """Flag the copies among ``n`` rows: those in a block seen before, or most rows, if doubled."""
    rows = torch.cat([X, Y.nan_to_num(torch.inf)], -1).numpy(force=True)
    kinds = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    is_copy = _in_earlier_block(kinds.tolist())
    is_copy[~is_copy] = _multiplied(kinds[~is_copy])
    return torch.as_tensor(is_copy, device=X.device)


def _in_earlier_block(kinds: list[int]) -> np.ndarray:
    """Flag each run of ``_BLOCK`` rows that has occurred before, given a number for each kind."""
    flags, seen = np.zeros(len(kinds), dtype=bool), set()
    for start in range(len(kinds) - _BLOCK + 1):
        block = tuple(kinds[start : start + _BLOCK])
        # A run of one or two kinds is a series of repeats.
        flags[start : start + _BLOCK] |= block in seen and len(set(block)) > 2
        seen.add(block)
    return flags


def _multiplied(kinds: np.ndarray) -> np.ndarray:
    """If the typical row occurs ``t`` times, in any order, flag all but one in ``t`` of each."""
    _, group, counts = np.unique(kinds, return_inverse=True, return_counts=True)
    order = group.argsort(kind="stable")
    occurrence = np.empty_like(order)
    occurrence[order] = np.arange(len(kinds)) - (counts.cumsum() - counts)[group[order]]
    times = np.sort(counts)[(len(counts) - 1) // 2] if len(counts) >= _BLOCK else 1
    return occurrence % times != 0
