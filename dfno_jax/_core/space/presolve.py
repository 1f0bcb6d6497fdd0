"""Before a run with linear constraints: a feasible start, and the equalities that they imply."""

from typing import cast

import numpy as np
from jax import Array

from dfno_jax._core.numerics import epsilon, loop_while, namespace, number
from dfno_jax._core.space.polytope import Slabs, eliminate, movers, project
from dfno_jax._core.space.rows import (
    LENIENT,
    ROUNDINGS,
    THIN,
    all_rows,
    meets_rows,
    nearest,
    slabs_at,
    terms,
    violations,
)
from dfno_jax._core.state import Problem, Rows


def unreduced(matrix: Array, lower: Array, upper: Array) -> Rows:
    xp, n = namespace(matrix, lower, upper), matrix.shape[1]
    unit = xp.eye(n, dtype=matrix.dtype)
    return Rows(matrix, lower, upper, xp.ones(n, bool), unit, xp.zeros(n, matrix.dtype))


def feasible_start(x0: Array, scale: Array, problem: Problem) -> tuple[Array, Array]:
    """The feasible point nearest x0, in units of `scale`; or else, rows in conflict."""
    xp, (matrix, lower, upper) = namespace(x0, scale, problem), all_rows(problem)
    columns = xp.diag(scale)
    slabs, lengths = slabs_at(x0, columns, problem)
    limits = xp.maximum(*(xp.where(xp.isfinite(side), abs(side), 0) for side in (lower, upper)))
    size = terms(x0, problem) + xp.minimum(limits, abs(violations(x0, problem)))
    violated = (violations(x0, problem) / lengths).max().clip(min=0)
    found = project(xp.zeros_like(x0), slabs, ROUNDINGS * epsilon(x0) * (size / lengths + violated))
    near, blur = x0 + columns @ found.point, ROUNDINGS * epsilon(x0) * violated * scale
    near = xp.where((abs(near) < blur) & (near != x0), 0, near)  # or it would pass for a size
    start = nearest(near, scale, problem._replace(start=near))

    empty = (matrix == 0).all(axis=1) & ((lower > 0) | (upper < 0))
    met = meets_rows(start, xp.minimum(abs(start - x0), scale), problem)
    unmet = xp.where(found.conflict.any(), found.conflict, violations(start, problem) > 0)
    return start, xp.where(empty.any(), empty, unmet & ~met)


def reduce_by_equalities(problem: Problem) -> Rows:
    """Make variables depend on the others, until what is left of the set has an interior.

    If the set vanishes when every row is moved in by a hair, the rows in conflict were equalities.
    """
    xp, (matrix, lower, upper), start = namespace(problem), all_rows(problem), problem.start
    levels = (matrix @ start).clip(lower, upper)

    def reduced(equal: Array) -> Rows:
        assert problem.rows is not None
        slabs, lengths = slabs_at(start, xp.diag(problem.scale), problem)
        tableau = eliminate(slabs.normals, number(equal, start))
        directions = xp.where(
            abs(tableau.directions) > LENIENT * epsilon(start), tableau.directions, 0
        )
        lift = problem.scale[:, None] * directions / problem.scale[None]
        offset = problem.scale * (movers(tableau, slabs.normals) @ (levels / lengths))
        return problem.rows._replace(
            independent=tableau.along, lift=xp.where(tableau.along[None], lift, 0), offset=offset
        )

    def tighten(carry: tuple[Rows, Array, Array]) -> tuple[Rows, Array, Array]:
        _, equal, _ = carry
        rows = reduced(equal)
        slabs, lengths = slabs_at(start, rows.lift * problem.scale[None], problem)
        hair = epsilon(start) ** THIN * (1 + terms(start, problem) / lengths)
        below, above = (
            xp.where(equal, -np.inf, slabs.below + hair),
            xp.where(equal, np.inf, slabs.above - hair),
        )
        crossed = below > above
        inner = Slabs(slabs.normals, below, above)
        conflict = project(xp.zeros_like(start), inner, hair / 100).conflict
        implied = xp.where(crossed.any(), crossed, conflict) & ~equal
        return rows, equal | implied, implied.any()

    first = cast(Rows, problem.rows), lower >= upper, xp.asarray(True)
    return loop_while(lambda carry: carry[2], tighten, first, xp)[0]
