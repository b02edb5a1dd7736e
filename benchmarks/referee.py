"""Judge points on the true function, by brute force. It shares no code with the library."""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import NamedTuple

import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor
from torch.nn.functional import normalize
from torch.quasirandom import SobolEngine

from botorch_stable import StabilitySpec

Function = Callable[[Tensor], Tensor]

_SHRINK, _RANDOM_MOVES = 0.8, 16
_DIFFERENCE = 1e-5  # In radii.
_EVALUATIONS_AT_ONCE = 2**14


class Scan(NamedTuple):
    """How hard to search a region.

    Attributes:
        offsets: How many to try inside it. A ball gets as many on its boundary, a box its corners.
        starts: How many of those to climb from, for each way in which a requirement can break.
        rounds: The length of a climb.
    """

    offsets: int
    starts: int = 0
    rounds: int = 0


# In two inputs, a straight cliff is caught once it cuts 2e-8 of the radius into a ball.
THOROUGH = Scan(2**14, starts=8, rounds=50)
# For every row of a table: of a smooth function, and of one with jags or cliffs.
BRISK = Scan(256, starts=1, rounds=8)
FINE = Scan(4096, starts=4, rounds=20)


@torch.no_grad()
def excess(f: Function, spec: StabilitySpec, X: Tensor, scan: Scan = THOROUGH) -> Tensor:
    """Return the most by which each of ``n x d`` points breaks a spec with a hard radius.

    ``f`` maps ``... x d`` points to ``... x m`` outcomes. The result is in the units of the output
    that is farthest past its requirement, and infinite if a run fails anywhere in the region,
    which may reach past the bounds. The search is repeatable, and gives a lower bound.
    """
    if X.ndim != 2:
        raise ValueError(f"X must have shape n x d, but has shape {tuple(X.shape)}.")
    chunks = X.double().split(max(_EVALUATIONS_AT_ONCE // scan.offsets, 1))
    return torch.cat([_search(f, spec, chunk, scan) for chunk in chunks])


def _search(f: Function, spec: StabilitySpec, X: Tensor, scan: Scan) -> Tensor:
    """Search over unit offsets of shape ``n x breach x start x trial x d``."""
    x, is_box = X[:, None, None, None], spec.shape == "box"
    radius = X.new_tensor(spec.radius) * torch.where(torch.tensor(spec.relative), x.abs(), 1.0)
    nominal = f(x)

    def breaches(U: Tensor) -> Tensor:
        return _breaches(spec, f(x + radius * U), nominal)

    U = unit_offsets(X.shape[-1], scan.offsets, is_box)
    scanned = breaches(U)[:, 0, 0].mT
    worst = scanned.amax((1, 2))
    if scan.starts:
        # Each start is the worst of its own share of the scan, so that they lie in several basins.
        shares = torch.arange(len(U)).tensor_split(scan.starts)
        starts = torch.stack([U[own[scanned[..., own].argmax(-1)]] for own in shares], -2)
        project = (
            partial(torch.clamp, min=-1, max=1) if is_box else partial(normalize, dim=-1, eps=1)
        )
        climbed = _climb(
            lambda U: breaches(U).diagonal(dim1=1, dim2=-1).movedim(-1, 1), starts, project, scan
        )
        worst = worst.maximum(climbed)
    return worst.nan_to_num(math.inf, math.inf)


def _breaches(spec: StabilitySpec, Y: Tensor, nominal: Tensor) -> Tensor:
    """Return a column for each rise, fall and end of a limit, positive where that is broken."""
    changes = spec.max_change if isinstance(spec.max_change, Mapping) else {0: spec.max_change}
    signs = {"both": (1, -1), "up": (1,), "down": (-1,)}[spec.side]
    columns = [
        sign * (Y - nominal)[..., output] - most
        for output, most in changes.items()
        for sign in signs
        if most is not None
    ]
    for output, ends in (spec.limits or {}).items():
        pairs = zip((-1, 1), ends, strict=True)
        columns += [sign * (Y[..., output] - end) for sign, end in pairs if end is not None]
    return torch.stack(columns, -1)


@cache
def unit_offsets(d: int, count: int, is_box: bool = False) -> Tensor:
    """Return points on the boundary of the unit ball or box, and then ``count`` inside it."""
    if is_box:
        corners = torch.tensor([[0] * d, *itertools.product((-1, 1), repeat=d)])
        inner = SobolEngine(d, scramble=True, seed=0).draw(count, dtype=torch.float64)
        return torch.cat([corners, 2 * inner - 1])
    seeded = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}
    if d == 2:
        angle = torch.arange(count, dtype=torch.float64) * (2 * math.pi / count)
        boundary = torch.stack([angle.cos(), angle.sin()], dim=-1)
    else:
        boundary = normalize(torch.randn(count, d, **seeded), dim=-1)
    return torch.cat([boundary, boundary * torch.rand(count, 1, **seeded) ** (1 / d)])


def _climb(score: Function, starts: Tensor, project: Function, scan: Scan) -> Tensor:
    """Return the ``n`` highest scores found from ``n x ... x d`` starts, or NaN if any was that.

    Each round tries steps of many lengths up the slope, which is what works in many inputs, and
    random steps of a shrinking length, which is what works at a kink or along a cliff.
    """
    d, generator = starts.shape[-1], torch.Generator().manual_seed(0)
    nudges = _DIFFERENCE * torch.eye(d, dtype=torch.float64)
    lengths = torch.logspace(-4, 1, max(scan.rounds // 2, 8), dtype=torch.float64).unsqueeze(-1)
    best = previous = starts.unsqueeze(-2)
    highest = starts.new_full((len(starts),), -math.inf)
    for k in range(scan.rounds):
        # Nudges may leave the region, so a failure there does not count.
        slope = (score(best + nudges) - score(best - nudges)).nan_to_num().unsqueeze(-2)
        random = torch.randn(*starts.shape[1:-1], _RANDOM_MOVES, d, generator=generator) / d
        moves = [
            torch.zeros_like(best),
            lengths * normalize(slope, dim=-1),
            lengths * normalize(slope - best * (slope * best).sum(-1, keepdim=True), dim=-1),
            # The sum of the last two steps points along a ridge that single steps zigzag across.
            lengths * normalize(best - previous, dim=-1),
            _SHRINK**k * random.to(best).expand(len(best), *random.shape),
        ]
        trials = project(best + torch.cat(moves, dim=-2))
        scores = score(trials)
        highest = highest.maximum(scores.flatten(1).amax(-1))
        if k % 3 == 0:
            previous = best
        best = trials.take_along_dim(scores.argmax(-1)[..., None, None], dim=-2)
    return highest


@cache
def normals(d: int, count: int = 2**20) -> Tensor:
    """Return the quasi-random normals by which a share of production is counted."""
    return draw_sobol_normal_samples(d, count, dtype=torch.float64, seed=12345)
