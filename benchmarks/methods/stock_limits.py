"""What a user would build from BoTorch alone, with the model and effort of ``loop``.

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
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor

from benchmarks.methods import stock
from benchmarks.methods.loop import COLD_FIT_EVERY, fit, optimise
from benchmarks.methods.stock import CONFIDENCE, INCUMBENT_CONFIDENCE, with_offsets
from benchmarks.methods.task import Answer, Outcome, Task

SEARCH_DRAWS, VERDICT_DRAWS = 64, 512
# Random offsets to search with, and to choose the answer with. A coverage of 0.99 needs 100.
SEARCH_OFFSETS, VERDICT_OFFSETS = 100, 512
# The width of the smoothed constraint, in deviations of each output's observations.
SMOOTHING = 1e-2

Risk = Callable[[Tensor], Tensor]


def at_the_point(task: Task) -> Outcome:
    """Ordinary constrained qLogEI, blind to the drift."""
    none = InputPerturbation(torch.zeros_like(task.problem.bounds[:1]))
    return _search(task, none, none, _worst)


def worst_case(task: Task) -> Outcome:
    """``InputPerturbation`` across the region, with the worst offset as the constraint."""
    return _search(task, *stock.perturbations(task.problem), _worst)


def value_at_risk(task: Task) -> Outcome:
    """``InputPerturbation`` at random, with ``VaR`` of the nearest limit as the constraint."""
    spec = task.problem.spec

    def offsets(count: int) -> InputPerturbation:
        Z = draw_sobol_normal_samples(task.problem.dim, count, dtype=torch.double, seed=task.seed)
        return InputPerturbation(torch.cat([0 * Z[:1], Z * Z.new_tensor(spec.radius)]))

    def risk(excess: Tensor) -> Tensor:
        return -VaR(spec.coverage, n_w=excess.shape[-1] - 1)(-excess[..., 1:, None])

    return _search(task, offsets(SEARCH_OFFSETS), offsets(VERDICT_OFFSETS), risk)


def _worst(excess: Tensor) -> Tensor:
    return excess.amax(-1, keepdim=True)


def _search(task: Task, coarse: InputPerturbation, dense: InputPerturbation, risk: Risk) -> Outcome:
    """Return the cheapest setting that holds in 95% of the draws, or else the likeliest."""
    bounds, X, model = task.problem.bounds, task.design, None
    reach, is_held, Y = task.reach, bounds[0] == bounds[1], task.f(X)

    def constraint(samples: Tensor) -> Tensor:
        return risk((samples[..., 1:] / Y[:, 1:].std(0)).amax(-1))

    def cheapest(perturbed: SingleTaskGP, draws: int, confidence: float) -> tuple[int, float]:
        def passes(rows: Tensor) -> Tensor:
            return constraint(stock.draw(perturbed, settings[rows], draws)) <= 0

        return stock.cheapest_that_holds(Y[:, 0], passes, confidence)

    while True:
        settings = torch.where(is_held, bounds[0], X)
        is_cold = len(X) % COLD_FIT_EVERY == 0 or len(X) == task.budget
        model = fit(X, Y, reach, start=None if is_cold else model)
        if len(X) == task.budget:
            row, chance = cheapest(with_offsets(model, dense), VERDICT_DRAWS, CONFIDENCE)
            return Outcome(Answer(settings[row], chance >= CONFIDENCE, chance))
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
        x = torch.where(is_held, reach[0].lerp(reach[1], torch.rand_like(x)), x)
        X, Y = torch.cat([X, x]), torch.cat([Y, task.f(x)])
