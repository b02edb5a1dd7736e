"""What a user would build from BoTorch alone. See ``loop`` for the model and the optimiser.

The two perturbed methods search with 128 quasi-random draws, on the offset 0 and a set on the
region's boundary: both ends in one dimension, otherwise ``4 d`` points (or a box's corners). They
recommend with 1,024 draws on a denser set: 0, about 96 boundary points and 32 interior ones (in
one dimension, a grid of 17). Their incumbents are plug-in values, as in qLogEI, not qLogNEI.
"""

import copy
import math
from collections.abc import Callable

import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.acquisition.risk_measures import WorstCase
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import ChainedInputTransform, InputPerturbation
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import sample_hypersphere
from torch import Tensor

from benchmarks.methods.loop import search
from benchmarks.methods.task import Answer, Outcome, Task
from benchmarks.problems.problem import Problem
from botorch_stable import StabilitySpec

SEARCH_DRAWS, VERDICT_DRAWS = 128, 1024
CONFIDENCE = 0.95
# Asking 0.95 of the incumbent too leaves the search repeating one undecided point.
INCUMBENT_CONFIDENCE = 0.5
# The width of the smoothed constraint, as a fraction of max_change.
SMOOTHING = 0.01


def log_ei(task: Task) -> Outcome:
    """Analytic LogEI, blind to the tolerance. Recommends the best posterior mean observed."""

    def acquisition(model: SingleTaskGP, X: Tensor) -> LogExpectedImprovement:
        return LogExpectedImprovement(model, best_f=_means(model, X).max())

    return search(task, acquisition, lambda model, X: Answer(X[_means(model, X).argmax()]))


def worst_case(task: Task) -> Outcome:
    """``InputPerturbation`` with ``WorstCase``: qLogEI on ``min_delta f(x + delta)``.

    The incumbent and the recommendation are the observed point with the best expected worst case.
    """
    coarse, dense = perturbations(task.problem)

    def expected_worst(model: SingleTaskGP, X: Tensor, draws: int) -> Tensor:
        return draw(model, X, draws).amin(dim=(-2, -1)).mean(0)

    def acquisition(model: SingleTaskGP, X: Tensor) -> qLogExpectedImprovement:
        model = with_offsets(model, coarse)
        return qLogExpectedImprovement(
            model,
            best_f=expected_worst(model, X, SEARCH_DRAWS).max(),
            sampler=SobolQMCNormalSampler(torch.Size([SEARCH_DRAWS])),
            objective=WorstCase(n_w=len(coarse.perturbation_set)),
        )

    def answer(model: SingleTaskGP, X: Tensor) -> Answer:
        return Answer(X[expected_worst(with_offsets(model, dense), X, VERDICT_DRAWS).argmax()])

    return search(task, acquisition, answer)


def constrained(task: Task) -> Outcome:
    """The same question as the library's: qLogEI on ``f(x)``, constrained by the worst change.

    Recommends the best observed point that is stable in at least 95% of the draws or, failing
    that, the likeliest stable one, without confidence. The incumbent is the best posterior mean
    among the points that are stable in half of the draws, or the lowest while there is none.
    """
    coarse, dense = perturbations(task.problem)

    def excess(samples: Tensor) -> Tensor:
        """Map ``... x offsets x 1`` draws to ``... x 1``, negative where the draw is stable."""
        return (samples - samples[..., :1, :]).abs().amax(-2) / task.problem.spec.max_change - 1

    def probability(model: SingleTaskGP, X: Tensor, draws: int) -> Tensor:
        return (excess(draw(model, X, draws)) <= 0).double().mean(0).squeeze(-1)

    def acquisition(model: SingleTaskGP, X: Tensor) -> qLogExpectedImprovement:
        means, model = _means(model, X), with_offsets(model, coarse)
        stable = probability(model, X, SEARCH_DRAWS) >= INCUMBENT_CONFIDENCE
        return qLogExpectedImprovement(
            model,
            best_f=means.where(stable, means.min()).max(),
            sampler=SobolQMCNormalSampler(torch.Size([SEARCH_DRAWS])),
            objective=GenericMCObjective(lambda samples, X=None: samples[..., 0, :]),
            constraints=[excess],
            eta=SMOOTHING,
        )

    def answer(model: SingleTaskGP, X: Tensor) -> Answer:
        chance = probability(with_offsets(model, dense), X, VERDICT_DRAWS)
        stable = chance >= CONFIDENCE
        if not stable.any():
            return Answer(X[chance.argmax()], False)
        return Answer(X[stable][_means(model, X[stable]).argmax()], True)

    return search(task, acquisition, answer)


def perturbations(problem: Problem) -> list[InputPerturbation]:
    """Return the offsets to search with, and the denser ones to choose the answer with."""
    return [perturbation(problem.spec, problem.dim, dense=dense) for dense in (False, True)]


def cheapest_that_holds(
    costs: Tensor, passes: Callable[[Tensor], Tensor], confidence: float
) -> tuple[int, float]:
    """Return the cheapest row with that confidence, or else the likeliest, and its probability.

    ``passes`` maps a few row numbers to ``draws x rows x 1`` flags.
    """
    chances = {}
    for rows in costs.argsort().split(8):
        with torch.no_grad():
            chances |= zip(rows.tolist(), passes(rows).double().mean(0)[:, 0].tolist(), strict=True)
        if sure := [row for row, chance in chances.items() if chance >= confidence]:
            return sure[0], chances[sure[0]]
    return max(chances.items(), key=lambda item: item[1])


def perturbation(spec: StabilitySpec, d: int, *, dense: bool) -> InputPerturbation:
    """Offsets across the tolerance region, of which the first leaves the point alone."""
    if spec.side != "both" or not isinstance(spec.relative, bool):
        raise ValueError("The stock methods need a two-sided spec with one relative flag.")
    if d == 1:
        half = torch.linspace(1, 0, 9 if dense else 2, dtype=torch.double)[:-1, None]
    else:
        half = _half_boundary(spec, d, 48 if dense else 2 * d)
        if dense:
            half = torch.cat([half, _half_boundary(spec, d, 16) / 2])
        elif spec.shape == "box":
            half = half[: 2 ** (d - 1)]
    offsets = torch.cat([half.new_zeros(1, d), half, -half]) * half.new_tensor(spec.radius)
    if spec.relative:
        return InputPerturbation(1 + offsets, multiplicative=True)
    return InputPerturbation(offsets)


def _half_boundary(spec: StabilitySpec, d: int, count: int) -> Tensor:
    """Points that, with their negatives, cover the unit region's boundary, any corners first."""
    if d == 2:
        angle = torch.arange(count, dtype=torch.double) * math.pi / count
        sphere = torch.stack([angle.cos(), angle.sin()], dim=-1)
    else:
        others = sample_hypersphere(d, count - d, qmc=True, seed=0, dtype=torch.double)
        sphere = torch.cat([torch.eye(d, dtype=torch.double), others])
    if spec.shape == "ball":
        return sphere
    corners = torch.cartesian_prod(*[sphere.new_tensor([1, -1])] * d)[: 2 ** (d - 1)]
    faces = sphere / sphere.abs().amax(-1, keepdim=True)
    return torch.cat([corners, faces[faces.abs().amin(-1) < 1 - 1e-9]])


def with_offsets(model: SingleTaskGP, perturb: InputPerturbation) -> SingleTaskGP:
    """A copy of the fitted model whose posterior has one row for each offset."""
    model = copy.deepcopy(model.train())
    model.input_transform = ChainedInputTransform(perturb=perturb, normalize=model.input_transform)
    return model.eval()


@torch.no_grad()
def _means(model: SingleTaskGP, X: Tensor) -> Tensor:
    return model.posterior(X).mean.squeeze(-1)


@torch.no_grad()
def draw(model: SingleTaskGP, X: Tensor, draws: int) -> Tensor:
    """Sample ``draws x n x offsets x m`` values from a perturbed model."""
    sampler = SobolQMCNormalSampler(torch.Size([draws]), seed=0)
    return torch.cat([sampler(model.posterior(x.unsqueeze(-2))) for x in X.split(32)], dim=1)
