"""What a user would build from BoTorch alone, with the model and effort of ``reliability.loop``.

All three minimise the cost under outcome constraints, from the same Sobol design as the library.
Environmental inputs are held while choosing, and drawn at random for the evaluation.
"""

from collections.abc import Callable

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.acquisition.risk_measures import VaR
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputPerturbation
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import draw_sobol_normal_samples, draw_sobol_samples
from torch import Tensor

from benchmarks.processes.doors import Answer
from benchmarks.reliability.loop import COLD_FIT_EVERY, fit, optimise
from benchmarks.reliability.stock import (
    CONFIDENCE,
    INCUMBENT_CONFIDENCE,
    perturbation,
    with_offsets,
)
from benchmarks.specifications.problems import Problem
from botorch_stable import StabilitySpec

SEARCH_DRAWS, VERDICT_DRAWS = 64, 512
# Random offsets to search with, and to choose the answer with. A coverage of 0.99 needs 100.
SEARCH_OFFSETS, VERDICT_OFFSETS = 100, 512
# The width of the smoothed constraint, in deviations of each output's observations.
SMOOTHING = 1e-2

Risk = Callable[[Tensor], Tensor]


def at_the_point(problem: Problem, seed: int) -> Answer:
    """Ordinary constrained qLogEI, blind to the drift."""
    none = InputPerturbation(torch.zeros_like(problem.bounds[:1]))
    return _search(problem, seed, none, none, _worst)


def worst_case(problem: Problem, seed: int) -> Answer:
    """``InputPerturbation`` across the region, with the worst offset as the constraint."""
    spec, d = StabilitySpec(1, problem.radius, shape=problem.shape), problem.bounds.shape[-1]
    return _search(problem, seed, *(perturbation(spec, d, dense=b) for b in (False, True)), _worst)


def value_at_risk(problem: Problem, seed: int) -> Answer:
    """``InputPerturbation`` at random, with ``VaR`` of the nearest limit as the constraint."""

    def offsets(count: int) -> InputPerturbation:
        Z = draw_sobol_normal_samples(
            problem.bounds.shape[-1], count, dtype=torch.double, seed=seed
        )
        return InputPerturbation(torch.cat([0 * Z[:1], Z * Z.new_tensor(problem.radius)]))

    def risk(excess: Tensor) -> Tensor:
        return -VaR(problem.coverage, n_w=excess.shape[-1] - 1)(-excess[..., 1:, None])

    return _search(problem, seed, offsets(SEARCH_OFFSETS), offsets(VERDICT_OFFSETS), risk)


def _worst(excess: Tensor) -> Tensor:
    return excess.amax(-1, keepdim=True)


def _search(
    problem: Problem, seed: int, coarse: InputPerturbation, dense: InputPerturbation, risk: Risk
) -> Answer:
    """Return the cheapest setting that holds in 95% of the draws, or else the likeliest."""
    torch.manual_seed(seed)
    bounds, model = problem.bounds, None
    reach, is_held = (
        bounds if problem.probe_bounds is None else problem.probe_bounds,
        bounds[0] == bounds[1],
    )
    X = draw_sobol_samples(reach, 2 * len(is_held) + 6, 1, seed=seed).squeeze(-2)

    def constraint(samples: Tensor) -> Tensor:
        return risk((samples[..., 1:] / Y[:, 1:].std(0)).amax(-1))

    @torch.no_grad()
    def cheapest(perturbed: SingleTaskGP, draws: int, confidence: float) -> tuple[int, float]:
        sampler, chances = SobolQMCNormalSampler(torch.Size([draws]), seed=0), {}
        for rows in Y[:, 0].argsort().split(8):
            passes = constraint(sampler(perturbed.posterior(settings[rows, None]))) <= 0
            chances |= zip(rows.tolist(), passes.double().mean(0).flatten().tolist(), strict=True)
            if sure := [row for row, chance in chances.items() if chance >= confidence]:
                return sure[0], chances[sure[0]]
        return max(chances.items(), key=lambda item: item[1])

    while True:
        Y, settings = problem.function(X), torch.where(is_held, bounds[0], X)
        is_cold = len(X) % COLD_FIT_EVERY == 0 or len(X) == problem.budget
        model = fit(X, Y, reach, start=None if is_cold else model)
        if len(X) == problem.budget:
            row, chance = cheapest(with_offsets(model, dense), VERDICT_DRAWS, CONFIDENCE)
            return Answer(settings[row], chance, chance >= CONFIDENCE)
        perturbed = with_offsets(model, coarse)
        row, chance = cheapest(perturbed, SEARCH_DRAWS, INCUMBENT_CONFIDENCE)
        acquisition = qLogExpectedImprovement(
            perturbed,
            best_f=-(Y[row, 0] if chance >= INCUMBENT_CONFIDENCE else Y[:, 0].max()),
            sampler=SobolQMCNormalSampler(torch.Size([SEARCH_DRAWS])),
            objective=GenericMCObjective(lambda samples, X=None: -samples[..., :1, 0]),
            constraints=[constraint],
            eta=SMOOTHING,
        )
        x = optimise(acquisition, bounds)
        X = torch.cat([X, torch.where(is_held, reach[0].lerp(reach[1], torch.rand_like(x)), x)])
