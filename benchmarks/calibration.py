"""How often a point that ``assess`` gives probability p is in fact stable.

``python -m benchmarks.calibration`` resumes from its results file and rewrites its tables.
"""

import json
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from botorch.models.utils.gpytorch_modules import get_matern_kernel_with_gamma_prior
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor
from torch.nn.functional import normalize

from benchmarks.pages import write_section
from benchmarks.random_rough import on_random_functions
from benchmarks.reliability.problems import PROBLEMS
from benchmarks.store import FIRST_SEED
from botorch_stable import StabilitySpec, assess, fit_model

RESULTS = Path(__file__).parent / "results" / "calibration.json"
PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
Pairs = Iterator[tuple[Tensor, Tensor]]

# Dimension: observations, lengthscale, and a max_change that about half of all points meet.
PRIORS = {1: (8, 0.15, 0.25), 3: (40, 0.35, 0.24), 6: (100, 0.6, 0.2)}
RADIUS, NOISE, FEATURES, WINDOW = 0.05, 0.05, 1024, 0.9
# Eight points of one function in one dimension are strongly correlated, so it takes more.
FUNCTIONS = {1: 800, 3: 150, 6: 150}


def rise_and_fall(f: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    """Climb up and down from the best of many offsets in the ball, and return ``2 x n`` changes."""
    pool = normalize(1.5 * torch.randn(200, X.shape[-1], dtype=X.dtype), dim=-1, eps=1.0)
    changes = f(X[:, None] + RADIUS * pool) - f(X)[:, None]
    U, sign = pool[torch.stack([changes.argmax(-1), changes.argmin(-1)])], X.new_tensor([[1], [-1]])
    worst = torch.stack([changes.amax(-1), -changes.amin(-1)]).relu()
    for step in range(12):
        change = sign * (f(X + RADIUS * U.requires_grad_()) - f(X))
        worst = torch.maximum(worst, change.detach())
        slope = normalize(torch.autograd.grad(change.sum(), U)[0], dim=-1)
        U = normalize(U.detach() + 2 * 0.8**step * slope, dim=-1, eps=1.0)
    return worst


def from_the_prior(d: int, with_limits: bool = False) -> Pairs:
    """Draw functions from an RBF prior by Fourier features, and give the model that prior."""
    n, lengthscale, max_change = PRIORS[d]
    for seed in range(FIRST_SEED, FIRST_SEED + FUNCTIONS[d]):
        torch.manual_seed(seed)
        frequency = torch.randn(d, FEATURES, dtype=torch.float64) / lengthscale
        phase, weights = 2 * math.pi * torch.rand(FEATURES), torch.randn_like(frequency[0])
        f = partial(_fourier, frequency, phase, weights)
        X, points = torch.rand(n + 8, d, dtype=torch.float64).split([n, 8])
        Y = f(X)[:, None] + NOISE * torch.randn(n, 1)
        model = SingleTaskGP(X, Y, torch.full_like(Y, NOISE**2), outcome_transform=None)
        model.covar_module.lengthscale = lengthscale
        (rise, fall), spec = rise_and_fall(f, points), StabilitySpec(max_change, RADIUS)
        holds = rise.maximum(fall) <= max_change
        if with_limits:
            spec = StabilitySpec(None, RADIUS, limits={0: (-WINDOW, WINDOW)})
            holds = (f(points) + rise <= WINDOW) & (f(points) - fall >= -WINDOW)
        yield assess(model, spec, points).probability, holds


def _fourier(frequency: Tensor, phase: Tensor, weights: Tensor, X: Tensor) -> Tensor:
    return (X @ frequency + phase).cos() @ weights * math.sqrt(2 / FEATURES)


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
_DRAWS = range(FIRST_SEED, FIRST_SEED + 180)
ROUGH = {
    "a jump": ({"jump"}, _DRAWS[:45]),
    "a warp": ({"warp"}, _DRAWS[45:90]),
    "blunders": ({"blunders"}, _DRAWS[90:135]),
    "all three": ({"jump", "warp", "blunders"}, _DRAWS[135:]),
}


def on_the_problems(fit: Callable[..., Model], seeds: int = 6) -> Pairs:
    """Fit half a budget of Sobol points, and judge the 12 best, as a user would."""
    for problem in PROBLEMS.values():
        for seed in range(FIRST_SEED, FIRST_SEED + seeds):
            torch.manual_seed(seed)
            f = problem.function()
            X = draw_sobol_samples(f.bounds, problem.budget // 2, 1, seed=seed).squeeze(-2)
            Y = f(X)
            model, points = fit(X, Y[:, None], f.spec, bounds=f.bounds), X[Y.topk(12).indices]
            stable = f.worst_change(points) <= f.spec.max_change
            yield assess(model, f.spec, points).probability, stable


def summarise(pairs: Pairs) -> dict[str, float]:
    """The expected calibration error is over ten bins of equal width."""
    p, stable = (torch.cat(part).double() for part in zip(*pairs, strict=True))
    gaps = p.new_zeros(10).index_add(0, (10 * p).long().clamp_max(9), p - stable)
    return {
        "points": len(p),
        "undecided": int(((p > 0.05) & (p < 0.95)).sum()),
        "error": float(gaps.abs().sum() / len(p)),
        "brier": float((p - stable).square().mean()),
        "confident": int((p >= 0.95).sum()),
        "wrong": int(((p >= 0.95) & (stable == 0)).sum()),
    }


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    studies = {f"From the prior, d = {d}": partial(from_the_prior, d) for d in PRIORS}
    studies |= {name: partial(on_the_problems, fit) for name, fit in FITS.items()}
    for name, arguments in ROUGH.items():
        studies[f"`fit_model`, random functions with {name}"] = partial(
            on_random_functions, *arguments
        )
    studies |= {
        f"Limits, from the prior, d = {d}": partial(from_the_prior, d, True) for d in PRIORS
    }
    for name in ("a jump", "a warp"):
        study = partial(on_random_functions, *ROUGH[name], with_limits=True)
        studies[f"Limits, `fit_model`, random functions with {name}"] = study
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    lines = [
        "| Model | Points | Between 0.05 and 0.95 | Calibration error | Brier score "
        "| Unstable, of those given 0.95 |",
        "|---|---|---|---|---|---|",
    ]
    for name, study in studies.items():
        if name not in results:
            results[name] = summarise(study())
            RESULTS.write_text(json.dumps(results, indent=1) + "\n")
        row = "| {name} | {points} | {undecided} | {error:.3f} | {brier:.3f} "
        row += "| {wrong} of {confident} |"
        lines.append(row.format(name=name, **results[name]))
        print(lines[-1], flush=True)
    write_section(PAGE, "calibration", "\n".join(lines))


if __name__ == "__main__":
    main()
