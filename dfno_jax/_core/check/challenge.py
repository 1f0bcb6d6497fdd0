"""Opening a round of the check."""

import numpy as np
from jax import Array

from dfno_jax._core.check.points import (
    LINE,
    RUNG,
    VALLEY,
    challenge_points,
    difference_length,
    first_length,
)
from dfno_jax._core.check.sequels import end
from dfno_jax._core.numerics import code, first_that_holds, namespace, select, to_top
from dfno_jax._core.state import Method, Problem, Purpose, Run, is_near_check, open_round
from dfno_jax._core.status import Status


def is_claimed(run: Run) -> Array:
    return (run.round.purpose == int(Purpose.CLAIM)) | (run.round.purpose == int(Purpose.RETRY))


def challenge(run: Run, problem: Problem, method: Method) -> Run:
    """Queue the points that test a claim, unless the outcome is known already."""
    xp, check, fresh = namespace(run), run.check, run.round.purpose == int(Purpose.CLAIM)
    # Residuals need only each variable and one point of the line, unless those raise a doubt.
    brief = (
        fresh & (check.claim == int(Status.CONVERGED)) & (method.residuals > 0) & (not method.noisy)
    )
    testing = select(fresh, _begin(run, brief, problem, method), run)
    points, wanted = challenge_points(testing, problem)
    rows = np.arange(len(wanted))
    wanted &= ~brief | (rows == 0) | (rows >= len(LINE) + len(VALLEY))
    testing = testing._replace(check=testing.check._replace(tested=wanted))
    purpose = code([(xp.asarray(brief), Purpose.DIFFERENCES)], Purpose.CHECK)

    # If f has never changed, the search for a slope has been made already.
    constant = (run.model.ceiling == -np.inf) & (run.progress.searches > 0)
    constant &= run.failures.total == 0
    return first_that_holds(
        [
            (
                fresh & constant,
                end(run._replace(check=check._replace(flat=problem.free)), check.claim),
            ),
            (fresh & check.passed & is_near_check(run), end(run, check.claim)),
        ],
        open_round(testing, *to_top(points, wanted), purpose),
    )


def _begin(run: Run, brief: Array, problem: Problem, method: Method) -> Run:
    xp, none, length = namespace(run), 0 * run.check.tries, first_length(run, problem, method)
    check = run.check._replace(
        base=run.best,
        length=xp.where(brief, difference_length(problem), length),
        reach=length if method.residuals else length / RUNG,
        tries=none,
        blocked=none,
        shortened=xp.asarray(False),
        flat=xp.zeros_like(run.check.flat),
        passed=xp.asarray(False),
    )
    if run.calibration is not None:
        run = run._replace(
            calibration=run.calibration._replace(error=run.calibration.error + np.inf)
        )
    return run._replace(check=check)
