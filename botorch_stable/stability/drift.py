"""Random drift, as weighted unit offsets that favour its tail.

A ball, a box and a normal drift are all images of a standard normal vector ``z``. Offsets are drawn
from a mixture of wider and shifted normals, and weighted back to the true distribution.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from scipy.special import ndtri
from torch import Tensor
from torch.nn.functional import normalize

from botorch_stable.stability.spec import StabilitySpec

# Independent copies of a sample, whose disagreement measures its error.
COPIES = 8
# The share of the allowed failures that the fast score averages over, on either side.
_SMOOTHING = 0.3


class Sample(NamedTuple):
    """``M x k`` unit offsets, their ``M`` weights, and the ``z`` that they are images of."""

    U: Tensor
    weights: Tensor
    Z: Tensor


class Sketch(NamedTuple):
    """A few offsets at which to ask the model, and the way from those to a sample.

    Attributes:
        design: ``m x k`` unit offsets, of which the first is zero.
        interpolation: ``m x M``, for a smooth function that is 0 at the first.
        averaging: ``m x M``, for a function that must stay positive.
        sample: The ``M`` offsets.
    """

    design: Tensor
    interpolation: Tensor
    averaging: Tensor
    sample: Sample


class RandomDrift:
    """The distribution of a spec's offsets over its ``free`` inputs, in units of a ``Region``.

    Attributes:
        coverage: The share of the offsets that must pass.
        allowed: The share that may fail. For a record, it lies between two whole counts.
        is_recorded: Whether the offsets are a list, and so need no sampling.
    """

    def __init__(self, spec: StabilitySpec, free: list[int], device: torch.device) -> None:
        self.coverage, self.allowed = spec.coverage, 1 - spec.coverage
        self._spec, self._k, self._device = spec, len(free), device
        self.is_recorded = spec.unit_offsets is not None
        if spec.unit_offsets is not None:
            U = torch.tensor(spec.unit_offsets, dtype=torch.float64, device=device)[:, free]
            self._record = Sample(U, U.new_full((len(U),), 1 / len(U)), U)
            self.allowed = (math.floor(len(U) * self.allowed + 1e-6) + 0.5) / len(U)

    def sample(self, size: int, shifts: Sequence[Tensor] = ()) -> Sample:
        """Draw ``size`` offsets from each part of the mixture, or return the record.

        The parts are the true normal, a wider one, and one around each of ``shifts``, in that
        order. Offset ``j`` belongs to copy ``j % COPIES``.
        """
        if self.is_recorded:
            return self._record
        base, k = _normals(size, self._k, self._device), self._k
        # This width puts a typical z as far out as a typical failure at the allowed share.
        wide = math.sqrt(1 + max(-ndtri(max(self.allowed, 1e-6)), 1.0) ** 2 / k)
        Z = torch.cat([base, wide * base, *(shift + base for shift in shifts)])
        square = Z.square().sum(-1)
        ratios = [0 * square, square / 2 * (1 - wide**-2) - k * math.log(wide)]
        ratios += [Z @ shift - shift @ shift / 2 for shift in shifts]
        return Sample(self._image(Z), (-torch.stack(ratios).logsumexp(0)).softmax(0), Z)

    def quantile(self, margins: Tensor) -> Tensor:
        """Map ``N x M`` margins at the sketch's sample to those with the allowed share below."""
        reach = _SMOOTHING * min(self.allowed, 1 - self.allowed) + 1e-12
        weights, count = self.sketch.sample.weights, 0
        passed = margins.new_zeros(1, 1)
        while count < len(weights) and (passed[:, -1] < 1).any():  # Sorting them all is far slower.
            count = min(3 * count or int(128 + 1.5 * self.allowed * len(weights)), len(weights))
            lowest, order = margins.topk(count, largest=False)
            passed = ((weights[order].cumsum(-1) - self.allowed + reach) / (2 * reach)).clamp(0, 1)
        return (lowest * passed.diff(prepend=torch.zeros_like(passed[:, :1]))).sum(-1)

    @cached_property
    @torch.inference_mode(False)
    def sketch(self) -> Sketch:
        """The fast score's offsets. Each in turn is where those before it predict least."""
        sample = self.thinned(1024 if self._k > 2 else 256)
        U = torch.cat([torch.zeros_like(sample.U[:1]), sample.U])
        # The outermost few offsets weigh too little to deserve a place in the design.
        norms, order = sample.U.norm(dim=-1).sort(descending=True)
        is_outlier = sample.weights[order].cumsum(0) < self.allowed / 10
        V = U / norms[~is_outlier][0].clamp_min(1e-300)
        unknown, eligible = _kernel(V[:, None], V[:, None]).flatten(), torch.ones_like(U[:, 0])
        eligible[1 + order[is_outlier]] = 0
        chosen, factor = [0], V.new_zeros(len(V), 0)
        for _ in range(4 * self._k + 16):
            pivot = chosen[-1]
            column = _kernel(V, V[[pivot]])[:, 0] - factor @ factor[pivot]
            factor = torch.cat([factor, column[:, None] / column[pivot].sqrt()], -1)
            unknown = unknown - factor[:, -1].square()
            if (unknown * eligible).max() < 1e-8:
                break
            chosen.append(int((unknown * eligible).argmax()))
        chosen = chosen[: factor.shape[-1]]
        interpolation = torch.linalg.solve_triangular(factor[chosen].T, factor[1:].T, upper=True)
        closeness = (torch.cdist(V[chosen], V[1:]) + 1e-9) ** -4
        return Sketch(U[chosen], interpolation, closeness / closeness.sum(0), sample)

    def thinned(self, half: int) -> Sample:
        """Return about twice ``half`` offsets: of a long record, the outermost and some others."""
        U, weights, _ = sample = self.sample(half)
        if len(U) <= 2 * half:
            return sample
        centred = U - U.mean(0)
        leverage = (centred @ torch.linalg.pinv(centred.T @ centred) * centred).sum(-1)
        order = leverage.argsort(descending=True)
        rest = order[torch.linspace(half, len(U) - 1, half).round().long()]
        U = U[torch.cat([order[:half], rest])]
        return Sample(U, torch.cat([weights[:half], weights[:half] * (len(order) / half - 1)]), U)

    def _image(self, Z: Tensor) -> Tensor:
        spec = self._spec
        if spec.shape == "normal":
            return Z.clamp(-spec._farthest, spec._farthest) / spec._reach
        if spec.shape == "box":
            return (Z / math.sqrt(2)).erf()
        inside = torch.special.gammainc(Z.new_tensor(self._k / 2), Z.square().sum(-1, True) / 2)
        return normalize(Z, dim=-1) * inside ** (1 / self._k)


def _kernel(A: Tensor, B: Tensor) -> Tensor:
    """Expect a plane above all, then a bend along each input, and then any smooth function."""
    smooth = (-torch.cdist(A, B, compute_mode="donot_use_mm_for_euclid_dist").square() / 2).exp()
    return 1e3 * (1 + A @ B.mT) + 10 * A.square() @ B.square().mT + smooth


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _normals(count: int, k: int, device: torch.device) -> Tensor:
    """Return ``count x k`` quasi-random standard normals, with the copies interleaved."""
    with torch.device("cpu"):
        copies = [
            draw_sobol_normal_samples(k, count // COPIES, device, torch.float64, seed)
            for seed in range(COPIES)
        ]
    return torch.stack(copies, 1).flatten(0, 1)
