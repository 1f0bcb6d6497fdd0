"""The user's cost and nonlinear constraints, worked out for each call on the host."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from dfno_jax._boundary.cost import require_derivatives, trace_cost
from dfno_jax._boundary.hooks import Hooks
from dfno_jax._boundary.layout import Layout
from dfno_jax._boundary.nonlinear import Nonlinear, OfPoint, given_by, limits_for, read_levels
from dfno_jax._boundary.tracing import Program
from dfno_jax._boundary.values import Schema
from dfno_jax._core.state import Limits
from dfno_jax._drivers.host.calls import Precision
from dfno_jax._drivers.host.compiling.compiler import host_device, shielded
from dfno_jax._drivers.host.compiling.programs import MOST_KEPT
from dfno_jax._drivers.host.precision import precision_of


class HostCost:
    """A cost in float64, whatever JAX's setting is."""

    def __init__(self, cost: Callable[..., Any], schema: Schema, layout: Layout) -> None:
        self.schema = schema
        with shielded():
            self.program, self.data = trace_cost(cost, schema, layout, np.float64)
            self._placed = jax.device_put(self.data, host_device())
            shapes = jax.tree.map(lambda array: (array.shape, array.dtype), self.data)
            self._value = _compiled(self.program, (schema.size, layout.size), shapes)

    def __call__(self, outputs: np.ndarray, x: np.ndarray) -> float:
        with shielded():
            return float(self._value(self._placed, jax.device_put(outputs, host_device()), x))


@functools.lru_cache(MOST_KEPT)
def _compiled(program: Program, sizes: tuple[int, int], shapes: Any) -> Callable[..., Any]:
    data = tuple(np.zeros(*each) for each in shapes)
    require_derivatives(program, data, *map(np.zeros, sizes))
    return jax.jit(lambda *arguments: program(*arguments))


class HostLevels:
    """The nonlinear constraints. Their first levels fix the number of all others."""

    def __init__(self, hooks: Hooks, layout: Layout) -> None:
        self._hooks, self._layout = hooks, layout
        self.counts: list[int] | None = None
        self.limits: Limits | None = None

    @property
    def costly(self) -> list[tuple[Any, tuple[Any, ...]]]:
        """The functions of x alone, with their arguments. They run beside the objective."""
        return [each[:2] for each in self._hooks.constraints if isinstance(each, OfPoint)]

    def expect(self, counts: Sequence[int]) -> None:
        if self.counts is None:
            hooks, start = self._hooks, np.zeros(self._layout.size)
            self.limits = limits_for(hooks.constraints, counts, hooks.tolerance, start)
            self.counts = list(counts)
        elif list(counts) != self.counts:
            raise ValueError(
                f"The nonlinear constraints must keep their sizes, but changed from {self.counts} "
                f"to {list(counts)}. To mark a failure, return NaN in each entry."
            )

    def __call__(
        self, returned: Any, point: np.ndarray, paid: Sequence[Any] | None
    ) -> tuple[np.ndarray, Precision]:
        """`paid` is what the `costly` functions gave, if they have been called."""
        ready, given = iter(paid or ()), []
        for each in self._hooks.constraints:
            x = self._layout.unflatten(point.copy())
            if isinstance(each, Nonlinear):
                with jax.enable_x64(True):
                    given.append(given_by(each, returned, x))
            else:
                given.append(_call_costly(each, x) if paid is None else next(ready))
        parts = [read_levels(each).astype(float) for each in given]
        if self.counts is not None:  # one NaN may stand for all of a function's entries
            pairs = zip(parts, self.counts, strict=True)
            parts = [
                np.resize(part, count) if np.isnan(part).all() else part for part, count in pairs
            ]
        elif any(part.size == 1 and np.isnan(part[0]) for part in parts):
            raise Unsized
        self.expect([len(part) for part in parts])
        return np.concatenate(parts), precision_of(jax.tree.leaves(given))

    def split(self, levels: np.ndarray) -> list[np.ndarray] | None:
        """What the `costly` functions gave, from an earlier run's row; None if it is unclear."""
        if len(self.costly) == len(self._hooks.constraints) == 1:
            return [levels]
        if self.counts is None or len(levels) != sum(self.counts):
            return None
        parts = zip(
            np.split(levels, np.cumsum(self.counts)[:-1]), self._hooks.constraints, strict=True
        )
        return [part for part, each in parts if isinstance(each, OfPoint)]


def _call_costly(constraint: OfPoint, x: Any) -> Any:
    """It is a part of the evaluation, so `catch` may ask for its errors."""
    try:
        return given_by(constraint, None, x)
    except Exception as error:
        error.__dict__["dfno_costly"] = True
        raise


class Unsized(Exception):
    """A constraint has failed before its size was known."""
