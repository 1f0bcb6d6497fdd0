"""The first points, and the run before any of them is evaluated.

This works on NumPy arrays as well as JAX's, which spares the host drivers a compilation.
"""

import numpy as np
from jax import Array

from dfno_jax._core.numerics import Count, namespace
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

FAILURES_PER_VARIABLE = 3  # enough to pin down a plane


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


def begin(problem: Problem, method: Method) -> Run:
    xp, start, radius = namespace(problem), problem.start, problem.radius_init
    n, m, dtype = start.size, method.slots, start.dtype
    zero, infinity, none = xp.zeros((), dtype), xp.full((), np.inf, dtype), xp.zeros((), np.int32)
    points, size = first_points(problem, method)
    nothing, unit = Best(start, infinity), xp.eye(n, dtype=dtype)
    return Run(
        archive=Archive(
            points=xp.tile(start, (m, 1)),
            values=xp.full(m, infinity),
            ages=xp.zeros(m, dtype),
            distances=xp.zeros(m, dtype),
            centre=none,
        ),
        failures=Failures(
            points=xp.full((FAILURES_PER_VARIABLE * n + 8, n), infinity),
            total=none,
            streak=none,
            rate=zero,
        ),
        region=Region(
            axes=unit, metric=unit, radius=radius, resolution=radius, finest=problem.radius_final
        ),
        model=Model(
            centre=start,
            radius=radius,
            value=infinity,
            gradient=xp.zeros_like(start),
            hessian=xp.zeros_like(unit),
            knee=infinity,
            ceiling=-infinity,
            noise=zero,
            noise_share=zero,
        ),
        round=Round(
            points=points,
            size=size,
            told=none,
            purpose=xp.asarray(int(Purpose.START), np.int32),
            length=radius,
            gain=zero,
            lowest=infinity,
            walled=xp.asarray(False),
        ),
        best=nothing,
        progress=Progress(
            evaluations=none,
            steps=none,
            probes=none,
            scouts=none,
            breakdowns=none,
            slow_steps=none,
            dwell=none,
            first_value=infinity,
            variation=zero,
            coarse_variation=infinity,
            verdict=none,
            limit=none,
        ),
        restarts=Restarts(none, none, none, none, infinity, nothing) if method.noisy else None,
    )
