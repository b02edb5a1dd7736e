"""Two stock methods for a front, with the model and the effort of ``loop``.

Each one's answer is what ``recommend_front`` makes of its data, so they differ from the library
only in where they evaluate.
"""

from collections.abc import Callable

import torch
from botorch.acquisition import AcquisitionFunction, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.multi_output_risk_measures import MARS
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import sample_simplex
from torch import Tensor

from benchmarks.methods.loop import search
from benchmarks.methods.stock import perturbation, with_offsets
from benchmarks.methods.task import Answer, Outcome, Task
from botorch_stable import fit_model, recommend_front

DRAWS = 64


def _search(task: Task, build: Callable[[SingleTaskGP, Tensor], AcquisitionFunction]) -> Outcome:
    problem = task.problem

    def answer(_: SingleTaskGP, X: Tensor) -> Answer:
        model = fit_model(X, problem.truth(X), problem.spec, bounds=problem.bounds)
        return Answer(
            recommend_front(model, problem.spec, ref_point=problem.options["ref_point"]).X
        )

    return Outcome(search(task, build, answer).answer)


def nehvi(task: Task) -> Outcome:
    def build(model: SingleTaskGP, X: Tensor) -> AcquisitionFunction:
        sampler = SobolQMCNormalSampler(torch.Size([DRAWS]))
        return qLogNoisyExpectedHypervolumeImprovement(
            model, [0.0] * model.num_outputs, X, sampler, prune_baseline=True
        )

    return _search(task, build)


def mars(task: Task) -> Outcome:
    """Random scalarisations of the worst case over the centre and eight offsets."""
    offsets = perturbation(task.problem.spec, task.problem.dim, dense=False)

    def build(model: SingleTaskGP, X: Tensor) -> AcquisitionFunction:
        m = model.num_outputs
        model, weights = with_offsets(model, offsets), sample_simplex(m, dtype=X.dtype)[0]
        risk = MARS(1.0, len(offsets.perturbation_set), weights, ref_point=X.new_zeros(m))
        risk.set_baseline_Y(model, X)
        # Joint draws at every offset of every observation are slow, so keep the likely leaders.
        with torch.no_grad():
            leaders = X[risk(model.posterior(X[:, None]).mean).flatten().topk(5).indices]
        sampler = SobolQMCNormalSampler(torch.Size([DRAWS]))
        return qLogNoisyExpectedImprovement(model, leaders, sampler, risk, prune_baseline=False)

    return _search(task, build)
