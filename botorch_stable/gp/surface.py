"""One smooth GP as plain numbers, of which the default model may combine several."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_stable.gp.encoding import InputEncoding
from botorch_stable.gp.exact import ExactProcess
from botorch_stable.gp.features import FeatureProcess
from botorch_stable.gp.kernels import Profile
from botorch_stable.gp.process import Process


class LeftOut(NamedTuple):
    """How well the other rows predict each of ``n``: its residual, and that residual's variance."""

    residuals: Tensor
    variance: Tensor

    def log_density(self, resolution: float) -> float:
        """Return the residuals' log likelihood, less a constant, ignoring any finer detail."""
        variance = self.variance.clamp_min(resolution**2)
        return -float((self.residuals.square() / variance + variance.log()).sum()) / 2


@dataclass(frozen=True, eq=False)
class Surface:
    """A GP with a constant mean, over encoded inputs.

    Attributes:
        profile: The kernel.
        lengthscale: One for each feature.
        variance: The prior variance.
        level: The prior mean.
        Z: ``n`` encoded points.
        values: ``n`` observations.
        noise: Their ``n`` variances.
    """

    profile: Profile
    lengthscale: Tensor
    variance: float
    level: float
    Z: Tensor
    values: Tensor
    noise: Tensor

    def with_data(self, Z: Tensor, values: Tensor, noise: Tensor) -> Surface:
        """Keep the hyperparameters, and replace the data."""
        return dataclasses.replace(self, Z=Z, values=values, noise=noise)

    def leave_one_out(self) -> LeftOut:
        """Predict each row from all the others."""
        process = self.over_features()
        precision = process.whitener.square().sum(-1)
        return LeftOut(process.weights / precision, self.variance / precision)

    def over_features(self) -> ExactProcess:
        """Return the posterior, as a function of encoded points."""
        return self._exact(torch.zeros_like(self.lengthscale), torch.ones_like(self.lengthscale))

    def over_inputs(self, encoding: InputEncoding, train_X: Tensor) -> Process:
        """Return the posterior, as a function of points in the user's units."""
        if not encoding.is_affine:
            return FeatureProcess(self.over_features(), encoding, train_X)
        low, high = self.Z.new_tensor(encoding.ends).T
        return self._exact(low, high - low)

    def _exact(self, low: Tensor, width: Tensor) -> ExactProcess:
        centre = self.Z.mean(0)
        return ExactProcess(
            profile=self.profile,
            variance=self.variance,
            centre=low + width * centre,
            inverse_lengthscale=1 / (width * self.lengthscale),
            level=self.level,
            trend=torch.zeros_like(centre),
            train_z=(self.Z - centre) / self.lengthscale,
            residuals=self.values - self.level,
            noise=self.noise,
        )
