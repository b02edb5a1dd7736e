"""The default model of a table of results."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.models import ModelListGP
from botorch.models.model import Model
from torch import Tensor

from botorch_stable._labels import Labels, column_labels, in_order, labels_of, matched
from botorch_stable._tensors import Levels, as_bounds, as_double, as_levels, as_log_dims, as_rows
from botorch_stable._warnings import warn
from botorch_stable.fitting.copies import pasted
from botorch_stable.fitting.inputs import Inputs, Tolerance
from botorch_stable.fitting.output import fit_output

_LIMITS = (
    ("rows", 50_000, "Keep those near the settings of interest, or average the repeats."),
    ("inputs", 200, "Leave out those that have no effect."),
    ("outputs", 50, "Leave out those that have no requirement."),
)


@torch.inference_mode(False)
def fit_model(
    X: Any,
    Y: Any,
    spec: Tolerance,
    *,
    bounds: Any = None,
    Yvar: Any = None,
    log_dims: Sequence[int] | None = None,
    discrete_dims: Levels | None = None,
    cat_dims: Levels | None = None,
    objective: int | Sequence[int] | None = 0,
    exact_inputs: bool = True,
) -> Model:
    """Fit the default model, the one that ``StableOptimizer`` and the Ax strategy use.

    It takes inputs and predicts outcomes in your own units, in float64. For each output, it finds
    out from the data whether there is a wide range, a jump, blunders or uneven noise, and allows
    for them. The same data give the same model, and rows that were pasted twice count once.

    Args:
        X: ``n x d`` points.
        Y: ``n x m`` outcomes, or ``n`` of one output. NaN marks a failure, which the model
            remembers. The rest of that row is still used.
        spec: The ``StabilitySpec`` that the model will be judged under.
        bounds: ``2 x d``, which set the scale of each input. By default, and where they are equal,
            the range of ``X``.
        Yvar: Known noise variances: in the shape of ``Y``, one for each output, or one for all.
        log_dims: Inputs to model by their logarithm.
        discrete_dims: As in ``suggest``, so that one set of keywords serves both. The model
            interpolates between the values.
        cat_dims: ``{input: values}`` for unordered categories, whose radius must be 0.
        objective: The columns to be optimised. One number for ``max_change`` is about the first.
            An output's requirements set how large a jump or a blunder must be to matter.
        exact_inputs: ``False`` if each evaluation was made at an unrecorded offset, within the
            spec's radius. The model is still of the true function.

    Returns:
        A BoTorch model, which for a smooth output is a ``SingleTaskGP``. For several outputs, a
        ``ModelListGP`` of them.

    Example:
        >>> X = torch.logspace(-4, 0, 17).unsqueeze(-1)
        >>> spec = StabilitySpec(max_change=0.1, radius=0.1, relative=True)
        >>> fitted = fit_model(X, -((X.log10() + 3) ** 2), spec, log_dims=[0])
        >>> round(float(recommend(fitted, spec).x), 4)
        0.001
    """
    if not isinstance(spec, Tolerance):
        raise TypeError(
            f"spec must be a StabilitySpec(max_change, radius), not {type(spec).__name__}."
        )
    labels = labels_of(bounds) or column_labels(X)
    names = column_labels(Y)
    spec, (Y, Yvar) = spec._in_order(labels), matched(X, Y, Yvar, None)
    X = as_double(in_order(X, labels, "X"), "X")
    X = as_rows(X, X.shape[-1] if X.ndim == 2 else 1, "X")
    if not len(X):
        raise ValueError("X is empty. There must be an observation to fit a model to.")
    Y = as_outcomes(Y, X)
    check_size(len(X), X.shape[-1], Y.shape[-1])
    Yvar = None if Yvar is None else as_variances(Yvar, Y)
    box = torch.stack([X.amin(0), X.amax(0)])
    if bounds is not None:
        given = as_bounds(bounds, X.shape[-1], X.device)
        box = given.where(given[1] > given[0], box)
    as_levels(discrete_dims, box, "discrete_dims")
    inputs = Inputs(
        box, as_log_dims(log_dims, box), as_levels(cat_dims, box, "cat_dims"), spec, exact_inputs
    )
    inputs.check(X)
    if empty := (~Y.isfinite()).all(0).nonzero().flatten().tolist():
        raise ValueError(f"Outputs {empty} have no finite value. Measure them, or leave them out.")
    objectives = [] if objective is None else np.atleast_1d(objective).tolist()
    if any(index not in range(Y.shape[-1]) for index in objectives):
        raise ValueError(
            f"The objective is output {objective!r}, but the outputs are numbered from 0 to "
            f"{Y.shape[-1] - 1}."
        )
    spec._check_outputs(Y.shape[-1])
    models: list[Any] = []
    copies = pasted(X, Y)
    for index, y in enumerate(Y.T):
        tolerance = _tolerance(y, spec, index, objectives)
        _check_reachable(y, spec._limits_of(index) or ())
        noise = None if Yvar is None else Yvar[:, index]
        models.append(fit_output(X, y, noise, inputs, tolerance, counted=~copies))
    model = models[0] if len(models) == 1 else ModelListGP(*models).eval()
    return with_labels(model, labels, names)


def check_size(rows: int = 0, inputs: int = 0, outputs: int = 0) -> None:
    """Refuse a table that would take too long, or too much memory."""
    for count, (noun, most, way_out) in zip((rows, inputs, outputs), _LIMITS, strict=True):
        if count > most:
            raise ValueError(f"There are {count:,} {noun}, but the limit is {most:,}. {way_out}")


def with_labels(model: Any, inputs: Labels, outputs: Labels) -> Model:
    """Name the inputs of a model from ``fit_model``, to match points by, and its outputs."""
    for index, part in enumerate(model.models if isinstance(model, ModelListGP) else [model]):
        part.input_labels = inputs
        if outputs is not None:
            part.output_label = outputs[index]
    return model


def _check_reachable(y: Tensor, limits: Sequence[float]) -> None:
    """Warn of a limit that the output rests on but never passes, such as an impurity of 0."""
    for end, extreme in zip(limits, y[y.isfinite()].aminmax(), strict=False):
        if extreme == end and (y == end).sum() > 2:
            warn(
                f"Several values of an output lie exactly on its limit of {end:g}, where no point "
                "can be confident. If it cannot go past that value, give None for that end."
            )


def _tolerance(y: Tensor, spec: Tolerance, index: int, objectives: list[int]) -> float:
    """Return the size of a change in one output that matters.

    That is its ``max_change``. For limits, it is half of what would carry a quarter of the distinct
    values across one. For anything else, it is a tenth of their spread.
    """
    values = y[y.isfinite()].unique()
    sizes, limits = [spec._change_of(index, next(iter(objectives), None))], spec._limits_of(index)
    if sizes[0] is None and (limits is None or index in objectives):
        sizes.append(0.1 * float(values.quantile(values.new_tensor([0.25, 0.75])).diff()))
    if limits is not None:
        distances = (values[:, None] - values.new_tensor(limits)).abs().amin(-1)
        sizes += [float(distances.quantile(0.25)) / 2, (limits[1] - limits[0]) / 4]
    return min((size for size in sizes if size and size < math.inf), default=1.0)


def as_outcomes(Y: Any, X: Tensor) -> Tensor:
    """Convert the outcomes at ``n x d`` points to ``n x m``, with NaN for infinity too."""
    values = as_double(Y, "Y", X.device)
    if values.ndim < 2 and (len(X) == 1 or values.numel() == len(X)):
        values = values.reshape(len(X), 1 if len(X) != 1 else -1)
    if values.ndim != 2 or len(values) != len(X) or not values.shape[-1]:
        raise ValueError(
            f"Y has shape {tuple(values.shape)}, but must hold one number for each of the "
            f"{len(X)} points, or a row of outputs for each."
        )
    return values.where(values.isfinite(), torch.nan)


def as_variances(Yvar: Any, Y: Tensor) -> Tensor:
    """Convert noise variances to the shape of ``n x m`` outcomes."""
    values, (n, m) = as_double(Yvar, "Yvar", Y.device), Y.shape
    if m == 1 and values.shape == (n,):
        values = values.unsqueeze(-1)
    if values.shape not in ((), (m,), (n, m)):
        raise ValueError(
            f"Yvar has shape {tuple(values.shape)}, but must hold one number for each of the "
            f"{n} x {m} outcomes, one for each output, or one for all."
        )
    values = values.expand(n, m)
    if not (values.isfinite() & (values >= 0))[Y.isfinite()].all():
        raise ValueError("Yvar must be finite and not negative.")
    return values
