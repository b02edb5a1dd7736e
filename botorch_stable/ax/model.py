"""Give a fitted model other data, as Ax's cross-validation does."""

from __future__ import annotations

import copy
from typing import Any

from botorch import settings
from botorch.models import SingleTaskGP
from botorch.utils.datasets import SupervisedDataset
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood

from botorch_stable.gp.default.model import RoughGP


def with_data(fitted: Any, dataset: SupervisedDataset) -> Any:
    """Return a model of other data, with the hyperparameters and output scale of ``fitted``."""
    if isinstance(fitted, RoughGP):
        known = dataset.Yvar is not None and dataset.Yvar.isfinite().all()
        kept = ~fitted.fit.is_outlier(dataset.X, dataset.Y[:, 0])
        noise = dataset.Yvar[kept, 0] if known else None  # type: ignore[index]
        return RoughGP(fitted.fit.with_data(dataset.X[kept], dataset.Y[kept, 0], noise))
    parts: Any = (
        fitted.covar_module,
        fitted.mean_module,
        fitted.likelihood,
        fitted.outcome_transform,
    )
    kernel, mean, likelihood, standardize = copy.deepcopy(parts)
    Y, Yvar = standardize.eval()(dataset.Y, dataset.Yvar)
    if isinstance(likelihood, FixedNoiseGaussianLikelihood):
        likelihood.noise = Yvar.squeeze(-1).clamp_min(likelihood.noise.min())
    with settings.validate_input_scaling(False):
        model = SingleTaskGP(
            dataset.X,
            Y,
            likelihood=likelihood,
            covar_module=kernel,
            mean_module=mean,
            outcome_transform=None,
            input_transform=copy.deepcopy(fitted.input_transform),
        )
    model.outcome_transform = standardize  # The constructor would have fitted it anew.
    return model.eval()
