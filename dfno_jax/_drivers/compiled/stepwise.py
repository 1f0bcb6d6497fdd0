"""The solver as pure functions over an immutable pytree."""

import functools
import operator
import sys
from dataclasses import dataclass, field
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
from dfno_jax._boundary.values import read_outcome, read_residuals, read_values, rounding
from dfno_jax._core import control, start, transition
from dfno_jax._core.model import total_loss
from dfno_jax._core.state import Call, Method, Problem, Run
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
        return summarise(self._run, self._problem, self._method, self._layout)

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
    if "flax" in sys.modules:
        register_with_flax()
    return begin(pose_in_place(x0, lower, upper, options))


@functools.cache
def register_with_flax() -> None:
    """Let `flax.serialization` save a state, as the list of its leaves."""
    from flax import serialization

    def restore(like: State, saved: dict[str, Any]) -> State:
        leaves, structure = jax.tree.flatten(like)
        return jax.tree.unflatten(structure, serialization.from_state_dict(leaves, saved))

    serialization.register_serialization_state(
        State, lambda state: serialization.to_state_dict(jax.tree.leaves(state)), restore
    )


def parts(state: State) -> tuple[Run, Problem, Method, Layout]:
    """What a state holds, for the other drivers."""
    return state._run, state._problem, state._method, state._layout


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

    With `num_residuals`, the value is a vector of residuals.
    NaN or infinity marks a failed evaluation. A finished state is returned unchanged.
    """
    return _tell_asked(state, read_outcome(value, state._method.residuals)[None])


def ask_batch(state: State, size: int) -> tuple[PyTree, Array]:
    """The next `size` points on a leading axis, and a mask of those worth evaluating.

    The first round has n + 1 points (`classic`: 2n + 1), and one of the check about as many. The
    others have up to `batch_size`, or n / 8 in a serial run from 32 variables. The points that
    are masked out are safe to evaluate, and their values are ignored.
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
    if not state._method.residuals:
        return _tell_asked(state, read_values(values, len(values)))
    return _tell_asked(
        state, jax.vmap(lambda row: read_outcome(row, state._method.residuals))(_stacked(values))
    )


def _stacked(rows: Any) -> Any:
    """A list of rows as one pytree of arrays, each with a leading axis."""
    return jnp.stack([read_residuals(row)[1] for row in rows]) if isinstance(rows, list) else rows


def _tell_asked(state: State, values: Array) -> State:
    return _tell(state, None, values, rounding(values))


def tell_at(state: State, point: Array, value: ArrayLike) -> State:
    """`tell`, for a flat point that may differ from the one asked."""
    values = read_outcome(value, state._method.residuals)[None]
    return _tell(state, point[None], values, rounding(values))


@functools.partial(jax.jit, static_argnames="epsilon")
def _tell(state: State, points: Array | None, values: Array, epsilon: float) -> State:
    asked, wanted = transition.upcoming(state._run, state._problem, len(values))
    run, problem, method, layout = parts(state)
    points = asked if points is None else points
    run, problem = record(run, problem, method, points, values, wanted, epsilon)
    return State(problem, transition.plan(run, problem, method), method, layout)


def record(
    run: Run,
    problem: Problem,
    method: Method,
    points: Array,
    values: Array,
    wanted: Array,
    epsilon: float,
) -> tuple[Run, Problem]:
    """Take in the wanted evaluations, whose values or residuals are rounded to `epsilon`."""
    values = lax.stop_gradient(values).astype(points.dtype)

    def take(row: Array | int, run: Run) -> Run:
        call = Call(points[row], problem.sign * values[row], None)
        if method.residuals:
            call = Call(
                points[row], total_loss(values[row], problem.loss_scale, method.loss), values[row]
            )
        return transition.record(run, call, problem, method, wanted[row])

    run = take(0, run) if len(values) == 1 else lax.fori_loop(0, len(values), take, run)
    coarsest = jnp.maximum(problem.value_epsilon, jnp.where(wanted.any(), epsilon, 0))
    return run, problem._replace(value_epsilon=coarsest)
