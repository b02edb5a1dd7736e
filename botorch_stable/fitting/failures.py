"""Learn where runs fail, from the ones that did and the ones that did not."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_stable._tensors import is_among
from botorch_stable.fitting.boundary import fit_boundary
from botorch_stable.fitting.inputs import with_some_width
from botorch_stable.gp.encoding import InputEncoding
from botorch_stable.gp.output import Output
from botorch_stable.gp.process import Process


class FailureZone(NamedTuple):
    """Where runs fail.

    Attributes:
        boundary: Negative where they do, unless every failure looks like chance.
        X_stray: The failures that look like chance, such as a power cut among good neighbours.
    """

    boundary: Process | None
    X_stray: Tensor


class _Remembered(NamedTuple):
    output: Output
    X: Tensor
    zone: FailureZone


# One step of a search asks several times.
_RECENT: deque[_Remembered] = deque(maxlen=2)


@torch.inference_mode(False)
@torch.no_grad()
def failure_zone(output: Output, X_good: Tensor, X_failed: Tensor) -> FailureZone:
    """Separate the points that gave a result from those that did not, on the output's scales."""
    X = torch.cat([X_good, X_failed])
    for recent in _RECENT:
        if recent.output is output and recent.X.equal(X):
            return recent.zone
    encoding = output.encoding
    if encoding is None:
        categories = {index: X[:, index].unique() for index in output.categorical}
        encoding = InputEncoding(with_some_width(torch.stack(X.aminmax(dim=0))), (), categories)
    is_good = torch.arange(len(X), device=X.device) < len(X_good)
    # Chance does not strike twice, unless the same point has also worked.
    _, site, counts = X.unique(dim=0, return_inverse=True, return_counts=True)
    may_stray = ~is_good & ((counts[site] == 1) | is_among(X, X_good))
    surface, strays, _ = fit_boundary(encoding(X), is_good, may_stray)
    zone = FailureZone(None if surface is None else surface.over_inputs(encoding, X), X[strays])
    _RECENT.append(_Remembered(output, X, zone))
    return zone
