"""The stable front of BoTorch's GMM, beside two stock methods.

``python -m benchmarks.fronts`` resumes from its results, and ``--report`` rewrites its table. The
stock methods have the model and the effort of ``reliability.loop``. Each method's answer is what
``recommend_front`` makes of its data, so they differ only in where they evaluate.
"""

import argparse
import statistics
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path

import torch
from botorch.acquisition import AcquisitionFunction, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.multi_output_risk_measures import MARS
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions.multi_objective import GMM
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from botorch.utils.sampling import draw_sobol_samples, sample_simplex
from torch import Tensor

from benchmarks import store
from benchmarks.pages import write_section
from benchmarks.reliability.loop import COLD_FIT_EVERY, fit, optimise
from benchmarks.reliability.stock import perturbation, with_offsets
from botorch_stable import StabilitySpec, StableOptimizer, fit_model, recommend_front

RESULTS = Path(__file__).parent / "results" / "fronts"
PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
SEEDS, DRAWS = store.SEEDS, 64
MAX_CHANGE, RADIUS = 0.08, 0.05
# The number of objectives, and the budget.
PROBLEMS = {"gmm": (2, 100), "gmm_3": (3, 60)}
BOUNDS = torch.tensor([[0, 0], [1, 1]], dtype=torch.float64)


@cache
def function(m: int) -> Callable[[Tensor], Tensor]:
    """The function, which is defined beyond its bounds too."""
    problem = GMM(num_objectives=m, negate=True)
    problem.bounds = torch.tensor([[-1, -1], [2, 2]], dtype=torch.float64)
    return lambda X: problem(X).double()


def spec(m: int) -> StabilitySpec:
    return StabilitySpec(dict.fromkeys(range(m), MAX_CHANGE), RADIUS)


def is_stable(X: Tensor, m: int) -> Tensor:
    """Scan four rings of the ball."""
    angles = torch.linspace(0, 2 * torch.pi, 181, dtype=X.dtype)
    rim = RADIUS * torch.stack([angles.cos(), angles.sin()], -1)
    f, offsets = function(m), torch.cat([rim, 0.75 * rim[::4], rim[::4] / 2, rim[::4] / 4])
    changes = [(f(x[:, None] + offsets) - f(x)[:, None]).abs().amax((1, 2)) for x in X.split(512)]
    return torch.cat(changes) <= MAX_CHANGE


def stable_volume(X: Tensor, m: int) -> float:
    Y = function(m)(X[is_stable(X, m)])
    return float(DominatedPartitioning(Y.new_zeros(m), Y).compute_hypervolume())


@cache
def best_volume(m: int) -> float:
    steps = torch.linspace(0, 1, 161, dtype=torch.float64)
    return stable_volume(torch.cartesian_prod(steps, steps), m)


def optimizer(m: int, budget: int, seed: int) -> Tensor:
    run = StableOptimizer(BOUNDS, spec(m), objective=range(m), ref_point=[0] * m, seed=seed)
    return run.run(function(m), budget, progress=False).X


def _stock(
    build: Callable[[SingleTaskGP, Tensor], AcquisitionFunction], m: int, budget: int, seed: int
) -> Tensor:
    torch.manual_seed(seed)
    X, model = draw_sobol_samples(BOUNDS, 10, 1, seed=seed).squeeze(-2), None
    while len(X) < budget:
        model = fit(X, function(m)(X), BOUNDS, start=model if len(X) % COLD_FIT_EVERY else None)
        X = torch.cat([X, optimise(build(model, X), BOUNDS)])
    model = fit_model(X, function(m)(X), spec(m), bounds=BOUNDS)
    return recommend_front(model, spec(m), ref_point=[0] * m).X


def nehvi(m: int, budget: int, seed: int) -> Tensor:
    def build(model: SingleTaskGP, X: Tensor) -> AcquisitionFunction:
        sampler = SobolQMCNormalSampler(torch.Size([DRAWS]))
        return qLogNoisyExpectedHypervolumeImprovement(
            model, [0.0] * m, X, sampler, prune_baseline=True
        )

    return _stock(build, m, budget, seed)


def mars(m: int, budget: int, seed: int) -> Tensor:
    """Random scalarisations of the worst case over the centre and eight offsets."""
    offsets = perturbation(StabilitySpec(1, RADIUS), 2, dense=False)

    def build(model: SingleTaskGP, X: Tensor) -> AcquisitionFunction:
        model, weights = with_offsets(model, offsets), sample_simplex(m, dtype=X.dtype)[0]
        risk = MARS(1.0, len(offsets.perturbation_set), weights, ref_point=X.new_zeros(m))
        risk.set_baseline_Y(model, X)
        # Joint draws at every offset of every observation are slow, so keep the likely leaders.
        with torch.no_grad():
            leaders = X[risk(model.posterior(X[:, None]).mean).flatten().topk(5).indices]
        sampler = SobolQMCNormalSampler(torch.Size([DRAWS]))
        return qLogNoisyExpectedImprovement(model, leaders, sampler, risk, prune_baseline=False)

    return _stock(build, m, budget, seed)


METHODS = {
    "optimizer": ("`StableOptimizer`", optimizer),
    "nehvi": ("`qLogNEHVI`, filtered afterwards", nehvi),
    "mars": ("MARS, filtered afterwards", mars),
}
ROWS = [
    *((method, "gmm", SEEDS) for method in METHODS),
    *((method, "gmm_3", SEEDS[:3]) for method in ("optimizer", "nehvi")),
]


def run_one(method: str, name: str, seed: int) -> store.Run:
    """Make one run, and judge its front on the true function."""
    m, budget = PROBLEMS[name]
    X = METHODS[method][1](m, budget, seed)
    share = stable_volume(X, m) / best_volume(m) if len(X) else 0.0
    unstable = int((~is_stable(X, m)).sum()) if len(X) else 0
    return {"points": len(X), "unstable": unstable, "share": round(share, 4)}


def table(directory: Path) -> str:
    lines = [
        "| Objectives | Budget | Method | Runs with 95% of the volume | Median share "
        "| Unstable, of the points returned | Seconds a step |",
        "|---|---|---|---|---|---|---|",
    ]
    for method, name, seeds in ROWS:
        made, (m, budget) = store.read(directory / f"{method}.jsonl"), PROBLEMS[name]
        if runs := [made[name, seed] for seed in seeds if (name, seed) in made]:
            column = {key: [run[key] for run in runs] for key in runs[0]}
            lines.append(
                f"| {m} | {budget} | {METHODS[method][0]} "
                f"| {sum(share >= 0.95 for share in column['share'])}/{len(runs)} "
                f"| {statistics.median(column['share']):.3f} "
                f"| {sum(column['unstable'])} of {sum(column['points'])} "
                f"| {statistics.median(column['seconds']) / (budget - 10):.2f} |"
            )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fronts", description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", nargs="+", type=int, help="in place of those of the table")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder to keep runs in")
    parser.add_argument("--report", action="store_true", help="run nothing; write the table")
    args = parser.parse_args()
    if args.report:
        write_section(PAGE, "fronts", table(args.results))
        return
    torch.set_num_threads(1)
    planned = [
        (method, name, seed)
        for method, name, seeds in ROWS
        if method in args.methods and name in args.problems
        for seed in args.seeds or seeds
    ]
    for name in {name for _, name, _ in planned}:  # So that no run is charged for it.
        best_volume(PROBLEMS[name][0])
    if crashes := store.run_missing(args.results, sorted(planned, key=lambda run: run[2]), run_one):
        sys.exit(f"{crashes} runs crashed and were not recorded. See the tracebacks above.")


if __name__ == "__main__":
    main()
