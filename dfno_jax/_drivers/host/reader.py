"""From what the user's function returns, or the user knows already, to evaluations."""

import contextlib
import math
from typing import Any

import jax
import numpy as np

from dfno_jax._boundary.cost import form_of
from dfno_jax._boundary.defaults import MAX_STORED, check_size
from dfno_jax._boundary.problem import Posed
from dfno_jax._boundary.values import Schema, is_failed, read_outputs, require_count
from dfno_jax._core.forms import Outputs
from dfno_jax._core.method import Method
from dfno_jax._core.numerics import as_core
from dfno_jax._core.state import Problem
from dfno_jax._drivers.host.calls import Calls, Evaluation
from dfno_jax._drivers.host.checkpoints.definition import Definition
from dfno_jax._drivers.host.checkpoints.trees import rebuild, sketch
from dfno_jax._drivers.host.hooks import HostCost, HostLevels, Unsized
from dfno_jax._drivers.host.known import known_rows
from dfno_jax._drivers.host.precision import precision_of, read_value


def padded(count: int) -> int:
    """Outputs are padded to a few widths, so that fits of many lengths share their programs."""
    bits = max(4, (count - 1).bit_length())
    if bits <= 10:
        return 2 ** (bits + bits % 2)
    grain = 2 ** (bits if bits <= 14 else bits - 4)
    return -(-count // grain) * grain


class Reader:
    """The first outputs that it reads fix the shape of all others.

    If it refuses a call whose objective gave something of use, the error holds that as `dfno_call`.
    """

    def __init__(self, posed: Posed, count: int | None) -> None:
        """`count` is the number of outputs, if the user has given it."""
        self._problem, self._method, self._layout, _, self._hooks = posed
        self.count, self.has_cost = count, posed.hooks.cost is not None
        self.has_outputs = bool(posed.method.form.width)
        self.schema: Schema | None = None
        self.masked: np.ndarray | None = None
        self.levels = HostLevels(posed.hooks, posed.layout) if posed.hooks.constraints else None
        self._cost: HostCost | None = None
        self._noun = "output" if self.has_cost else "residual"
        self._settled = False  # whether the schema and the mask are the function's own

    def posed(self, problem: Problem, method: Method) -> tuple[Problem, Method]:
        """With what the calls have shown so far. If nothing is new, they are the same objects."""
        if self.levels and self.levels.limits and problem.limits is not self.levels.limits:
            problem = problem._replace(limits=self.levels.limits)
        if not isinstance(form := method.form, Outputs):
            return problem, method
        count = self.count or 1
        observations = count - (0 if self.masked is None else int(self.masked.sum()))
        if problem.observations != observations:
            problem = problem._replace(observations=as_core(observations))
        if self._cost is not None:
            if problem.data is not self._cost.data:
                problem = problem._replace(data=self._cost.data)
            return problem, method._replace(form=form_of(count, self._cost.program))
        width = padded(count) if padded(count) * method.slots <= MAX_STORED else count
        return problem, method._replace(form=Outputs(width, form.cost))

    def read(self, point: np.ndarray, returned: Any, paid: Any = None) -> Evaluation:
        """`paid` is what the costly constraints gave, if they have been called."""
        if not self.has_outputs:
            return self._completed(Evaluation(point, *read_value(returned)), returned, paid)
        if is_failed(returned) or returned is np.ma.masked:
            return Evaluation(point, math.nan)
        precision = precision_of(jax.tree.leaves(returned))
        schema, outputs, masked = read_outputs(jax.tree.map(on_host, returned), self._noun)
        self._require_same(schema)
        outputs = outputs.astype(float)
        if not self.has_cost:
            outputs = self._without_masked(outputs, masked)
        self.schema, self.count, self._settled = schema, schema.size, self._settled or self.has_cost
        return self._completed(Evaluation(point, math.nan, precision, outputs), returned, paid)

    def reread(self, call: Evaluation) -> Evaluation:
        """A saved call, under the present cost; and with its levels, if it lacks them."""
        if call.outputs is None or np.isnan(call.outputs).all():
            return self._completed(call, call.value, None) if call.levels is None else call
        if self.schema is None and (self.has_cost or (self.levels and call.levels is None)):
            raise ValueError(
                "The outputs in this checkpoint lie in a container that a file cannot rebuild. "
                "It was left as it is."
            )
        returned = self.schema and self.schema.unflatten(call.outputs)
        return self._completed(call, returned, None)

    def _completed(self, call: Evaluation, returned: Any, paid: Any) -> Evaluation:
        try:
            if call.outputs is not None:
                call = call._replace(value=self._value(call.outputs, call.point))
            if self.levels and call.levels is None and math.isfinite(call.value):
                levels, precision = self.levels(returned, call.point, paid)
                call = call._replace(levels=levels, precision=max(call.precision, precision))
        except Unsized:
            return call
        except Exception as error:
            error.__dict__["dfno_call"] = call
            raise
        return call

    def _value(self, outputs: np.ndarray, point: np.ndarray) -> float:
        if self.has_cost and self.schema is not None:
            if self._cost is None or self._cost.schema != self.schema:
                self._cost = HostCost(self._hooks.cost, self.schema, self._layout)
            return self._cost(outputs, point)
        with np.errstate(all="ignore"):
            return float(
                self._method.form.read(as_core(point), as_core(outputs), self._problem).value
            )

    def _require_same(self, schema: Schema) -> None:
        if self._settled and schema != self.schema:
            raise ValueError(
                f"The {self._noun}s must keep their shape, but changed from {self.schema} "
                f"to {schema}. To mark a failed evaluation, return NaN."
            )
        require_count(schema, self.count, self._noun)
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
            definition = definition._replace(residual_tree=sketch(example, fields=True))
        if self.masked is not None:
            definition = definition._replace(masked=np.flatnonzero(self.masked))
        if self.levels is not None:
            definition = definition._replace(limit_counts=self.levels.counts)
        return definition._replace(options=definition.options | {"num_residuals": self.count})

    def recall(self, saved: Definition) -> None:
        """Undoes `describe`."""
        self.count = self.count or saved.options["num_residuals"]
        if self.levels is not None and saved.limit_counts is not None:
            self.levels.expect(saved.limit_counts)
        if saved.masked.size:
            self.masked = np.isin(np.arange(self.count or 0), saved.masked)
        if saved.residual_tree is not None:
            with contextlib.suppress(ValueError):  # a file cannot rebuild a custom container
                self.schema = read_outputs(rebuild(saved.residual_tree)).schema

    def read_known(self, known: Any) -> Calls:
        calls = Calls(self._layout.size)
        for point, returned, levels in known_rows(known, self._layout, self._method):
            paid = None if levels is None or self.levels is None else self.levels.split(levels)
            calls.extend([self.read(point, returned, paid)])
        self._settled = False  # a table's rows may be flat where the function's outputs are not
        return calls


def on_host(leaf: Any) -> Any:
    return jax.device_get(leaf) if isinstance(leaf, jax.Array) else leaf
