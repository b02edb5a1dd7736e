"""The default model of an output that one smooth GP does not describe."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator import to_linear_operator
from torch import Tensor

from botorch_stable._labels import Labels
from botorch_stable._tensors import check_points
from botorch_stable.gp.compression import Compression
from botorch_stable.gp.encoding import InputEncoding
from botorch_stable.gp.noise_map import NoiseMap
from botorch_stable.gp.output import GainScale, Output, SetAside
from botorch_stable.gp.piecewise import PiecewiseProcess
from botorch_stable.gp.process import Observations, Process
from botorch_stable.gp.sparse import NEAREST
from botorch_stable.gp.surface import Surface


@dataclass(frozen=True, eq=False)
class RoughFit:
    """All that was learnt of one output.

    Attributes:
        encoding: Maps points to the features of every surface.
        observations: The measurements that are trusted, in raw units.
        surfaces: One, or two with a jump between them.
        boundary: Positive on the side of the first of two surfaces.
        compression: The scale that the surfaces are on, unless that is the output's own.
        noise_maps: The noise of each surface, where that is uneven.
        set_aside: The measurements that may be blunders.
        X_failed: The points that gave no result.
    """

    encoding: InputEncoding
    observations: Observations
    surfaces: tuple[Surface, ...]
    boundary: Surface | None
    compression: Compression | None
    noise_maps: tuple[NoiseMap | None, ...]
    set_aside: SetAside
    X_failed: Tensor

    def __deepcopy__(self, memo: dict[int, Any]) -> RoughFit:
        return self  # Nothing in a fit ever changes.

    @cached_property
    def output(self) -> Output:
        """The posterior, as the reader hands it over."""
        data = self.observations
        process, gain_scale = self._process(self.surfaces), None
        process.link = self.compression
        if self.compression is not None or self.boundary is not None:
            gain_scale = GainScale(self._to_gain, self._process(self._with_a_narrow_gap()))
        return Output(
            members=(process,),
            train_X=data.X,
            observations=data,
            categorical=tuple(self.encoding.categories),
            is_warped=False,
            dtype=torch.float64,
            obstacle=None,
            X_failed=self.X_failed,
            encoding=self.encoding,
            set_aside=self.set_aside,
            gain_scale=gain_scale,
            is_default=True,
            localise=self._near if any(surface.is_large for surface in self.surfaces) else None,
        )

    def _near(self, x: Tensor) -> tuple[Process, Observations]:
        data, z = self.observations, self.encoding(x[None])[0]
        process = self._process(self.surfaces, z)
        process.link = self.compression
        distances = ((self.encoding(data.X) - z) / self.surfaces[0].lengthscale).norm(dim=-1)
        rows = distances.topk(NEAREST, largest=False).indices
        return process, dataclasses.replace(
            data, X=data.X[rows], y=data.y[rows], noise=data.noise[rows]
        )

    @torch.inference_mode(False)
    def _process(self, surfaces: Sequence[Surface], near: Tensor | None = None) -> Process:
        X = self.observations.X
        first, *second = (surface.over_inputs(self.encoding, X, near) for surface in surfaces)
        if self.boundary is None:
            return first
        boundary = self.boundary.over_inputs(self.encoding, X)
        counts = [len(surface.Z.unique(dim=0)) for surface in surfaces]
        return PiecewiseProcess((first, second[0]), boundary, counts)

    def _to_gain(self, y: Tensor) -> Tensor:
        return self._narrowed(y if self.compression is None else self.compression.compress(y))

    def _narrowed(self, g: Tensor) -> Tensor:
        """Shrink a gap between the two sides' values to their own range, keeping the one near 0."""
        low, high = float(self.surfaces[-1].values.max()), float(self.surfaces[0].values.min())
        spread = max(float(s.values.max() - s.values.min()) for s in self.surfaces)
        if not 0 < spread < high - low:
            return g
        anchor = min(low, high, key=abs)
        within = g.clamp(low, high)
        return (g - within) + anchor + (within - anchor) * spread / (high - low)

    def _with_a_narrow_gap(self) -> list[Surface]:
        moved = [(surface, self._narrowed(surface.values)) for surface in self.surfaces]
        return [
            dataclasses.replace(s, values=g, level=s.level - float(s.values[0]) + float(g[0]))
            for s, g in moved
        ]

    @cached_property
    def blunder_variance(self) -> float:
        """What the chance of a blunder adds to a new measurement, each at most the data's range."""
        X, y, _ = self.set_aside
        if not len(y):
            return 0.0
        trusted = self.observations.y
        errors = (y - self.output.moments(X)[0]).abs().clamp_max(trusted.max() - trusted.min())
        return float(errors.square().sum()) / (len(y) + len(trusted))

    def noise_at(self, X: Tensor) -> Tensor:
        """Map ``N x d`` points to a new measurement's noise variance, on the surfaces' scale."""
        Z, process, noises = self.encoding(X), self.output.members[0], []
        for surface, noise_map in zip(self.surfaces, self.noise_maps, strict=True):
            if noise_map is None:
                noises.append(surface.noise[torch.cdist(Z, surface.Z).argmin(-1)])
            else:
                noises.append(noise_map.at(Z, process.marginal(X)[0]))
        if isinstance(process, PiecewiseProcess):
            return torch.where(process.boundary.marginal(X)[0] > 0, noises[0], noises[1])
        return noises[0]

    def with_data(self, X: Tensor, y: Tensor, noise: Tensor | None = None) -> RoughFit:
        """Keep all that was learnt, the rows set aside too, but condition on other measurements."""
        aside = self.set_aside
        kept = ~((X[:, None] == aside.X).all(-1) & (y[:, None] == aside.y)).any(-1)
        X, y, process = X[kept], y[kept], self.output.members[0]
        g = y if self.compression is None else self.compression.compress(y)
        if noise is None:
            noise = self.noise_at(X)
        else:
            slope = 1 if self.compression is None else self.compression.derivative(g)
            least = min(float(surface.noise.min()) for surface in self.surfaces)
            noise = (noise[kept] / slope**2).clamp_min(least)
        held = [torch.ones_like(kept[kept])]
        if isinstance(process, PiecewiseProcess):  # Each row joins the piece that it is closer to.
            first, second = ((piece.marginal(X)[0] - g).abs() for piece in process.pieces)
            held = [first <= second, first > second]
            if len(self.surfaces[0].Z) == len(self.observations.y):  # A patch learns from them all.
                held = [torch.ones_like(held[0]), process.boundary.marginal(X)[0] <= 0]
        surfaces = tuple(
            surface.with_data(self.encoding(X[rows]), g[rows], noise[rows])
            if rows.any()
            else surface
            for surface, rows in zip(self.surfaces, held, strict=True)
        )
        data = dataclasses.replace(self.observations, X=X, y=y, noise=noise)
        return dataclasses.replace(self, observations=data, surfaces=surfaces)


class RoughGP(Model):
    """A BoTorch model of an output with a jump, a wide range, blunders, uneven noise or many rows.

    Its posterior is Gaussian, in raw units. It has no parameters to train: ``fit_model`` makes it.
    """

    input_labels: Labels = None

    def __init__(self, fit: RoughFit) -> None:
        super().__init__()
        self.fit = fit
        self.likelihood = GaussianLikelihood().to(fit.observations.X)  # ModelListGP asks for one.
        self.likelihood.requires_grad_(False)
        self.training = False

    @property
    def num_outputs(self) -> int:
        """One."""
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        """None."""
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Return the joint posterior at ``batch x q x d`` points."""
        output = self.fit.output
        check_points(X, output.dim)
        points = X.double().unsqueeze(0) if X.ndim == 1 else X.double()
        process = output.members[0]
        mean, covariance = process.joint(points)
        extra = torch.full_like(mean, 100 * process.rounding)
        if observation_noise is True:
            extra = extra + self.fit.noise_at(points.flatten(0, -2)).view_as(mean)
        variance = covariance.diagonal(dim1=-1, dim2=-2)
        covariance = covariance + torch.diag_embed(extra + (-variance).relu())
        if self.fit.compression is not None:
            variance = covariance.diagonal(dim1=-1, dim2=-2)
            mean, raw_variance = self.fit.compression.moments(mean, variance)
            stretch = (raw_variance / variance).sqrt()
            covariance = covariance * stretch.unsqueeze(-1) * stretch.unsqueeze(-2)
        raw = torch.zeros_like(mean)
        if isinstance(process, PiecewiseProcess):
            raw = raw + process.wrong_side_variance(points.flatten(0, -2)).view_as(mean)
        if isinstance(observation_noise, Tensor):
            raw = raw + observation_noise.squeeze(-1)
        elif observation_noise:
            raw = raw + self.fit.blunder_variance
        covariance = covariance + torch.diag_embed(raw)
        posterior = GPyTorchPosterior(MultivariateNormal(mean, to_linear_operator(covariance)))
        return (
            posterior
            if posterior_transform is None
            else posterior_transform(posterior=posterior, X=X)
        )

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> RoughGP:
        """Add ``n x d`` points, keeping the hyperparameters and the boundary."""
        if X.ndim != 2 or Y.shape != (len(X), 1):
            raise UnsupportedError(
                "This model takes n x d points and n x 1 outcomes, without batches of fantasies. "
                "For those, build a SingleTaskGP."
            )
        data, noise = self.fit.observations, kwargs.get("noise")
        if noise is not None:
            g = self.fit.output.members[0].marginal(data.X)[0]
            slope = 1 if self.fit.compression is None else self.fit.compression.derivative(g)
            noise = torch.cat([data.noise * slope**2, noise.flatten()])
        X, y = torch.cat([data.X, X.detach()]), torch.cat([data.y, Y.detach()[:, 0]])
        model = RoughGP(self.fit.with_data(X, y, noise))
        model.input_labels = self.input_labels
        return model
