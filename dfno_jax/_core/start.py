"""The first points, and the run before any of them is evaluated."""

import jax.numpy as jnp
from jax import Array

from dfno_jax._core.frame import admit
from dfno_jax._core.state import (
    Archive,
    Best,
    Failures,
    Method,
    Model,
    Problem,
    Progress,
    Purpose,
    Region,
    Restarts,
    Round,
    Run,
)


def first_rows(n: int, method: Method) -> int:
    """The most points that the first round can have."""
    if not method.adaptive:
        return 2 * n + 1
    return min(n + 1 + -(n + 1) % method.batch_size, 2 * n + 1)


def first_points(problem: Problem, method: Method) -> tuple[Array, Array]:
    """The start and a step along each free variable, then second steps; and how many to use.

    The classic method takes every second step, and the adaptive one only those that fill a batch.
    """
    start, lower, upper, free = problem.start, problem.lower, problem.upper, problem.free
    stride = problem.radius_init * problem.scale
    first = jnp.where((start + stride <= upper) | (upper - start >= start - lower), stride, -stride)
    room_behind = jnp.where(first > 0, start - lower, upper - start)
    room_ahead = jnp.where(first > 0, upper - start, start - lower)
    second = first * jnp.where(
        room_behind >= stride / 2, -1, jnp.where(room_ahead >= 1.5 * stride, 2, 0.5)
    )

    # Row r moves the free variable of rank r - 1, and past the last of them starts again.
    count = free.sum(dtype=jnp.int32)
    rank = jnp.where(free, jnp.cumsum(free, dtype=jnp.int32), -2 * start.size)[None]
    rows = jnp.arange(first_rows(start.size, method), dtype=jnp.int32)[:, None]
    moves = jnp.where(rows == rank, first[None], jnp.where(rows == rank + count, second[None], 0))
    points = jnp.where(moves != 0, admit(start[None] + moves, problem), start[None])

    size = count + 1 + -(count + 1) % method.batch_size if method.adaptive else 2 * count + 1
    return points, jnp.minimum(jnp.minimum(size, 2 * count + 1), problem.capacity)


def begin(problem: Problem, method: Method) -> Run:
    start, radius = problem.start, problem.radius_init
    n, m, dtype = start.size, method.slots, start.dtype
    zero, infinity, none = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype), jnp.int32(0)
    points, size = first_points(problem, method)
    points = jnp.pad(points, ((0, max(method.batch_size - len(points), 0)), (0, 0)), mode="edge")
    nothing = Best(start, infinity)
    return Run(
        archive=Archive(jnp.tile(start, (m, 1)), jnp.full(m, infinity), jnp.zeros(m, dtype), none),
        failures=Failures(jnp.full((3 * n + 8, n), infinity), none, none, zero),
        region=Region(jnp.eye(n, dtype=dtype), jnp.eye(n, dtype=dtype), radius, radius),
        model=Model(
            start,
            radius,
            infinity,
            jnp.zeros_like(start),
            jnp.zeros((n, n), dtype),
            -infinity,
            zero,
            zero,
            jnp.bool_(False),
        ),
        round=Round(
            points, size, none, jnp.int32(Purpose.START), radius, zero, infinity, jnp.bool_(False)
        ),
        best=nothing,
        progress=Progress(*[none] * 7, infinity, zero, infinity, none, none),
        restarts=Restarts(none, none, none, none, infinity, nothing) if method.noisy else None,
    )
