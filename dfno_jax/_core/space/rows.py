"""The feasible set when there are linear constraints. `feasible.py` is its face.

The bounds count as n more rows, ahead of the user's.
"""

import numpy as np
from jax import Array

from dfno_jax._core.numerics import divisor, epsilon, loop_while, namespace, norm
from dfno_jax._core.space.polytope import Slabs, eliminate, project
from dfno_jax._core.state import Problem

ROUNDINGS = 16.0  # of a row's terms: so much violation is no violation
LENIENT = 64.0  # times that, in judging a point rather than making one
THIN = 0.62  # a slab within epsilon to this power of its terms is a plane


def all_rows(problem: Problem) -> tuple[Array, Array, Array]:
    """The matrix, and the lower and upper limits."""
    assert problem.rows is not None
    xp, rows = namespace(problem), problem.rows
    unit = xp.eye(len(problem.lower), dtype=problem.lower.dtype)
    return (
        xp.concatenate([unit, rows.matrix]),
        xp.concatenate([problem.lower, rows.lower]),
        xp.concatenate([problem.upper, rows.upper]),
    )


def slabs_at(base: Array, columns: Array, problem: Problem) -> tuple[Slabs, Array]:
    """The constraints on u, for the points base + columns @ u; and the rows' lengths in u.

    A row that no such move changes is switched off.
    """
    xp, (matrix, lower, upper) = namespace(base, columns, problem), all_rows(problem)
    rates = matrix @ columns
    rates = xp.where(abs(rates) > LENIENT * epsilon(base) * (abs(matrix) @ abs(columns)), rates, 0)
    largest = abs(rates).max(axis=1)
    lengths = divisor(largest * norm(rates / divisor(largest)[:, None]))
    below = xp.where(largest > 0, (lower - matrix @ base) / lengths, -np.inf)
    above = xp.where(largest > 0, (upper - matrix @ base) / lengths, np.inf)
    return Slabs(rates / lengths[:, None], below, above), lengths


def terms(point: Array, problem: Problem) -> Array:
    """The size of each row's terms, with those that dependent variables are made of."""
    assert problem.rows is not None
    parts = abs(point) + abs(problem.rows.offset) + abs(problem.rows.lift) @ abs(point)
    return abs(all_rows(problem)[0]) @ parts / 2


def violations(point: Array, problem: Problem) -> Array:
    matrix, lower, upper = all_rows(problem)
    return namespace(point, problem).maximum(lower - matrix @ point, matrix @ point - upper)


def meets_rows(point: Array, spread: Array, problem: Problem) -> Array:
    """Whether all rows hold to the rounding of the point, and of a move as large as `spread`."""
    allowed = LENIENT * ROUNDINGS * epsilon(point) * terms(abs(point) + spread, problem)
    return (violations(point, problem) <= allowed).all()


def nearest(target: Array, scale: Array, problem: Problem) -> Array:
    """The feasible point whose independent variables are nearest, in units of `scale`."""
    assert problem.rows is not None
    xp, rows, n = namespace(target, scale, problem), problem.rows, len(target)
    columns, rounding = rows.lift * scale[None], ROUNDINGS * epsilon(target)

    # A second pass mends the rounding of a long first one.
    def one_pass(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, spread, passes = carry
        slabs, lengths = slabs_at(point, columns, problem)
        tolerance = rounding * terms(abs(point) + spread, problem) / lengths
        move = columns @ project(xp.zeros_like(point), slabs, tolerance).point
        spread = xp.minimum(abs(move), xp.maximum(scale, abs(point + move)))
        return rows.offset + rows.lift @ (point + move), spread, passes + 1

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[2] == 0) | ((carry[2] == 1) & (carry[1] > 0).any())

    lifted, none = rows.offset + rows.lift @ target, xp.zeros((), np.int32)
    point, _, _ = loop_while(goes_on, one_pass, (lifted, xp.zeros_like(lifted), none), xp)
    spread = xp.minimum(abs(point - lifted), scale)
    near = rounding * terms(abs(point) + spread, problem)[:n]
    point = xp.where(point - problem.lower <= near, problem.lower, point)
    point = xp.where(problem.upper - point <= near, problem.upper, point)
    # The promise holds even if the projection has broken down.
    return xp.where(meets_rows(point, spread, problem), point, problem.start)


def edges(base: Array, reach: Array, problem: Problem) -> tuple[Array, Array]:
    """A move for each free variable, as columns, about as long as `reach`; and which of them
    keep clear of the rows within reach. Each of the others leaves one row and follows the rest."""
    assert problem.rows is not None
    xp, columns = namespace(base, reach, problem), problem.rows.lift * reach[None]
    slabs, _ = slabs_at(base, columns, problem)
    slack = xp.minimum(-slabs.below, slabs.above).clip(min=0)
    within = slack < abs(slabs.normals).sum(axis=1)
    tableau = eliminate(slabs.normals, xp.where(within, 1 / (1 + 30 * slack), 0))
    directions = tableau.directions / abs(tableau.directions).max(axis=0)[None]
    return columns @ directions, tableau.along


def room_along(base: Array, moves: Array, problem: Problem) -> tuple[Array, Array]:
    """How many times each column can be taken from the base, backward and forward."""
    xp, (slabs, _) = namespace(base, moves, problem), slabs_at(base, moves, problem)
    rates = slabs.normals
    felt = abs(rates) > epsilon(base) ** 0.5
    down, up = (
        side.clip(min=0)[:, None] / divisor(abs(rates)) for side in (-slabs.below, slabs.above)
    )
    backward, forward = xp.where(rates > 0, down, up), xp.where(rates > 0, up, down)
    return xp.where(felt, backward, np.inf).min(axis=0), xp.where(felt, forward, np.inf).min(axis=0)


def held_sides(point: Array, matrix: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Which rows hold the point at their lower limit, and at their upper. Batch axes are kept."""
    parts = matrix * point[..., None, :]
    levels, hair = parts.sum(axis=-1), epsilon(point) ** THIN * abs(parts).sum(axis=-1)
    equal = lower == upper
    return equal | (levels - lower <= hair), equal | (upper - levels <= hair)
