"""The solver as pure functions over an immutable pytree."""

import functools
import operator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from dfno_jax._boundary.layout import Layout, PyTree, is_traced
from dfno_jax._boundary.options import read_options
from dfno_jax._boundary.problem import Posed, pose
from dfno_jax._boundary.result import Result, summarise
from dfno_jax._boundary.values import read_values, rounding
from dfno_jax._core import control, start, transition
from dfno_jax._core.numerics import select
from dfno_jax._core.state import Method, Problem, Run
from dfno_jax._core.status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class State:
    """A run in progress: an immutable pytree whose leaves keep their shapes. `init` makes one.

    Its leaves are private, and may change between releases.
    """

    _problem: Problem
    _run: Run
    _method: Method = field(metadata={"static": True})
    _layout: Layout = field(metadata={"static": True})

    @property
    def done(self) -> Array:
        """Whether the run has ended."""
        return control.status(self._run, self._problem) != int(Status.RUNNING)

    @property
    def result(self) -> Result:
        """The result so far."""
        return summarise(self._run, self._problem, self._layout)

    def __repr__(self) -> str:
        return f"State({self._layout.size} variables, {self._run.progress.evaluations} evaluations)"


def init(x0: PyTree, *, lower: PyTree = None, upper: PyTree = None, **options: Any) -> State:
    """The state before any evaluation, in the dtype of `x0`. For the options, see `Options`.

    >>> state = init(jnp.zeros(2), lower=0.0, upper=1.0)
    >>> while not state.done:
    ...     x = ask(state)
    ...     state = tell(state, jnp.sum((x - jnp.array([0.25, 2.0])) ** 2))
    >>> print(state.result.x.round(2))
    [0.25 1.  ]
    """
    return begin(pose_in_place(x0, lower, upper, options))


def pose_in_place(x0: PyTree, lower: PyTree, upper: PyTree, options: dict[str, Any]) -> Posed:
    """Pose the problem on the device, or the mesh, where the user has put the input."""
    posed = pose(x0, lower, upper, read_options(options))
    for leaf in jax.tree.leaves((x0, lower, upper)):
        if isinstance(leaf, Array) and not is_traced(leaf) and leaf.committed:
            home = leaf.sharding
            if isinstance(home, NamedSharding):
                home = NamedSharding(home.mesh, PartitionSpec())
            return posed._replace(problem=jax.device_put(posed.problem, home))
    return posed


def begin(posed: Posed) -> State:
    return _begin(posed.problem, posed.valid, posed.method, posed.layout)


@functools.partial(jax.jit, static_argnames=("method", "layout"))
def _begin(problem: Problem, valid: Array, method: Method, layout: Layout) -> State:
    # Under `vmap` an invalid member's start still reaches the objective, so it must be finite.
    problem = problem._replace(start=jnp.where(jnp.isfinite(problem.start), problem.start, 0))
    run = start.begin(problem, method)
    verdict = jnp.where(valid, run.progress.verdict, int(Status.INVALID_INPUT))
    return State(
        problem, run._replace(progress=run.progress._replace(verdict=verdict)), method, layout
    )


@jax.jit
def ask(state: State) -> PyTree:
    """The next point to evaluate, or the best one if the run has ended. Changes nothing."""
    points, _ = transition.upcoming(state._run, state._problem, 1)
    return state._layout.unflatten(points[0])


def tell(state: State, value: ArrayLike) -> State:
    """The state after the objective gave `value` at `ask(state)`.

    NaN or infinity marks a failed evaluation. A finished state is returned unchanged.
    """
    return _tell_asked(state, read_values(value)[None])


def ask_batch(state: State, size: int) -> tuple[PyTree, Array]:
    """The next `size` points on a leading axis, and a mask of those worth evaluating.

    The first round has n + 1 points (`classic`: 2n + 1), and later ones up to `batch_size`, or
    n / 8 in a serial run with 32 variables or more. The points that are masked out are safe to
    evaluate, and their values are ignored.
    """
    if operator.index(size) < 1:
        raise ValueError(f"size must be at least 1, not {size}.")
    return _ask_batch(state, size)


@functools.partial(jax.jit, static_argnames="size")
def _ask_batch(state: State, size: int) -> tuple[PyTree, Array]:
    points, wanted = transition.upcoming(state._run, state._problem, size)
    return state._layout.unflatten(points), wanted


def tell_batch(state: State, values: ArrayLike) -> State:
    """The state after the objective gave `values` at `ask_batch(state, len(values))`."""
    if not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0 or len(values) == 0:
        raise ValueError("values must hold one number for each point of the batch.")
    return _tell_asked(state, read_values(values, len(values)))


def _tell_asked(state: State, values: Array) -> State:
    return _tell(state, None, values, rounding(values))


def tell_at(state: State, point: Array, value: ArrayLike) -> State:
    """`tell`, for a flat point that may differ from the one asked."""
    values = read_values(value)[None]
    return _tell(state, point[None], values, rounding(values))


@functools.partial(jax.jit, static_argnames="epsilon")
def _tell(state: State, points: Array | None, values: Array, epsilon: float) -> State:
    asked, wanted = transition.upcoming(state._run, state._problem, len(values))
    state = record(state, asked if points is None else points, values, wanted, epsilon)
    return replace(state, _run=transition.plan(state._run, state._problem, state._method))


def record(state: State, points: Array, values: Array, wanted: Array, epsilon: float) -> State:
    """Take in the wanted evaluations, whose values are rounded to `epsilon`."""
    problem, method = state._problem, state._method
    costs = problem.sign * lax.stop_gradient(values).astype(points.dtype)

    def take(row: Array | int, run: Run) -> Run:
        recorded = transition.record(run, points[row], costs[row], problem, method)
        return select(wanted[row], recorded, run)

    run = take(0, state._run) if len(costs) == 1 else lax.fori_loop(0, len(costs), take, state._run)
    coarsest = jnp.maximum(problem.value_epsilon, jnp.where(wanted.any(), epsilon, 0))
    return replace(state, _run=run, _problem=problem._replace(value_epsilon=coarsest))
