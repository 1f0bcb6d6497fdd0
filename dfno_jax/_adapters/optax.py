"""The solver as an optax transformation."""

import importlib.util
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dfno_jax._boundary.layout import PyTree
from dfno_jax._boundary.logarithms import inward, users_box
from dfno_jax._boundary.options import read_options
from dfno_jax._core.numerics import select
from dfno_jax._core.space import is_feasible
from dfno_jax._drivers.compiled.stepwise import State, ask, init, parts, register_with_flax, tell_at

if TYPE_CHECKING:
    import optax


def as_optax(
    *, lower: PyTree = None, upper: PyTree = None, **options: Any
) -> "optax.GradientTransformationExtraArgs":
    """A transformation that needs the loss's value and no gradient.

    `update(None, state, params, value=loss(params))` gives the updates that lead to the next
    point, and once `state.done`, to the best one. The state is a `State`, with its `result`.

    >>> import optax
    >>> solver, params = as_optax(upper=1.0), {"w": jnp.zeros(2)}
    >>> state = solver.init(params)
    >>> while not state.done:
    ...     loss = jnp.sum((params["w"] - jnp.array([0.25, 2.0])) ** 2)
    ...     updates, state = solver.update(None, state, params, value=loss)
    ...     params = optax.apply_updates(params, updates)
    >>> print(params["w"].round(2))
    [0.25 1.  ]
    """
    import optax

    read_options(options)
    if importlib.util.find_spec("flax"):
        register_with_flax()

    def start(params: PyTree) -> State:
        arrays = jax.tree.map(jnp.asarray, params)  # so that a list of numbers stays a tree
        dtypes = {leaf.dtype.name for leaf in jax.tree.leaves(arrays)}
        if dtypes not in ({"float32"}, {"float64"}):
            raise TypeError(f"params must be all float32 or all float64, not {sorted(dtypes)}.")
        strong = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), arrays)
        return init(strong, lower=lower, upper=upper, **options)

    def update(
        updates: PyTree,
        state: State,
        params: PyTree = None,
        *,
        value: ArrayLike | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, State]:
        if params is None or value is None:
            raise ValueError(
                "update needs the point and its loss: update(None, state, params, value=loss)."
            )
        return _update(state, params, value)

    return optax.GradientTransformationExtraArgs(start, update)


@jax.jit
def _update(state: State, params: PyTree, value: ArrayLike) -> tuple[PyTree, State]:
    _, problem, _, layout = parts(state)
    # By leaves, since Flax wraps the parameters for `init` and unwraps them for `update`.
    leaves, structure = jax.tree.flatten(params)
    if tuple(map(jnp.shape, leaves)) != layout.shapes:
        raise ValueError(
            f"params has the shapes {jax.tree.map(jnp.shape, params)}, unlike those given to init."
        )
    point = jnp.concatenate([jnp.ravel(leaf) for leaf in leaves]).astype(problem.start.dtype)
    # A value from outside the feasible set is of no use. The update then leads back in.
    state = select(
        is_feasible(inward(point, problem), problem), tell_at(state, point, value), state
    )
    move = _move_within(point, layout.flatten(ask(state), "params"), *users_box(problem))
    return jax.tree.unflatten(structure, layout.split(move)), state


def _move_within(point: Array, target: Array, lower: Array, upper: Array) -> Array:
    """target - point, nudged until adding it to the point does not round out of the box."""
    move = target - point
    for _ in range(2):  # the error is under one rounding of the move
        landing = point + move
        toward = jnp.where(landing > upper, -jnp.inf, jnp.where(landing < lower, jnp.inf, move))
        move = jnp.nextafter(move, toward)
    return move
