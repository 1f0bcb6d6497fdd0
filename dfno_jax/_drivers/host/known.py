"""Points and evaluations that the user gives as a table, or as the history of another run."""

import math
import operator
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from dfno_jax._boundary.labels import labels_of
from dfno_jax._boundary.layout import Layout, as_array
from dfno_jax._boundary.result import FullHistory, ResidualHistory
from dfno_jax._core.method import Method


def known_rows(known: Any, layout: Layout, method: Method) -> Iterator[tuple[np.ndarray, Any, Any]]:
    """Each point, what the objective gave there, and any levels of nonlinear constraints."""
    if known is None:
        return iter(())
    many, levels = bool(method.form.width), getattr(known, "constraints", None)
    if isinstance(known, ResidualHistory | FullHistory):
        tables = getattr(known, "outputs", None), known.residuals
        known = known.x, next((table for table in tables if many and table is not None), known.fun)
    try:
        points, values = known
    except (TypeError, ValueError):
        raise ValueError("known must be a pair (points, values).") from None
    points = read_points(points, layout, "known")
    if many:
        values = _rows(values)
        if any(isinstance(row, float) and math.isfinite(row) for row in values):
            raise ValueError("known must hold residuals, or a cost's outputs, and not their sums.")
    else:
        values = as_array(values, "known's values", np.nan).astype(float).ravel()
    if len(points) != len(values):
        raise ValueError(f"known has {len(points)} points but {len(values)} values.")
    return zip(points, values, [None] * len(points) if levels is None else levels, strict=True)


def read_points(points: Any, layout: Layout, name: str) -> list[np.ndarray]:
    """In a list, or behind a leading axis."""
    listed = isinstance(points, tuple) and layout.structure.num_nodes == 1
    rows = points if listed else _rows(points)
    return [layout.flatten(point, f"a point in {name}").astype(float) for point in rows]


def _rows(table: Any) -> list[Any]:
    if isinstance(table, list):
        return table
    if len(labels_of(table)) == 2:
        return [row for _, row in table.iterrows()]
    table = jax.tree.map(np.atleast_1d, table)
    count = min(map(len, jax.tree.leaves(table)), default=0)
    return [jax.tree.map(operator.itemgetter(row), table) for row in range(count)]
