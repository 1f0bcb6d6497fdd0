"""From what the user's function returns, or the user knows already, to evaluations."""

import contextlib
import math
import operator
from typing import Any

import jax
import numpy as np

from dfno_jax._boundary.defaults import MAX_STORED, check_size
from dfno_jax._boundary.labels import labels_of
from dfno_jax._boundary.layout import Layout, as_array
from dfno_jax._boundary.result import ResidualHistory
from dfno_jax._boundary.values import Schema, is_failed, read_outputs, require_count
from dfno_jax._core.forms import Outputs, Tangent
from dfno_jax._core.method import Method
from dfno_jax._core.state import Problem
from dfno_jax._drivers.host.calls import Calls, Evaluation
from dfno_jax._drivers.host.checkpoints.definition import Definition
from dfno_jax._drivers.host.checkpoints.trees import rebuild, sketch
from dfno_jax._drivers.host.precision import precision_of, read_value


def padded(count: int) -> int:
    """Outputs are padded to a few widths, so that fits of many lengths share their programs."""
    bits = max(4, (count - 1).bit_length())
    if bits <= 10:
        return 2 ** (bits + bits % 2)
    grain = 2 ** (bits if bits <= 14 else bits - 4)
    return -(-count // grain) * grain


class Reader:
    """The first outputs that it reads fix the shape of all others."""

    def __init__(self, problem: Problem, method: Method, count: int | None) -> None:
        """`count` is the number of outputs, if the user has given it."""
        self._problem, self._method, self.count = problem, method, count
        self.schema: Schema | None = None
        self.masked: np.ndarray | None = None
        self._settled = False  # whether those two are the function's own

    @property
    def observations(self) -> int:
        return (self.count or 1) - (0 if self.masked is None else int(self.masked.sum()))

    def posed(self, problem: Problem, method: Method) -> tuple[Problem, Method]:
        """With what the outputs have shown so far."""
        if not isinstance(form := method.form, Outputs):
            return problem, method
        count = self.count or 1
        width = padded(count) if padded(count) * method.slots <= MAX_STORED else count
        problem = problem._replace(observations=np.float64(self.observations))
        return problem, method._replace(form=Outputs(width, form.cost))

    def read(self, point: np.ndarray, returned: Any) -> Evaluation:
        if not isinstance(form := self._method.form, Outputs):
            return Evaluation(point, *read_value(returned))
        if is_failed(returned) or returned is np.ma.masked:
            return Evaluation(point, math.nan)
        precision = precision_of(jax.tree.leaves(returned))
        schema, outputs, masked = read_outputs(jax.tree.map(on_host, returned))
        self._require_same(schema)
        outputs = self._without_masked(outputs.astype(float), masked)
        self.schema, self.count = schema, schema.size
        with np.errstate(all="ignore"):
            value = float(form.cost.total(Tangent(outputs, point), self._problem))
        return Evaluation(point, value, precision, outputs)

    def _require_same(self, schema: Schema) -> None:
        if self._settled and schema != self.schema:
            raise ValueError(
                f"The residuals must keep their shape, but changed from {self.schema} to {schema}. "
                "To mark a failed evaluation, return NaN."
            )
        require_count(schema, self.count)
        check_size(schema.size, self._method)

    def _without_masked(self, outputs: np.ndarray, masked: np.ndarray | None) -> np.ndarray:
        """Those that are masked in the first call are left out. Any others mark a failure, as
        when a masked array has caught an invalid operation."""
        if masked is not None and masked.all():
            return outputs
        if not self._settled and self.masked is None:
            self.masked = masked
        self._settled = True
        if self.masked is None:
            return outputs
        if (unmasked := self.masked & (np.bool_(True) if masked is None else ~masked)).any():
            raise ValueError(
                f"Residual {unmasked.argmax()} was masked in the first call, and is not now. "
                "The mask says which data count, so it must stay the same."
            )
        return np.where(self.masked, 0, outputs)

    def remask(self, rows: np.ndarray) -> np.ndarray:
        if self.masked is None:
            return rows
        return np.ma.masked_array(rows, np.broadcast_to(self.masked, rows.shape))

    def describe(self, definition: Definition) -> Definition:
        """With what the outputs have shown so far, for a checkpoint."""
        if self.schema is not None:
            example = self.schema.unflatten(np.zeros(self.schema.size))
            definition = definition._replace(residual_tree=sketch(example))
        if self.masked is not None:
            definition = definition._replace(masked=np.flatnonzero(self.masked))
        return definition._replace(options=definition.options | {"num_residuals": self.count})

    def recall(self, saved: Definition) -> None:
        """Undoes `describe`."""
        self.count = self.count or saved.options["num_residuals"]
        if saved.masked.size:
            self.masked = np.isin(np.arange(self.count or 0), saved.masked)
        if saved.residual_tree is not None:
            with contextlib.suppress(ValueError):  # a file cannot rebuild a custom container
                self.schema = read_outputs(rebuild(saved.residual_tree)).schema

    def read_known(self, known: Any, layout: Layout) -> Calls:
        """`(points, values)`, each in a list or behind a leading axis, as in a history."""
        if known is None:
            return Calls(layout.size)
        many = isinstance(self._method.form, Outputs)
        if many and isinstance(known, ResidualHistory):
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
        values = (
            _rows(values)
            if many
            else as_array(values, "known's values", np.nan).astype(float).ravel()
        )
        if many and any(isinstance(row, float) and math.isfinite(row) for row in values):
            raise ValueError("For least squares, known must hold residuals, and not their sums.")
        if len(points) != len(values):
            raise ValueError(f"known has {len(points)} points but {len(values)} values.")
        calls = Calls(layout.size, map(self.read, points, values))
        self._settled = False  # a table's rows may be flat where the function's outputs are not
        return calls


def on_host(leaf: Any) -> Any:
    return jax.device_get(leaf) if isinstance(leaf, jax.Array) else leaf


def _rows(table: Any) -> list[Any]:
    if isinstance(table, list):
        return table
    if len(labels_of(table)) == 2:
        return [row for _, row in table.iterrows()]
    table = jax.tree.map(np.atleast_1d, table)
    count = min(map(len, jax.tree.leaves(table)), default=0)
    return [jax.tree.map(operator.itemgetter(row), table) for row in range(count)]
