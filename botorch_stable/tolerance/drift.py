"""The distributions of the unit offsets: one class for each kind of drift."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from scipy.special import ndtri
from torch import Tensor
from torch.nn.functional import normalize

from botorch_stable._tensors import normal_draws, some_rows
from botorch_stable.tolerance.sketch import Sample, Sketch

# A sample interleaves this many independent replicates, whose spread measures its error.
REPLICATES = 8
# The smoothed quantile averages over this fraction of the allowed share, on either side.
_SMOOTHING = 0.3
# The unrecorded drift of one evaluation is averaged over this many offsets.
_AVERAGED = 32


class Drift(ABC):
    """A distribution over the unit offsets of the ``k`` inputs that can drift.

    Attributes:
        coverage: The share of the offsets that must pass.
        allowed: The share that may fail.
        is_box: Whether the offsets are measured in the maximum norm, and not the Euclidean one.
        is_recorded: Whether the offsets are a list, so that a sample is exact.
        reach: A unit offset of 1 is this many times the spec's radius.
        farthest: The largest offset along one input is this many times the spec's radius.
    """

    is_box = is_recorded = False
    reach = farthest = 1.0

    def __init__(self, k: int, coverage: float, device: torch.device) -> None:
        self.coverage, self.allowed = coverage, 1 - coverage
        self._k, self._device = k, device

    @property
    def is_random(self) -> bool:
        """Whether a verdict counts offsets. If not, it searches the region for the worst."""
        return self.coverage < 1 or self.is_recorded

    @abstractmethod
    def sample(self, size: int, shifts: Sequence[Tensor] = ()) -> Sample:
        """Return weighted offsets that resolve the tail, above all near any ``shifts`` of ``z``."""

    @abstractmethod
    def equally_likely(self) -> Tensor:
        """Return a few unweighted unit offsets, which have the drift's own mean."""

    @abstractmethod
    def restricted(self, kept: Tensor) -> Drift:
        """Return the same kind of drift in only some inputs, given ``k`` flags."""

    def small_sample(self, half: int) -> Sample:
        """Return a weighted sample of at most ``2 half`` offsets."""
        return self.sample(half)

    @cached_property
    @torch.inference_mode(False)
    def sketch(self) -> Sketch:
        """The fast score's offsets."""
        return Sketch.of(self.small_sample(1024 if self._k > 2 else 256), self.allowed)

    def quantile(self, margins: Tensor) -> Tensor:
        """Map ``N x M`` margins at the sketch's sample to a smoothed ``allowed`` quantile each."""
        width = _SMOOTHING * min(self.allowed, 1 - self.allowed) + 1e-12
        weights, count = self.sketch.sample.weights, 0
        passed = margins.new_zeros(1, 1)
        while count < len(weights) and (passed[:, -1] < 1).any():  # Sorting them all is far slower.
            count = min(3 * count or int(128 + 1.5 * self.allowed * len(weights)), len(weights))
            lowest, order = margins.topk(count, largest=False)
            passed = ((weights[order].cumsum(-1) - self.allowed + width) / (2 * width)).clamp(0, 1)
        return (lowest * passed.diff(prepend=torch.zeros_like(passed[:, :1]))).sum(-1)


class MappedDrift(Drift):
    """Offsets ``u = from_normal(z)`` of a standard normal ``z``, sampled by importance."""

    @abstractmethod
    def from_normal(self, Z: Tensor) -> Tensor:
        """Map ``M x k`` standard normals to ``M x k`` unit offsets."""

    def sample(self, size: int, shifts: Sequence[Tensor] = ()) -> Sample:
        """Draw ``size`` normals from each proposal, and weigh them back to ``N(0, I)``.

        The proposals are ``N(0, I)``, ``N(0, wide^2 I)`` and each ``N(shift, I)``, in that order.
        Offset ``j`` belongs to replicate ``j % REPLICATES``.
        """
        base, k = _normals(size, self._k, self._device), self._k
        # This width puts a typical z as far out as a typical failure at the allowed share.
        wide = math.sqrt(1 + max(-ndtri(max(self.allowed, 1e-6)), 1.0) ** 2 / k)
        Z = torch.cat([base, wide * base, *(shift + base for shift in shifts)])
        square = Z.square().sum(-1)
        ratios = [0 * square, square / 2 * (1 - wide**-2) - k * math.log(wide)]
        ratios += [Z @ shift - shift @ shift / 2 for shift in shifts]
        return Sample(self.from_normal(Z), (-torch.stack(ratios).logsumexp(0)).softmax(0), Z)

    def equally_likely(self) -> Tensor:
        """Map quasi-random normals, in opposite pairs and scaled to unit variance."""
        half = _AVERAGED // 2
        Z = normalize(normal_draws(half, self._k, self._device).T, dim=0) * half**0.5
        return self.from_normal(torch.cat([Z, -Z]))

    def restricted(self, kept: Tensor) -> Drift:
        """Copy it for fewer inputs. A subclass with parameters by input selects those too."""
        if kept.all():
            return self
        fewer = copy.copy(self)
        vars(fewer).pop("sketch", None)
        fewer._k = int(kept.sum())
        return fewer


class UniformBall(MappedDrift):
    """Uniform over the unit ball."""

    def from_normal(self, Z: Tensor) -> Tensor:
        """Return ``z / |z| * F(|z|^2)^(1 / k)``, where ``F`` is the chi-squared distribution."""
        inside = torch.special.gammainc(Z.new_tensor(self._k / 2), Z.square().sum(-1, True) / 2)
        return normalize(Z, dim=-1) * inside ** (1 / self._k)


class UniformBox(MappedDrift):
    """Uniform over ``[-1, 1]^k``."""

    is_box = True

    def from_normal(self, Z: Tensor) -> Tensor:
        """Return ``2 Phi(z) - 1``."""
        return (Z / math.sqrt(2)).erf()


class NormalDrift(MappedDrift):
    """Independent normals. A unit offset spans the central ``coverage``, or one deviation."""

    def __init__(self, k: int, coverage: float, device: torch.device) -> None:
        super().__init__(k, coverage, device)
        self.reach = max(float(ndtri((1 + coverage) / 2)), 1.0)
        # Each tail is cut off where it holds a thousandth of the allowed failures.
        self.farthest = -float(ndtri((1 - coverage) / 1000))

    def from_normal(self, Z: Tensor) -> Tensor:
        """Return ``z / reach``, cut off at ``farthest``."""
        return Z.clamp(-self.farthest, self.farthest) / self.reach


class RecordedDrift(Drift):
    """``M x k`` recorded unit offsets, all equally likely."""

    is_box = is_recorded = True

    def __init__(self, U: Tensor, coverage: float) -> None:
        super().__init__(U.shape[-1], coverage, U.device)
        self._sample = Sample(U, U.new_full((len(U),), 1 / len(U)), U)
        # Halfway between two whole counts, so that rounding decides nothing.
        self.allowed = (math.floor(len(U) * self.allowed + 1e-6) + 0.5) / len(U)

    def sample(self, size: int, shifts: Sequence[Tensor] = ()) -> Sample:
        """Return all the offsets."""
        return self._sample

    def equally_likely(self) -> Tensor:
        """Return up to twice as many, as they may be skewed, moved to the mean of all."""
        every = self._sample.U
        U = every[some_rows(len(every), 2 * _AVERAGED).to(every.device)]
        return U - U.mean(0) + every.mean(0)

    def restricted(self, kept: Tensor) -> Drift:
        """Keep those columns."""
        return self if kept.all() else RecordedDrift(self._sample.U[:, kept], self.coverage)

    def small_sample(self, half: int) -> Sample:
        """Return the ``half`` offsets of highest leverage, and as many to stand for the rest."""
        U, weights, _ = self._sample
        if len(U) <= 2 * half:
            return self._sample
        centred = U - U.mean(0)
        leverage = (centred @ torch.linalg.pinv(centred.T @ centred) * centred).sum(-1)
        order = leverage.argsort(descending=True)
        rest = order[torch.linspace(half, len(U) - 1, half).round().long()]
        U = U[torch.cat([order[:half], rest])]
        return Sample(U, torch.cat([weights[:half], weights[:half] * (len(order) / half - 1)]), U)


SHAPES: dict[str, Callable[[int, float, torch.device], Drift]] = {
    "ball": UniformBall,
    "box": UniformBox,
    "normal": NormalDrift,
}


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _normals(count: int, k: int, device: torch.device) -> Tensor:
    """Return ``count x k`` quasi-random standard normals, with the replicates interleaved."""
    with torch.device("cpu"):
        replicates = [
            draw_sobol_normal_samples(k, count // REPLICATES, device, torch.float64, seed)
            for seed in range(REPLICATES)
        ]
    return torch.stack(replicates, 1).flatten(0, 1)
