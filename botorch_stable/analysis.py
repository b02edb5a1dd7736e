"""What a tolerance costs, and which input is to blame: the numbers behind the figures."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_stable._labels import in_order
from botorch_stable._tensors import as_double
from botorch_stable.gp.reader import read
from botorch_stable.optim.recommendation import recommend
from botorch_stable.stability.region import Region
from botorch_stable.stability.requirement import CONFIDENCE
from botorch_stable.stability.spec import StabilitySpec, check_spec
from botorch_stable.stability.verdict import Assessor

__all__ = ["change_shares", "price_of_stability"]

_FACTORS = (0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0)


@dataclass(frozen=True)
class Price:
    """The recommendation under each of ``k`` tolerances.

    Attributes:
        spec: The tolerance that was scaled.
        vary: Which of its numbers.
        factors: The ``k`` multiples of it.
        x: ``k x d`` best stable points, NaN where none reaches the confidence.
        value: Their ``k`` values, NaN likewise.
    """

    spec: StabilitySpec
    vary: str
    factors: Tensor
    x: Tensor
    value: Tensor


def price_of_stability(
    model: Model,
    spec: StabilitySpec,
    *,
    vary: Literal["max_change", "radius"] = "max_change",
    factors: Sequence[float] = _FACTORS,
    maximize: bool = True,
    **options: Any,
) -> Price:
    """Find the best attainable value as the tolerance is scaled.

    Args:
        model: A fitted model.
        spec: The tolerance to start from.
        vary: Which of its numbers to scale. All the radii are scaled together.
        factors: The multiples to try.
        maximize: Whether the output is maximised.
        **options: Other keywords of ``recommend``.

    Example:
        >>> price_of_stability(model, StabilitySpec(0.2, 0.05), factors=[1, 5]).value.round()
        tensor([1., 2.], dtype=torch.float64)
    """
    check_spec(spec)
    if vary not in ("max_change", "radius"):
        raise ValueError(f"vary must be 'max_change' or 'radius', but is {vary!r}.")
    output = read(model).output(0)
    spec = spec._in_order(output.labels)
    scales, base = as_double(factors, "factors"), as_double(getattr(spec, vary), vary)
    if scales.ndim != 1 or not len(scales) or not ((scales > 0) & scales.isfinite()).all():
        raise ValueError(f"factors must be a list of positive numbers, but is {factors!r}.")
    x = output.train_X.new_full((len(scales), output.dim), torch.nan, dtype=output.dtype)
    value = x[:, 0].clone()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No point is stable|A relative radius")
        for i in scales.argsort(descending=vary == "max_change").tolist():  # The loosest first.
            change: dict[str, Any] = {vary: scales[i] * base}
            scaled = dataclasses.replace(spec, **change)
            best = recommend(model, scaled, maximize=maximize, **options)
            if best.confident:
                x[i], value[i] = best.x, best.value
            elif options.get("confidence", CONFIDENCE) is not None:
                break  # Nothing meets a tighter tolerance either.
    return Price(spec, vary, scales, x, value)


def change_shares(
    model: Model, spec: StabilitySpec, x: Tensor, *, output_index: int | None = None
) -> Tensor:
    """Return the ``d`` shares of ``max_change`` that each input uses up at ``x``, drifting alone.

    Each is the model's median worst change. The largest names the input to control more tightly.
    They need not sum to the change when all drift together.

    Example:
        >>> bool(change_shares(model, StabilitySpec(0.2, 0.05), torch.tensor([0.25])) > 1)
        True
    """
    check_spec(spec)
    output = read(model).output(output_index)
    spec, x = spec._in_order(output.labels), in_order(x, output.labels, "x")
    X = output.rows(as_double(x, "x").reshape(1, -1), "x")
    region, shares = Region.of(spec, output), X.new_zeros(output.dim)
    for index, axis in zip(region.free, region.embedding, strict=True):
        alone = dataclasses.replace(spec, radius=axis * X.new_tensor(spec.radius))
        shares[index] = Assessor(model, alone, output_index).believed_change(X[0]) / spec.max_change
    return shares.to(output.dtype)
