"""Drift by parameter name, as a log or as distributions, in a form that Ax can save."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch

from botorch_stable.data.cells import as_double
from botorch_stable.tolerance.marginals import Marginal, checked_correlation, checked_marginal
from botorch_stable.tolerance.spec import StabilitySpec
from botorch_stable.tolerance.validation import checked_offsets


class PlainOffsets(NamedTuple):
    """Offsets by parameter name, and the radii that follow from them.

    Attributes:
        offsets: Lists of recorded offsets, or ``{"name": ..., "parameters": {...}}`` for each.
        correlation: For distributions, a row for each name, each with an entry for each name.
        radius: As the spec states it.
    """

    offsets: dict[str, Any]
    correlation: dict[str, dict[str, float]] | None
    radius: dict[str, float]


def plain_offsets(offsets: Any, correlation: Any) -> PlainOffsets:
    """Check a user's ``offsets`` and ``correlation``, or those that were saved."""
    columns = {str(k): v for k, v in offsets.items()} if hasattr(offsets, "items") else {}
    if any(isinstance(each, Mapping) or hasattr(each, "rvs") for each in columns.values()):
        return _distributions(columns, correlation)
    check_uncorrelated(correlation)
    values = [as_double(column, "offsets") for column in columns.values()]
    if len({column.shape for column in values}) != 1 or values[0].ndim != 1:
        raise ValueError(
            "offsets must give equally long records by parameter name: a DataFrame, or a dict such "
            "as {'temperature': [0.3, -1.1, 0.8]}. Or give a frozen distribution for each name."
        )
    largest, _ = checked_offsets(torch.stack(values, -1))
    lists = {name: column.tolist() for name, column in zip(columns, values, strict=True)}
    return PlainOffsets(lists, None, dict(zip(columns, largest, strict=True)))


def check_uncorrelated(correlation: Any) -> None:
    """Refuse a correlation where there are no distributions for it to join."""
    if correlation is not None:
        raise ValueError("correlation joins distributions. Give those as offsets, or leave it out.")


def spec_of_offsets(
    max_change: Any, offsets: Mapping[str, Any], correlation: Any, names: Sequence[str], **rest: Any
) -> StabilitySpec:
    """Return the spec for inputs with these names, of which any that has no offsets is exact."""
    if not isinstance(first := next(iter(offsets.values())), Mapping):
        columns = [offsets.get(name, [0.0] * len(first)) for name in names]
        return StabilitySpec.from_offsets(max_change, [*zip(*columns, strict=True)], **rest)
    marginals = [_marginal(offsets.get(name)) for name in names]
    matrix = _matrix(correlation, [name for name in names if name in offsets])
    return StabilitySpec.from_distributions(max_change, marginals, correlation=matrix, **rest)


def _distributions(columns: dict[str, Any], correlation: Any) -> PlainOffsets:
    given = {name: checked_marginal(_marginal(each), name) for name, each in columns.items()}
    names, drifting = [*given], {name: each for name, each in given.items() if each}
    if isinstance(correlation, Mapping):
        correlation = _matrix(correlation, [*drifting])
    matrix, rows = checked_correlation(correlation, [*given.values()], tuple(names)), None
    if matrix is not None:
        rows = {a: {b: matrix[names.index(a)][names.index(b)] for b in drifting} for a in drifting}
    return PlainOffsets(
        {name: {"name": m.name, "parameters": dict(m.parameters)} for name, m in drifting.items()},
        rows,
        {name: marginal.extent() for name, marginal in drifting.items()},
    )


def _marginal(given: Any) -> Any:
    """Read a saved distribution, and leave anything else to be checked."""
    if isinstance(given, Mapping) and given.keys() == {"name", "parameters"}:
        return Marginal(given["name"], tuple(given["parameters"].items()))
    return given


def _matrix(rows: Any, names: Sequence[str]) -> list[list[float]] | None:
    try:
        return None if rows is None else [[rows[a][b] for b in names] for a in names]
    except (KeyError, TypeError):
        raise ValueError(
            f"correlation needs an entry for each pair of {list(names)}. Give a DataFrame, or a "
            "matrix in the order of offsets."
        ) from None
