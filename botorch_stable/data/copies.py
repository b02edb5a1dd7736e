"""Tell rows that were pasted again from measurements that were repeated.

Identical rows would prove that there is no noise. One on its own may do just that, and may confirm
a spike, so only the patterns that pasting leaves count as copies.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.ndimage import binary_opening
from torch import Tensor

# So many rows in a row, in the order of earlier ones, were not repeated by chance.
_BLOCK = 5


def pasted(X: Tensor, Y: Tensor) -> Tensor:
    """Flag the copies among ``n`` rows: if most rows are duplicated, or a block of them is."""
    rows = torch.cat([X, Y.nan_to_num(torch.inf)], -1).numpy(force=True)
    _, first, group, counts = np.unique(
        rows, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    group, order = group.ravel(), group.ravel().argsort(kind="stable")
    occurrence = np.empty_like(order)
    occurrence[order] = np.arange(len(rows)) - (counts.cumsum() - counts)[group[order]]
    times = np.sort(counts)[(len(counts) - 1) // 2]
    if times > 1 and len(counts) >= _BLOCK:
        return torch.as_tensor(occurrence % times != 0, device=X.device)
    follows = np.append(False, (np.diff(first[group]) == 1) & (occurrence[:-1] > 0))
    in_block = binary_opening(follows & (occurrence > 0), np.ones(_BLOCK - 1))
    return torch.as_tensor(in_block | np.roll(in_block, -1), device=X.device)
