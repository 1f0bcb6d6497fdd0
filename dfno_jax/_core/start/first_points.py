"""The first points."""

import numpy as np
from jax import Array

from dfno_jax._core.numerics import Count, namespace
from dfno_jax._core.state import Method, Problem


def first_rows(n: int, method: Method) -> int:
    """The most points that the first round can have."""
    return min(_wanted_first(n, method), 2 * n + 1)


def _wanted_first(free: Count, method: Method) -> Count:
    return free + 1 + -(free + 1) % method.batch_size if method.adaptive else 2 * free + 1


def first_points(problem: Problem, method: Method) -> tuple[Array, Array]:
    """The start and a step along each free variable, then second steps; and how many to use.

    The classic method takes every second step, and the adaptive one only those that fill a batch.
    """
    xp, start, count = namespace(problem), problem.start, problem.free_count
    stride = problem.radius_init * problem.scale
    above, below = problem.upper - start, start - problem.lower
    upward = (stride <= above) | (above >= below)
    first = xp.where(upward, stride, -stride)
    ahead, behind = xp.where(upward, above, below), xp.where(upward, below, above)
    second = xp.where(
        behind >= stride / 2, -first, xp.where(ahead >= 1.5 * stride, 2 * first, first / 2)
    )

    # Row r moves the free variable of rank r, and past the last of them starts again.
    rank = xp.where(problem.free, xp.cumsum(problem.free, dtype=np.int32), -2 * start.size)[None]
    height = max(first_rows(start.size, method), method.round_size)
    rows = xp.arange(height, dtype=np.int32)[:, None]
    moves = xp.where(rows == rank, first[None], xp.where(rows == rank + count, second[None], 0))
    moved = xp.clip(start[None] + moves, problem.lower[None], problem.upper[None])
    size = xp.minimum(xp.minimum(_wanted_first(count, method), 2 * count + 1), problem.capacity)
    return xp.where(moves != 0, moved, start[None]), size
