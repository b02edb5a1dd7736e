"""What another model costs, beside a plain ``SingleTaskGP`` of the same data."""

import copy
from collections.abc import Iterator

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.map_saas import AdditiveMapSaasSingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.speed.comparisons import Row, cached
from benchmarks.speed.setting import forward_backward, medians
from botorch_stable import LogEISG, recommend

SIZES = [(2, 50), (6, 100), (20, 200)]


def additive() -> Iterator[Row]:
    for d, n in SIZES:
        s = cached(d, n)
        torch.manual_seed(0)
        model = AdditiveMapSaasSingleTaskGP(s.X, s.Y, input_transform=Normalize(d))
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 100}})
        # A fresh copy has not been read yet, so recommend pays for that too.
        copies = [[copy.deepcopy(each) for _ in range(3)] for each in (model, s.model)]
        X = torch.rand(16, 1, d, dtype=torch.float64)
        calls = (forward_backward(LogEISG(each, s.spec), X) for each in (model, s.model))
        yield "`LogEISG` call", f"{d}, {n}", *medians(*calls, repeats=21)
        answers = (lambda own=own, s=s: recommend(own.pop(), s.spec) for own in copies)
        yield "`recommend`", f"{d}, {n}", *medians(*answers, repeats=3)
