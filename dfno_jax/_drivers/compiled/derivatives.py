"""Derivatives of a solution, from the conditions that hold at it rather than from the steps."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

Pair = tuple[Array, Array]
Objective = Callable[[Array, list[Array]], Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(
    objective: Objective, solution: Pair, box: Pair, parameters: list[Array]
) -> Pair:
    """The solution (x, value), unchanged, as a differentiable function of box and parameters."""
    return solution


@functools.partial(with_derivatives.defjvp, symbolic_zeros=True)
def _tangents(objective: Objective, primals: Any, tangents: Any) -> tuple[Pair, Pair]:
    x, value = with_derivatives(objective, *primals)
    _, (lower, upper), parameters = primals
    _, box_change, parameter_changes = tangents

    # A variable on a bound moves with it; a fixed one with the mean of the two.
    on_bound = [x == lower, x == upper]
    free, share = ~(on_bound[0] | on_bound[1]), jnp.where(lower == upper, 0.5, 1).astype(x.dtype)
    pushes = [
        jnp.where(held, share * change, 0)
        for held, change in zip(on_bound, box_change, strict=True)
        if not isinstance(change, SymbolicZero)
    ]
    carried = sum(pushes, jnp.zeros_like(x))

    def change_in(function: Objective) -> Array:
        """With the free variables held still. What does not vary is not differentiated."""
        inputs, changes = [x, *parameters], [carried if pushes else None, *parameter_changes]
        varying = [
            i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero | None)
        ]

        def of_varying(*values: Array) -> Array:
            point, *rest = (
                {**dict(enumerate(inputs)), **dict(zip(varying, values, strict=True))}
            ).values()
            return function(point, rest)

        return jax.jvp(of_varying, [inputs[i] for i in varying], [changes[i] for i in varying])[1]

    # The envelope theorem: f is stationary in the free variables, so their motion adds nothing.
    value_change = change_in(objective).astype(value.dtype)

    # The implicit function theorem: the free variables move so that their gradient stays zero.
    for differentiate in (jax.grad, jax.jacfwd):
        gradient = differentiate(objective)
        try:
            hessian, drift = jax.jacfwd(gradient)(x, parameters), change_in(gradient)
        except (TypeError, ValueError, NotImplementedError):  # this mode is not supported
            continue
        hessian = jnp.where(free[:, None] & free[None], hessian, jnp.eye(x.size, dtype=x.dtype))
        moved = jnp.linalg.solve(hessian.astype(x.dtype), jnp.where(free, drift, 0).astype(x.dtype))
        return (x, value), (carried - moved, value_change)

    # Raising would also deny the value's derivative to an objective that has what that needs.
    return (x, value), (jnp.full_like(x, jnp.nan) * value_change, value_change)
