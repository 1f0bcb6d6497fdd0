"""The feasible set. No other part works out for itself where a point may lie.

This works on NumPy arrays as well as JAX's.
"""

from typing import Any

import numpy as np
from jax import Array

from dfno_jax._core.numerics import namespace, round_to_single
from dfno_jax._core.state import Problem


def admit(points: Array, problem: Problem) -> Array:
    """The nearest points inside the box that the objective can tell apart."""
    xp = namespace(points, problem)
    if points.dtype == np.float64:
        points = xp.where(problem.point_epsilon > 1e-10, round_to_single(points), points)
    lower, upper = (xp.broadcast_to(v, points.shape) for v in (problem.lower, problem.upper))
    return xp.minimum(xp.maximum(points, lower), upper)


def room(point: Array, problem: Problem) -> tuple[Array, Array]:
    """How far each variable can go down from this point, and up, if it moves alone."""
    return point - problem.lower, problem.upper - point


def along_variables(base: Array, moves: Array, problem: Problem) -> Array:
    """Row i is the base with variable i moved by moves[i], or as near to that as is feasible."""
    xp = namespace(base, moves, problem)
    moved = (base + moves).clip(problem.lower, problem.upper)
    return xp.where(xp.eye(base.size, dtype=bool), moved[None], base[None])


def toward_room(base: Array, moves: Array, problem: Problem) -> Array:
    """These moves of single variables, reversed where that gives a cramped one more room."""
    xp, (below, above) = namespace(base, moves, problem), room(base, problem)
    ahead, behind = xp.where(moves > 0, above, below), xp.where(moves > 0, below, above)
    return xp.where((abs(moves) <= ahead) | (ahead >= behind), moves, -moves)


def both_ways(base: Array, move: Array, problem: Problem) -> Array:
    """The part of a move that can be made both forward and backward."""
    xp = namespace(base, move, problem)
    return xp.where(abs(move) <= xp.minimum(*room(base, problem)), move, 0)


def differences(moves: Array, changes: Array, problem: Problem) -> Array:
    """The slopes, a row for each variable, from the changes at the points of `along_variables`."""
    lengths = moves.sum(axis=1)
    return changes / namespace(moves).where(lengths == 0, 1, lengths)[:, None]


def is_fixed(problem: Problem) -> Array:
    """Which variables have one feasible value."""
    return problem.lower >= problem.upper


def on_boundary(point: Array, problem: Problem) -> Array:
    """Which variables are held by a bound. Leading batch axes are kept."""
    return (point <= problem.lower) | (point >= problem.upper)


def is_feasible(point: Any, problem: Problem) -> Array:
    return ((problem.lower <= point) & (point <= problem.upper) & (abs(point) < np.inf)).all()
