"""Derivatives of a solution, from the conditions that hold at it rather than from the steps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from dfno_jax._core.numerics import divisor, norm, number
from dfno_jax._core.space import eliminate, held_sides, movers

Pair = tuple[Array, Array]
Limits = tuple[Array, ...]  # lower and upper; with linear constraints, all rows' and their matrix
Objective = Callable[[Array, list[Array]], Array]


class _Face(NamedTuple):
    """The constraints that hold a solution."""

    sides: Pair  # which are held at their lower limit, and at their upper
    directions: Array  # (n, n): as columns, those that keep to them; the others are zero
    movers: Array  # (n, rows): how x moves when one is pushed


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(
    objective: Objective, solution: Pair, limits: Limits, parameters: list[Array]
) -> Pair:
    """The solution (x, value), unchanged, as a differentiable function of the other two."""
    return solution


@functools.partial(with_derivatives.defjvp, symbolic_zeros=True)
def _tangents(objective: Objective, primals: Any, tangents: Any) -> tuple[Pair, Pair]:
    x, value = with_derivatives(objective, *primals)
    _, limits, parameters = primals
    _, limit_changes, parameter_changes = tangents
    face = _face_at(x, limits)
    carried = _carried(x, face, limits, limit_changes)

    def change_in(function: Objective) -> Array:
        """With no motion along the face. What does not vary is not differentiated."""
        inputs, changes = [x, *parameters], [carried, *parameter_changes]
        varying = [
            i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero | None)
        ]

        def of_varying(*values: Array) -> Array:
            point, *rest = (
                {**dict(enumerate(inputs)), **dict(zip(varying, values, strict=True))}
            ).values()
            return function(point, rest)

        return jax.jvp(of_varying, [inputs[i] for i in varying], [changes[i] for i in varying])[1]

    # The envelope theorem: f is stationary along the face, so motion there adds nothing.
    value_change = change_in(objective).astype(value.dtype)

    # The implicit function theorem: x moves along them so that the slope there stays zero.
    for differentiate in (jax.grad, jax.jacfwd):
        gradient = differentiate(objective)
        try:
            hessian, drift = jax.jacfwd(gradient)(x, parameters), change_in(gradient)
        except (TypeError, ValueError, NotImplementedError):  # this mode is not supported
            continue
        hessian, drift = hessian.astype(x.dtype), drift.astype(x.dtype)
        if len(limits) > 2 and not isinstance(limit_changes[2], SymbolicZero):
            # A row that turns takes its share of the gradient with it.
            drift -= gradient(x, parameters).astype(x.dtype) @ face.movers @ limit_changes[2]
        moved = _solve_on(face, hessian, drift)
        return (x, value), (-moved if carried is None else carried - moved, value_change)

    # Raising would also deny the value's derivative to an objective that has what that needs.
    return (x, value), (jnp.full_like(x, jnp.nan) * value_change, value_change)


def _face_at(x: Array, limits: Limits) -> _Face:
    lower, upper, *matrix = limits
    if not matrix:
        sides = x == lower, x == upper
        held = number(sides[0] | sides[1], x)
        return _Face(sides, jnp.diag(1 - held), jnp.diag(held))
    sides = held_sides(x, matrix[0], lower, upper)
    lengths = divisor(norm(matrix[0]))
    normals = matrix[0] / lengths[:, None]
    # Equalities come first, as they hold whichever way the others are pushed.
    tableau = eliminate(normals, number(sides[0] | sides[1], x) + 9 * number(lower == upper, x))
    directions = jnp.where(tableau.along[None], tableau.directions, 0)
    return _Face(sides, directions, movers(tableau) / lengths[None])


def _carried(x: Array, face: _Face, limits: Limits, changes: Any) -> Array | None:
    """How x moves with the constraints that hold it. An equality moves with its limits' mean."""
    share = jnp.where(face.sides[0] & face.sides[1], 0.5, 1).astype(x.dtype)
    pushes = [
        jnp.where(held, share * change, 0)
        for held, change in zip(face.sides, changes, strict=False)
        if not isinstance(change, SymbolicZero)
    ]
    if len(limits) > 2 and not isinstance(changes[2], SymbolicZero):
        pushes.append(-changes[2] @ x)
    return face.movers @ sum(pushes[1:], pushes[0]) if pushes else None


def _solve_on(face: _Face, hessian: Array, drift: Array) -> Array:
    """Newton's step within the face. What a held variable does, even NaN, does not enter."""
    directions = face.directions
    moving, unused = (directions != 0).any(axis=1), (directions == 0).all(axis=0)
    hessian = jnp.where(moving[:, None] & moving[None], hessian, 0)
    reduced = directions.T @ hessian @ directions + jnp.diag(number(unused, hessian))
    return directions @ jnp.linalg.solve(reduced, jnp.where(moving, drift, 0) @ directions)
