"""The plain BoTorch loop that the stock methods and the paper's methods share.

The model is the default ``SingleTaskGP`` with ``Normalize``. It is fitted from scratch at the
start, at every tenth evaluation and at the end; in between, 4 L-BFGS-B iterations update the
previous hyperparameters. ``optimize_acqf`` gets 4 restarts from 128 raw samples, and 12 iterations
of at most 5 line-search steps. These settings are economical: BoTorch's tutorials spend more.
"""

import warnings
from collections.abc import Callable

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import OptimizationWarning
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.methods.task import Answer, Outcome, Task

COLD_FIT_EVERY, WARM_ITERATIONS = 10, 4
RESTARTS, RAW_SAMPLES, ITERATIONS, LINE_SEARCH_STEPS = 4, 128, 12, 5


def fit(X: Tensor, Y: Tensor, bounds: Tensor, start: SingleTaskGP | None = None) -> SingleTaskGP:
    model = SingleTaskGP(
        X, Y.view(len(X), -1), input_transform=Normalize(X.shape[-1], bounds=bounds)
    )
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    if start is None:
        fit_gpytorch_mll(mll)
    else:
        for parameter, previous in zip(model.parameters(), start.parameters(), strict=True):
            parameter.data.copy_(previous)
        with warnings.catch_warnings(action="ignore", category=OptimizationWarning):
            fit_gpytorch_mll_scipy(mll.train(), options={"maxiter": WARM_ITERATIONS})
    return model.eval()


def optimise(acquisition: AcquisitionFunction, bounds: Tensor) -> Tensor:
    candidate, _ = optimize_acqf(
        acquisition,
        bounds,
        q=1,
        num_restarts=RESTARTS,
        raw_samples=RAW_SAMPLES,
        options={
            "maxiter": ITERATIONS,
            "maxls": LINE_SEARCH_STEPS,
            "init_batch_limit": RAW_SAMPLES,
        },
        retry_on_optimization_warning=False,
    )
    return candidate


def search(
    task: Task,
    acquisition: Callable[[SingleTaskGP, Tensor], AcquisitionFunction],
    answer: Callable[[SingleTaskGP, Tensor], Answer],
) -> Outcome:
    """Spend the budget. Both callables take the fitted model and the observed points."""
    X, bounds, model, earlier = task.design, task.problem.bounds, None, []
    Y = task.f(X)
    while True:
        cold = len(X) % COLD_FIT_EVERY == 0 or len(X) == task.budget
        model = fit(X, Y, bounds, start=None if cold else model)
        if len(X) >= task.budget:
            return Outcome(answer(model, X), ((len(X), answer(m, X)) for m, X in earlier))
        if len(X) in task.checkpoints:
            earlier.append((model, X))
        candidate = optimise(acquisition(model, X), bounds)
        X, Y = torch.cat([X, candidate]), torch.cat([Y, task.f(candidate)])
