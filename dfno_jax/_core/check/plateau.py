"""The stage PLATEAU, for variables that f has stopped depending on."""

import numpy as np
from jax import Array

from dfno_jax._core.check import errors, results
from dfno_jax._core.check.context import CheckContext
from dfno_jax._core.check.results import CheckResult
from dfno_jax._core.numerics import first_that_holds, full_like, namespace, select

# Shares of the way that a flat variable has come.
SHARES_OF_THE_WAY = (0.75, 0.5, 0.25, 0.08, 0.015, 0.002, 0.0)
FARTHEST_SIZES = 10  # beyond the point claimed


def moves(context: CheckContext) -> Array:
    """Along the way that the flat variables have come, and a little farther out.

    One that began on its plateau looks toward zero, since rates and widths level off as they grow.
    """
    xp, base, start = namespace(context.check), context.check.base.point, context.problem.start
    travelled = abs(base - start) > abs(start)
    origin = xp.where(travelled | (abs(base) < abs(start) / 2), start, 0)
    back = [(1 - share) * (origin - base) for share in SHARES_OF_THE_WAY]
    outward, scale = xp.where(base < 0, -1, xp.ones_like(base)), context.frame.scale
    beyond = [outward * scale, outward * (FARTHEST_SIZES * scale).clip(min=1)]
    return xp.where(context.check.flat[None], xp.stack([*back, *beyond]), 0)


def judge(context: CheckContext) -> CheckResult:
    """A variable that responds farther out is on no plateau. If it tied nearby, it is rounded."""
    xp, check, least = namespace(context.check), context.check, context.sure_change
    stalled = context.having(stalled_at=context.best.value)
    beyond = abs(context.rises[len(SHARES_OF_THE_WAY) : len(SHARES_OF_THE_WAY) + 2])
    responds = ((beyond > least) & (beyond < np.inf)).any()
    tied = check.flat & ((check.steepness == 0) | (context.differences is not None))
    is_rounded = responds & tied.any() & ~check.sought_errors & (not context.is_noisy)
    far_point = check.base.point + xp.where(tied, check.length * context.frame.scale, 0)
    return first_that_holds(
        [
            (is_rounded, errors.enter_table(context.having(sought_errors=is_rounded), far_point)),
            (context.reduction > least, results.request_restart(stalled, results.Action.RESIZE)),
        ],
        results.accept(_without_steps(context.having(flat=check.flat & (tied | ~responds)))),
    )


def _without_steps(context: CheckContext) -> CheckContext:
    """Where f rises on both sides, the flat variables are on one step of a staircase.

    The data do determine them, and the outputs' slopes within the step say nothing of how well.
    """
    if (differences := context.differences) is None:
        return context
    check, nearest = context.check, np.array([0, len(SHARES_OF_THE_WAY)])
    rises, (back, out) = context.rises[nearest], context.points[nearest] - check.base.point[None]
    is_step = ((rises > context.sure_change) & (rises < np.inf)).all()
    is_step &= check.flat.any() & ((back * out < 0) | ~check.flat).all()
    unknown = differences.kept._replace(error=full_like(differences.kept.error, np.inf))
    differences = differences._replace(kept=select(is_step, unknown, differences.kept))
    return context._replace(differences=differences).having(flat=check.flat & ~is_step)
