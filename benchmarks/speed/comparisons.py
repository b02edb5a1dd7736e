"""Each measure, beside what a user would run instead."""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import torch
from botorch.acquisition import (
    AcquisitionFunction,
    LogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.risk_measures import WorstCase
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import ChainedInputTransform, InputPerturbation
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import sample_hypersphere
from torch import Tensor

from benchmarks.speed.setting import RADIUS, Setting, fit, forward_backward, medians, setting
from botorch_stable import DerivativeGP, DerivativeScore, LogEISG, StableOptimizer, recommend

SIZES = [(2, 50), (6, 100), (10, 200), (20, 200)]
# The measure, its size, its seconds, and those of what it is set beside.
Row = tuple[str, str, float, float]
cached = cache(setting)


def log_ei(model: SingleTaskGP, s: Setting) -> LogExpectedImprovement:
    return LogExpectedImprovement(model, best_f=s.Y.max())


def optimise(acquisition: AcquisitionFunction, s: Setting) -> None:
    optimize_acqf(acquisition, s.bounds, q=1, num_restarts=10, raw_samples=512)


def acquisition_call() -> Iterator[Row]:
    for d, n in SIZES:
        s, X = cached(d, n), torch.rand(16, 1, d, dtype=torch.float64)
        jobs = (forward_backward(f, X) for f in (LogEISG(s.model, s.spec), log_ei(s.model, s)))
        ours, theirs = medians(*jobs, repeats=1000)
        yield "`LogEISG` call, beside LogEI", f"{d}, {n}", ours, theirs


def worst_case(s: Setting) -> AcquisitionFunction:
    model = copy.deepcopy(s.model)
    offsets = RADIUS * sample_hypersphere(s.X.shape[-1], 32, qmc=True, seed=0, dtype=s.X.dtype)
    model.input_transform = ChainedInputTransform(
        perturb=InputPerturbation(offsets), normalise=model.input_transform
    ).eval()
    sampler = SobolQMCNormalSampler(torch.Size([128]))
    return qLogNoisyExpectedImprovement(model, s.X, sampler, objective=WorstCase(n_w=32))


def whole_optimisation() -> Iterator[Row]:
    for d, n in SIZES:
        s = cached(d, n)
        # A fresh copy has not been read yet, so construction is paid in full.
        (ours,) = medians(
            lambda s=s: optimise(LogEISG(copy.deepcopy(s.model), s.spec), s), repeats=5
        )
        (theirs,) = medians(lambda s=s: optimise(worst_case(s), s), repeats=3 if n <= 50 else 1)
        yield (
            "Construction and `optimize_acqf`, beside `WorstCase`",
            f"{d}, {n}",
            ours,
            theirs,
        )


def by_autograd(model: SingleTaskGP, X: Tensor) -> None:
    """Means and variances of every distinct first and second partial, but no covariances."""
    a, b = (X.clone().requires_grad_() for _ in range(2))
    posterior = model.posterior(torch.cat([a, b], -2))

    def partial(value: Tensor, x: Tensor, inputs: tuple[int, ...]) -> Tensor:
        for i in inputs:
            value = torch.autograd.grad(value.sum(), x, create_graph=True)[0][..., i]
        return value

    for order in (1, 2):
        for inputs in itertools.combinations_with_replacement(range(X.shape[-1]), order):
            partial(posterior.mean[:, 0], a, inputs)
            partial(partial(posterior.covariance_matrix[:, 0, 1], a, inputs), b, inputs)


def derivatives() -> Iterator[Row]:
    s, X = cached(6, 100), torch.rand(256, 1, 6, dtype=torch.float64)

    def closed_form() -> None:
        for order in (1, 2):
            posterior = DerivativeGP(s.model).posterior(X, order)
            _ = posterior.mean, posterior.variance

    (ours,) = medians(closed_form, repeats=5)
    (theirs,) = medians(lambda: by_autograd(s.model, X), repeats=1)
    yield "`DerivativeGP`, 256 points, beside autograd", "6, 100", ours, theirs
    s, X = cached(20, 200), torch.rand(16, 1, 20, dtype=torch.float64)
    # The score skips the Hessian where it provably cannot matter, which a wide radius prevents.
    for name, radius in (("usual", RADIUS), ("fourfold", 4 * RADIUS)):
        score = DerivativeScore(s.model, replace(s.spec, radius=radius), order=2)
        jobs = (forward_backward(f, X) for f in (score.log_prob, log_ei(s.model, s)))
        ours, theirs = medians(*jobs, repeats=10)
        yield f"`DerivativeScore` call, {name} radius, beside LogEI", "20, 200", ours, theirs


def one_step() -> Iterator[Row]:
    def step(s: Setting) -> None:
        optimizer = StableOptimizer(s.bounds, s.spec, seed=torch.initial_seed())
        optimizer.tell(s.X, s.Y)
        optimizer.ask()

    for d, n in SIZES:
        s = cached(d, n)
        ours, theirs = medians(
            lambda s=s: step(s), lambda s=s: optimise(log_ei(fit(s.X, s.Y), s), s), repeats=5
        )
        yield "`StableOptimizer` step, beside a LogEI step", f"{d}, {n}", ours, theirs


def recommendation() -> Iterator[Row]:
    s = cached(6, 200)
    ours, theirs = medians(
        lambda: recommend(copy.deepcopy(s.model), s.spec), lambda: fit(s.X, s.Y), repeats=5
    )
    yield "`recommend`, beside one fit", "6, 200", ours, theirs


COMPARISONS = [acquisition_call, whole_optimisation, derivatives, one_step, recommendation]
