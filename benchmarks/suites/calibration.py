"""How often a point that ``assess`` gives probability p is in fact stable."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from botorch.models.utils.gpytorch_modules import get_matern_kernel_with_gamma_prior
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks import random_rough
from benchmarks.pages import markdown_table
from benchmarks.problems.problem import uniform
from benchmarks.problems.smooth import PROBLEMS
from benchmarks.referee import BRISK, excess
from benchmarks.store import Results, Run
from botorch_stable import StabilitySpec, assess, fit_model

Pairs = Iterator[tuple[Tensor, Tensor]]

# Dimension: observations, lengthscale, and a max_change that about half of all points meet.
PRIORS = {1: (8, 0.15, 0.25), 3: (40, 0.35, 0.24), 6: (100, 0.6, 0.2)}
RADIUS, NOISE, FEATURES, WINDOW = 0.05, 0.05, 1024, 0.9
# Eight points of one function in one dimension are strongly correlated, so it takes more.
FUNCTIONS = {1: 800, 3: 150, 6: 150}


def from_the_prior(d: int, first_seed: int, with_limits: bool = False) -> Pairs:
    """Draw functions from an RBF prior by Fourier features, and give the model that prior."""
    n, lengthscale, max_change = PRIORS[d]
    window = StabilitySpec(None, RADIUS, limits={0: (-WINDOW, WINDOW)})
    spec = window if with_limits else StabilitySpec(max_change, RADIUS)
    for seed in range(first_seed, first_seed + FUNCTIONS[d]):
        torch.manual_seed(seed)
        f = random_rough.smooth(d, lengthscale, FEATURES)
        X, points = uniform((n + 8, d)).split([n, 8])
        Y = f(X)[:, None] + NOISE * torch.randn(n, 1)
        model = SingleTaskGP(X, Y, torch.full_like(Y, NOISE**2), outcome_transform=None)
        model.covar_module.lengthscale = lengthscale
        holds = excess(lambda X, f=f: f(X)[..., None], spec, points, BRISK) <= 0
        yield assess(model, spec, points).probability, holds


def stock_fit(
    X: Tensor, Y: Tensor, _: StabilitySpec, bounds: Tensor, matern: bool = False
) -> SingleTaskGP:
    d = X.shape[-1]
    kernel = get_matern_kernel_with_gamma_prior(d) if matern else None
    model = SingleTaskGP(X, Y, covar_module=kernel, input_transform=Normalize(d, bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


FITS = {
    "`fit_model`": fit_model,
    "BoTorch's default `SingleTaskGP`": stock_fit,
    "BoTorch's Matérn 5/2 with Gamma priors": partial(stock_fit, matern=True),
}
_ROUGH = {
    "a jump": {"jump"},
    "a warp": {"warp"},
    "blunders": {"blunders"},
    "all three": {"jump", "warp", "blunders"},
}


def on_the_problems(fit: Callable[..., Model], first_seed: int) -> Pairs:
    """Fit half a budget of Sobol points, and judge the 12 best, as a user would."""
    for problem in PROBLEMS.values():
        for seed in range(first_seed, first_seed + 6):
            torch.manual_seed(seed)
            X = draw_sobol_samples(problem.bounds, problem.budget // 2, 1, seed=seed).squeeze(-2)
            Y = problem.observe(X, torch.default_generator)
            model = fit(X, Y, problem.spec, bounds=problem.bounds)
            points = X[Y[:, 0].topk(12).indices]
            yield assess(model, problem.spec, points).probability, problem.holds(points)


def on_rough_functions(name: str, first_seed: int, with_limits: bool = False) -> Pairs:
    """Judge four new points, with the four best observations and four others.

    Under a limit, the observations are eight that lie just above it.
    """
    first_seed += 45 * [*_ROUGH].index(name)
    for seed in range(first_seed, first_seed + 45):
        torch.manual_seed(seed)
        problem, X, y = random_rough.rough_table(_ROUGH[name], seed)
        seen, new = torch.cat([X[y.topk(4).indices], X[:4]]), torch.rand_like(X[:4])
        if with_limits:
            problem = random_rough.with_a_limit(problem, y)
            below = int((y < problem.spec.limits[0][0]).sum())
            seen = X[y.argsort()[below + torch.arange(8) * max(len(y) // 40, 1)]]
        model, points = fit_model(X, y, problem.spec, bounds=problem.bounds), torch.cat([seen, new])
        yield assess(model, problem.spec, points).probability, problem.holds(points)


_RANDOM = "`fit_model`, random functions with"
STUDIES: dict[str, Callable[[int], Pairs]] = {
    **{f"From the prior, d = {d}": partial(from_the_prior, d) for d in PRIORS},
    **{name: partial(on_the_problems, fit) for name, fit in FITS.items()},
    **{f"{_RANDOM} {name}": partial(on_rough_functions, name) for name in _ROUGH},
    **{
        f"Limits, from the prior, d = {d}": partial(from_the_prior, d, with_limits=True)
        for d in PRIORS
    },
    **{
        f"Limits, {_RANDOM} {name}": partial(on_rough_functions, name, with_limits=True)
        for name in ("a jump", "a warp")
    },
}


def run_one(_: str, study: str, first_seed: int) -> Run:
    """The expected calibration error is over ten bins of equal width."""
    p, stable = (torch.cat(part).double() for part in zip(*STUDIES[study](first_seed), strict=True))
    gaps = p.new_zeros(10).index_add(0, (10 * p).long().clamp_max(9), p - stable)
    return {
        "points": len(p),
        "undecided": int(((p > 0.05) & (p < 0.95)).sum()),
        "error": float(gaps.abs().sum() / len(p)),
        "brier": float((p - stable).square().mean()),
        "confident": int((p >= 0.95).sum()),
        "wrong": int(((p >= 0.95) & (stable == 0)).sum()),
    }


def table(results: Results) -> str:
    forms = (
        "{problem}",
        "{points}",
        "{undecided}",
        "{error:.3f}",
        "{brier:.3f}",
        "{wrong} of {confident}",
    )
    lines = [[form.format(**run) for form in forms] for runs in results.values() for run in runs]
    errors = ["Calibration error", "Brier score", "Unstable, of those given 0.95"]
    return markdown_table(["Model", "Points", "Between 0.05 and 0.95", *errors], lines)
