"""One output of a model, as the reader hands it over."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_stable._tensors import in_chunks
from botorch_stable.gp.exact import ExactProcess
from botorch_stable.gp.process import Observations, Process

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


@dataclass(frozen=True, eq=False)
class Output:
    """The posterior of one output: an equal mixture of processes, and usually just one.

    Attributes:
        members: The processes. An ensemble model has several.
        train_X: The ``n x d`` training inputs, in the user's units.
        observations: The measurements, if this output was measured directly.
        categorical: The inputs that the model treats as categories.
        is_warped: Whether the model has a ``Warp``, which clips inputs to its bounds.
        dtype: The model's own, in which results go back to the user.
        obstacle: Why the members are not in closed form, if they are not.
        X_failed: The points at which the model was told that this output gave no result.
    """

    members: tuple[Process, ...]
    train_X: Tensor
    observations: Observations | None
    categorical: tuple[int, ...]
    is_warped: bool
    dtype: torch.dtype
    obstacle: str | None
    X_failed: Tensor

    @property
    def dim(self) -> int:
        """The number of inputs."""
        return self.train_X.shape[-1]

    @property
    def device(self) -> torch.device:
        """Where the model lives."""
        return self.train_X.device

    @cached_property
    def centre(self) -> Tensor:
        """The mean of the training inputs."""
        return self.train_X.mean(0)

    def closed_form(self) -> ExactProcess:
        """Return the one closed-form process, for work that needs derivatives."""
        process = self.members[0]
        if isinstance(process, ExactProcess) and len(self.members) == 1:
            return process
        cause = (
            "it is an ensemble"
            if len(self.members) > 1
            else "its input transform, such as Warp or Log10, is not affine"
        )
        raise UnsupportedError(
            f"Derivatives have no closed form for this model: {self.obstacle or cause}. "
            "Use VariationScore, which needs none, or an exact GP with an RBF or Matérn kernel and "
            "affine transforms."
        )

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Map ``N x d`` points to the ``N`` means and ``N`` variances of the output."""

        def rows(x: Tensor) -> Tensor:
            moments = [output_moments(process, *process.marginal(x)) for process in self.members]
            means, variances = (torch.stack(part) for part in zip(*moments, strict=True))
            mean = means.mean(0)
            return torch.stack([mean, (variances + (means - mean).square()).mean(0)], -1)

        mean, variance = in_chunks(rows, X, self.members[0].size).unbind(-1)
        return mean, variance


def output_moments(process: Process, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Map ``N`` means and variances of ``g`` to those of ``link(g)``, by quadrature if need be."""
    if process.link is None:
        return mean, variance
    weights = mean.new_tensor(_WEIGHTS / math.sqrt(2 * math.pi))
    values = process.link(mean[:, None] + variance.sqrt()[:, None] * mean.new_tensor(_NODES))
    expected = values @ weights
    return expected, ((values - expected[:, None]).square() @ weights).clamp_min(1e-300)
