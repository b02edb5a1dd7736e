"""Which columns of a run's outcomes the objective, the spec and the constraints read."""

from __future__ import annotations

from numbers import Integral

from torch import Tensor

from botorch_stable.acquisition.constraints import Constraints, parse_constraints
from botorch_stable.stability.spec import StabilitySpec


def check_outputs(
    spec: StabilitySpec,
    objective: int,
    constraints: Constraints | None,
    Y: Tensor | None = None,
    Yvar: Tensor | None = None,
) -> None:
    """Refuse an index that names no output, or no column of the ``n x m`` outcomes so far."""
    limits, functions = parse_constraints(constraints or {})
    hint = "Give a column of Y for each output."
    if Yvar is not None:
        hint += " A tuple of two from f is read as outcomes and their noise variances."
    for role, index in [("objective", objective), *(("constraint", i) for i in limits)]:
        if not isinstance(index, Integral) or int(index) < 0:
            raise ValueError(f"The {role} is on output {index!r}, but outputs count from 0 up.")
        if Y is not None and index >= Y.shape[-1]:
            raise ValueError(
                f"The {role} is on output {index}, but the outputs are numbered from 0 to "
                f"{Y.shape[-1] - 1}. {hint}"
            )
    if Y is not None:
        spec._check_outputs(Y.shape[-1])
    for function in functions if Y is not None else ():
        try:
            function(Y[None, :1])  # type: ignore[index]
        except IndexError as error:
            raise ValueError(
                f"A constraint reads an output that Y lacks: {error}. {hint}"
            ) from error
