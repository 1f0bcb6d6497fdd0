"""The run before any evaluation.

This works on NumPy arrays as well as JAX's, which spares the host drivers a compilation.
"""

import numpy as np

from dfno_jax._core.numerics import namespace
from dfno_jax._core.start.first_points import first_points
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
            searches=none,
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
