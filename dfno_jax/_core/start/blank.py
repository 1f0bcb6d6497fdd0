"""The run before any evaluation.

This works on NumPy arrays as well as JAX's, which spares the host drivers a compilation.
"""

import numpy as np

from dfno_jax._core.check import challenge_rows, check_rows
from dfno_jax._core.numerics import namespace
from dfno_jax._core.start.first_points import first_points
from dfno_jax._core.start.sizing import begin_sizing
from dfno_jax._core.state import (
    Archive,
    Average,
    Best,
    Calibration,
    Check,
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
    n, m, r, dtype = start.size, method.slots, method.residuals, start.dtype
    zero, infinity, none = xp.zeros((), dtype), xp.full((), np.inf, dtype), xp.zeros((), np.int32)
    points, size = first_points(start, problem.scale, problem, method)
    rows = max(len(points), method.round_size, check_rows(n))
    no = xp.asarray(False)
    nothing, unit = Best(start, infinity), xp.eye(n, dtype=dtype)
    return Run(
        archive=Archive(
            points=xp.tile(start, (m, 1)),
            values=xp.full(m, infinity),
            ages=xp.zeros(m, dtype),
            distances=xp.zeros(m, dtype),
            centre=none,
            residuals=xp.zeros((m, r), dtype) if r else None,
        ),
        failures=Failures(
            points=xp.full((FAILURES_PER_VARIABLE * n + 8, n), infinity),
            total=none,
            streak=none,
            rate=zero,
            penalty=infinity,
            finite=no,
        ),
        region=Region(
            scale=problem.scale,
            axes=unit,
            metric=unit,
            radius=radius,
            resolution=radius,
            finest=problem.radius_final,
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
            points=xp.concatenate([points, xp.tile(start, (rows - len(points), 1))]),
            values=xp.full(rows, infinity),
            size=size,
            told=none,
            purpose=xp.asarray(int(Purpose.START), np.int32),
            length=radius,
            offset=xp.zeros_like(start),
            gain=zero,
            lowest=infinity,
            walled=no,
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
            verdict=none,
            reason=none,
        ),
        sizing=begin_sizing(nothing, problem.scale, problem),
        check=Check(
            claim=none,
            base=nothing,
            length=zero,
            reach=zero,
            tested=xp.zeros(challenge_rows(n), bool),
            tries=none,
            blocked=none,
            shortened=no,
            change=zero,
            flat=xp.zeros(n, bool),
            refuted=no,
            passed=no,
            stalled_at=infinity,
        ),
        calibration=Calibration(
            xp.full(r, np.nan, dtype),
            xp.full((r, n), np.nan, dtype),
            infinity,
            None if problem.rows is None else problem.rows.lift,
        )
        if r
        else None,
        restarts=Restarts(none, none, none, none, infinity, nothing, zero, infinity)
        if method.noisy
        else None,
        average=Average(start, zero, nothing, none, zero, zero, zero, zero)
        if method.noisy
        else None,
    )
