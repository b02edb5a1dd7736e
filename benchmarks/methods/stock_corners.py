"""What a careful user would build from BoTorch alone: qLogEI, constrained over the box's corners.

The model is a ``SingleTaskGP`` with ``InputPerturbation``. Each limit is modelled by the bilog of
its excess, as in BoTorch's SCBO tutorial, and the optimiser also starts around the best points.
"""

import itertools
import warnings

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputPerturbation
from botorch.optim import optimize_acqf
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.posteriors import Posterior
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.methods import stock
from benchmarks.methods.loop import COLD_FIT_EVERY, fit
from benchmarks.methods.stock import CONFIDENCE, INCUMBENT_CONFIDENCE, with_offsets
from benchmarks.methods.task import Answer, Outcome, Task
from benchmarks.problems.problem import Problem

SEARCH_DRAWS, VERDICT_DRAWS, SEARCH_CORNERS = 64, 512, 32
RESTARTS, RAW_SAMPLES, ITERATIONS, WARM_ITERATIONS = 6, 96, 25, 10
# The width of the smoothed constraint, in deviations of each output's observations.
SMOOTHING = 1e-2


def worst_case(task: Task) -> Outcome:
    """Return the cheapest evaluated point that holds in 95% of the draws, or else the likeliest."""
    problem, X, model = task.problem, task.design, None
    (low, high), max_change = problem.bounds, problem.spec.max_change
    Y = _modelled(problem, task.f(X))
    width = Y.shape[-1]
    coarse, dense = _corners(problem, SEARCH_CORNERS), _corners(problem, 2 ** len(low))

    def excess(samples: Tensor) -> Tensor:
        """Map ``... x offsets x m`` draws to ``... x 1``, negative where everything holds."""
        worst = (samples[..., 1:] / Y[:, 1:].std(0)).amax((-2, -1))
        if max_change is not None:
            change = (samples[..., 0] - samples[..., :1, 0]).abs().amax(-1)
            worst = worst.maximum((change - max_change) / Y[:, 0].std())
        return worst.unsqueeze(-1)

    def cheapest(perturbed: SingleTaskGP, draws: int, confidence: float) -> tuple[int, float]:
        return stock.cheapest_that_holds(
            costs, lambda rows: excess(stock.draw(perturbed, X[rows], draws)) <= 0, confidence
        )

    for step in itertools.count():
        is_last = len(X) == task.budget
        model = _refit(problem, X, Y, None if is_last or step % COLD_FIT_EVERY == 0 else model)
        costs = model.posterior(X).mean[:, 0].detach()
        if is_last:
            break
        perturbed, count = with_offsets(model, coarse), min(problem.q, task.budget - len(X))
        row, chance = cheapest(perturbed, SEARCH_DRAWS, INCUMBENT_CONFIDENCE)
        acquisition = qLogExpectedImprovement(
            perturbed,
            best_f=-(costs[row] if chance >= INCUMBENT_CONFIDENCE else costs.max()),
            sampler=_ByPoint(coarse),
            objective=GenericMCObjective(lambda s, X=None: -s[..., 0]),
            constraints=[lambda s: excess(s.unflatten(-1, (-1, width)))[..., 0]],
            eta=SMOOTHING,
        )
        near = X[row] + 0.03 * (high - low) * torch.randn(RAW_SAMPLES, 1, len(low)).to(X)
        near = near.clamp(low, high)
        with torch.no_grad():
            near = near[acquisition(near).topk(RESTARTS // 2).indices]
        for _ in range(count):
            x, _ = optimize_acqf(
                acquisition,
                problem.bounds,
                q=1,
                num_restarts=RESTARTS,
                raw_samples=RAW_SAMPLES,
                batch_initial_conditions=near,
                options={"maxiter": ITERATIONS, "maxls": 5, "init_batch_limit": RAW_SAMPLES},
                retry_on_optimization_warning=False,
            )
            pending = acquisition.X_pending
            acquisition.set_X_pending(x if pending is None else torch.cat([pending, x]))
        batch = acquisition.X_pending
        X, Y = torch.cat([X, batch]), torch.cat([Y, _modelled(problem, task.f(batch))])
    row, chance = cheapest(with_offsets(model, dense), VERDICT_DRAWS, CONFIDENCE)
    return Outcome(Answer(X[row], chance >= CONFIDENCE, chance))


def _modelled(problem: Problem, Y: Tensor) -> Tensor:
    """Return the cost, and then the bilog of the excess over each limit."""
    excess = torch.stack(
        [
            sign * (Y[:, index] - end)
            for index, ends in problem.spec.limits.items()
            for sign, end in zip((-1, 1), ends, strict=True)
            if end is not None
        ],
        -1,
    )
    return torch.cat([Y[:, :1], excess.sign() * excess.abs().log1p()], -1)


def _refit(problem: Problem, X: Tensor, Y: Tensor, start: SingleTaskGP | None) -> SingleTaskGP:
    model = fit(X, Y, problem.bounds, start)
    if start is not None:
        with warnings.catch_warnings(action="ignore"):
            mll = ExactMarginalLogLikelihood(model.likelihood, model).train()
            fit_gpytorch_mll_scipy(mll, options={"maxiter": WARM_ITERATIONS})
    return model.eval()


def _corners(problem: Problem, most: int) -> InputPerturbation:
    """No offset, and then the box's corners, or a random choice of them and their opposites."""
    d = problem.dim
    half = torch.tensor([(1, *signs) for signs in itertools.product((-1, 1), repeat=d - 1)])
    half = half[torch.randperm(len(half))[: most // 2]].double()
    return InputPerturbation(
        torch.cat([0 * half[:1], half, -half]) * half.new_tensor(problem.spec.radius)
    )


class _ByPoint(SobolQMCNormalSampler):
    """Gives each point one row, with the ``offsets x m`` values of a draw side by side."""

    def __init__(self, offsets: InputPerturbation) -> None:
        super().__init__(torch.Size([SEARCH_DRAWS]))
        self._count = len(offsets.perturbation_set)

    def forward(self, posterior: Posterior) -> Tensor:
        return super().forward(posterior).unflatten(-2, (-1, self._count)).flatten(-2)
