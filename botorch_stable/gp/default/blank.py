"""What stands in a list of models for an output that has no value yet, and that nothing uses."""

from __future__ import annotations

from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import Posterior
from gpytorch.likelihoods import GaussianLikelihood


class BlankOutput(Model):
    """It keeps the other outputs at their numbers, and refuses to predict."""

    def __init__(self) -> None:
        super().__init__()
        self.likelihood = GaussianLikelihood().double().requires_grad_(False)  # ModelListGP asks.

    @property
    def num_outputs(self) -> int:
        """The number of outputs, which is 1."""
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        """The batch shape, which is empty."""
        return torch.Size()

    def posterior(self, *_: Any, **__: Any) -> Posterior:
        """Refuse."""
        raise UnsupportedError(
            "An output has no finite value, so it has no posterior. Measure it, or ask for the "
            "others by output_indices."
        )
