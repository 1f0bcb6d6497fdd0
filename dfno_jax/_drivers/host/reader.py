"""From what the user's function returns, or the user knows already, to evaluations."""

import math
import operator
from typing import Any

import jax
import numpy as np

from dfno_jax._boundary.defaults import check_size
from dfno_jax._boundary.layout import Layout, as_array
from dfno_jax._boundary.result import ResidualHistory
from dfno_jax._boundary.values import read_residuals
from dfno_jax._core.model import total_loss
from dfno_jax._core.state import Method, Problem
from dfno_jax._drivers.host.calls import Calls, Evaluation
from dfno_jax._drivers.host.precision import precision_of, read_value


class Reader:
    """The first residuals that it reads fix the shape of all others."""

    def __init__(self, problem: Problem, method: Method, count: int | None) -> None:
        """`count` is the number of residuals, if the user has given it."""
        self._problem, self._method, self.count = problem, method, count
        self.shape: Layout | None = None

    def read(self, point: np.ndarray, returned: Any) -> Evaluation:
        if not self._method.residuals:
            return Evaluation(point, *read_value(returned))
        if isinstance(returned, float) and not math.isfinite(returned):
            return Evaluation(point, math.nan)
        precision = precision_of(jax.tree.leaves(returned))
        shape, residuals = read_residuals(jax.device_get(returned), self.count, self.shape)
        check_size(residuals.size, self._method)
        self.shape, self.count, residuals = shape, residuals.size, residuals.astype(float)
        with np.errstate(all="ignore"):
            value = float(total_loss(residuals, self._problem.loss_scale, self._method.loss))
        return Evaluation(point, value, precision, residuals)

    def read_known(self, known: Any, layout: Layout) -> Calls:
        """`(points, values)`, each in a list or behind a leading axis, as in a history."""
        if known is None:
            return Calls(layout.size)
        if self._method.residuals and isinstance(known, ResidualHistory):
            known = known.x, known.residuals
        try:
            points, values = known[:2] if isinstance(known, ResidualHistory) else known
        except (TypeError, ValueError):
            raise ValueError("known must be a pair (points, values).") from None
        listed = isinstance(points, tuple) and layout.structure.num_nodes == 1
        points = [
            layout.flatten(point, "a point in known").astype(float)
            for point in (points if listed else _rows(points))
        ]
        if not self._method.residuals:
            values = as_array(values, "known's values", np.nan).astype(float).ravel()
        else:
            values = _rows(values)
        if self._method.residuals and any(
            isinstance(row, float) and math.isfinite(row) for row in values
        ):
            raise ValueError("For least squares, known must hold residuals, and not their sums.")
        if len(points) != len(values):
            raise ValueError(f"known has {len(points)} points but {len(values)} values.")
        calls = Calls(layout.size, map(self.read, points, values))
        self.shape = None  # a table's rows may be flat where the function's residuals are not
        return calls


def _rows(table: Any) -> list[Any]:
    if isinstance(table, list):
        return table
    table = jax.tree.map(np.atleast_1d, table)
    count = min(map(len, jax.tree.leaves(table)), default=0)
    return [jax.tree.map(operator.itemgetter(row), table) for row in range(count)]
