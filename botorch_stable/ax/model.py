"""Build the default model of one metric, over columns that stay in the user's units."""

from __future__ import annotations

import copy
import dataclasses
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import torch
from ax.core.search_space import SearchSpaceDigest
from botorch import settings
from botorch.models import SingleTaskGP
from botorch.utils.datasets import SupervisedDataset
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood

from botorch_stable.ax.settings import Settings
from botorch_stable.data.columns import InputColumns
from botorch_stable.data.record import Record
from botorch_stable.fitting.model import fit_record
from botorch_stable.gp.default.model import RoughGP
from botorch_stable.tolerance.resolved import resolve


def fit_metric(
    tolerance: Settings,
    objective: Collection[str],
    counted: Collection[str],
    log_names: Mapping[str, float],
    dataset: SupervisedDataset,
    digest: SearchSpaceDigest,
) -> Any:
    """Fit the default model, taking the logarithm of the columns in ``log_names`` inside it."""
    X, Y, Yvar, metric = dataset.X, dataset.Y, dataset.Yvar, dataset.outcome_names[0]
    if metric not in counted:  # Nothing rests on a metric that is only tracked.
        Y = Y if Y.isfinite().any() else torch.zeros_like(Y)
    elif not Y.isfinite().all():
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
    names, bounds = digest.feature_names, X.new_tensor(digest.bounds).T
    for name, least in log_names.items():  # Ax has widened the bounds to hold any older trials.
        bounds[0, names.index(name)] = least
    columns = InputColumns(len(names), X.device, tuple(names))
    record = dataclasses.replace(Record.empty(columns).read(X, Y, Yvar), output_labels=(metric,))
    spec = tolerance.spec(names, metrics := [*dict.fromkeys([metric, *tolerance.metrics])])
    return fit_record(
        record,
        resolve(spec, columns, len(metrics), 0 if metric in objective else None),
        [0] if metric in objective else [],
        bounds=bounds,
        log_dims=[i for i, name in enumerate(names) if name in log_names],
        cat_dims={i: digest.discrete_choices[i] for i in digest.categorical_features},
        exact_inputs=tolerance.exact_inputs,
    )


def with_data(fitted: Any, dataset: SupervisedDataset) -> Any:
    """Return a model of other data, with the hyperparameters and output scale of ``fitted``."""
    if isinstance(fitted, RoughGP):
        known = dataset.Yvar is not None and dataset.Yvar.isfinite().all()
        noise = dataset.Yvar[:, 0] if known else None  # type: ignore[index]
        return RoughGP(fitted.fit.with_data(dataset.X, dataset.Y[:, 0], noise))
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
