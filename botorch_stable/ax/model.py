"""Build the default model of one metric, over columns that stay in the user's units."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Collection
from typing import Any

import torch
from ax.core.search_space import SearchSpaceDigest
from botorch import settings
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputTransform
from botorch.utils.datasets import SupervisedDataset
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from botorch_stable.fitting.stationary import fit_default_model


class Features(InputTransform):
    """Map columns into the unit cube: linearly, by their logarithm, or one-hot for categories."""

    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def __init__(self, digest: SearchSpaceDigest, log_names: Collection[str]) -> None:
        super().__init__()
        self.bounds = [(float(low), float(high)) for low, high in digest.bounds]
        self.logs = [i for i, name in enumerate(digest.feature_names) if name in log_names]
        # Two categories are as far apart on a line, which keeps the transform affine.
        levels = {i: list(digest.discrete_choices[i]) for i in digest.categorical_features}
        self.categories = {i: values for i, values in levels.items() if len(values) > 2}

    @property
    def is_affine(self) -> bool:
        """Whether ``Normalize`` does the same."""
        return not self.logs and not self.categories

    def transform(self, X: Tensor) -> Tensor:
        """Map ``... x d`` points to their features."""
        return torch.cat([self._encode(i, x) for i, x in enumerate(X.split(1, -1))], -1)

    def _encode(self, index: int, x: Tensor) -> Tensor:
        if index in self.categories:
            levels = x.new_tensor(self.categories[index])
            return torch.eye(len(levels)).to(x)[(x - levels).abs().argmin(-1)]
        low, high = self.bounds[index]
        if index in self.logs:
            return (x / low).log() / x.new_tensor(high / low).log()
        return (x - low) / (high - low)


def fit_metric(
    log_names: Collection[str], dataset: SupervisedDataset, digest: SearchSpaceDigest
) -> SingleTaskGP:
    """Fit the default model, taking the logarithm of the columns in ``log_names`` inside it."""
    X, Y, Yvar, metric = dataset.X, dataset.Y, dataset.Yvar, dataset.outcome_names[0]
    if not Y.isfinite().all():
        raise ValueError(
            f"A trial has an infinite value of {metric!r}. Replace it by attach_data, with NaN if "
            "the value is unknown."
        )
    if Yvar is not None and not Yvar.isfinite().all():
        warnings.warn(
            f"Only some trials report a standard error for {metric!r}, so its noise is learnt "
            "from the data instead. Report one for every trial, or for none.",
            stacklevel=2,
        )
        Yvar = None
    features = Features(digest, log_names)
    with settings.validate_input_scaling(False):
        if features.is_affine:
            return fit_default_model(X, Y, Yvar, X.new_tensor(digest.bounds).T)
        seen = features(X)
        cube = torch.stack([torch.zeros_like(seen[0]), torch.ones_like(seen[0])])
        return with_data(fit_default_model(seen, Y, Yvar, cube), dataset, features)


def with_data(
    fitted: SingleTaskGP, dataset: SupervisedDataset, input_transform: InputTransform | None = None
) -> SingleTaskGP:
    """Return a model of other data, with the hyperparameters and output scale of ``fitted``."""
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
            input_transform=input_transform or copy.deepcopy(fitted.input_transform),
        )
    model.outcome_transform = standardize  # The constructor would have fitted it anew.
    return model.eval()
