"""What follows from the check's values: another try, more steps, or the end of the run."""

import numpy as np
from jax import Array

from dfno_jax._core.check.findings import Findings, examine, is_foretold, negligible, resolution_of
from dfno_jax._core.check.jacobian import measure_jacobian
from dfno_jax._core.check.points import LINE, LONGEST, RUNG, longest_axis
from dfno_jax._core.check.sequels import end, go_on, look_back, refit, restart, retry
from dfno_jax._core.control import slow_gain
from dfno_jax._core.numerics import first_that_holds, from_top, namespace, number, select
from dfno_jax._core.state import Method, Problem, Purpose, Run
from dfno_jax._core.status import Reason, Status

MOST_TRIES = 12
MOST_BLOCKED = 3  # tries with a failing side, after which the point is on an edge
FLAT = 0.72  # a variable that changes f by under epsilon to this power of it may be on a plateau
SLOW_STEPS = 10.0  # an acceptable point has less than this many slow gains within a size of it
SPURT = 100.0  # slow gains: about the most that a run makes between two claims of slowness
RESTART = 0.3  # of the first radius, after a kink, a jump or a plateau
SHARP = 1e-6  # of the fall: a value under this, and under the kink's depth, counts as 0


def is_checking(run: Run) -> Array:
    return run.round.purpose >= int(Purpose.CHECK)


def review(run: Run, problem: Problem, method: Method) -> Run:
    """Judge a round of the check."""
    check, purpose = run.check, run.round.purpose
    looked_back = purpose == int(Purpose.LOOK_BACK)
    gain = check.base.value - run.round.lowest
    off_plateau = gain > resolution_of(run, problem) + negligible(run, problem)
    cases = [(looked_back, (_uphold(run, method), off_plateau))]
    if method.residuals:
        run, sound = measure_jacobian(run, problem)
        measured = select(sound, _trust_jacobian(run, problem), retry(run, length=check.reach))
        never = namespace(run).asarray(False)
        cases.append((purpose == int(Purpose.DIFFERENCES), (measured, never)))
    run, restarts = first_that_holds(cases, _after_test(run, problem, method))
    run = select(
        restarts, restart(end(run, Status.RUNNING), RESTART * problem.radius_init, problem), run
    )
    last_step = number(run.progress.verdict != int(Status.RUNNING), run.progress.steps)
    return run._replace(progress=run.progress._replace(steps=run.progress.steps + last_step))


def _trust_jacobian(run: Run, problem: Problem) -> Run:
    """With these points the model's Jacobian is right, and its next step tests the claim."""
    xp, check = namespace(run), run.check
    longest = longest_axis(run, problem)
    resolution = xp.minimum(check.length / longest, run.region.resolution)
    return refit(
        run._replace(check=check._replace(passed=~check.passed)), resolution, check.reach / longest
    )


def _after_test(run: Run, problem: Problem, method: Method) -> tuple[Run, Array]:
    """The run as it goes on or ends, and whether it should restart instead."""
    check = run.check
    rises = from_top(run.round.values, check.tested) - check.base.value
    found = examine(rises[: len(LINE)], check.tested[0], run, problem)
    singles = abs(rises[-len(problem.free) :])
    flat = problem.free & (singles <= problem.value_epsilon**FLAT * abs(check.base.value))
    run = run._replace(check=check._replace(flat=flat))

    blocked = check.blocked + number(found.blocked, check.blocked)
    walled_in = found.incomplete & ((blocked >= MOST_BLOCKED) | (check.tries >= MOST_TRIES))
    settled = found.smooth | (found.faint & (check.length >= LONGEST * problem.radius_init))
    settled |= found.rough & method.noisy  # which has allowed for it
    descends = _descends(run, problem) & (settled | found.faint | found.incomplete)
    converged = check.claim == int(Status.CONVERGED)
    acceptable = check.claim == int(Status.ACCEPTABLE)
    misled = settled & ~is_foretold(run, problem) & (not (method.noisy or method.residuals))
    at_zero = (found.kink | found.rough) & _is_zero(run, found)
    stalled, gained = _stall(run, found)
    sequel = first_that_holds(
        [
            (descends, go_on(run, problem)),
            (walled_in, end(run, Status.RESCUE_FAILED)),
            (misled & converged & ~check.refuted, _look_closer(run)),
            (misled & acceptable & _has_sped_up(run), _look_wider(run)),
            (settled & flat.any(), look_back(run, problem)),
            (settled, _uphold(run, method)),
            (at_zero, end(run, Status.CONVERGED, Reason.ZERO)),
            (found.rough, end(run, Status.NO_PROGRESS, Reason.ROUGHNESS)),
            (found.kink | found.jump, stalled),
        ],
        _try_again(run, found, blocked, problem),
    )
    return sequel, (found.kink | found.jump) & ~at_zero & gained


def _uphold(run: Run, method: Method) -> Run:
    """End as claimed. But least squares claims early, and has yet to reach the accuracy wanted."""
    check, region = run.check, run.region
    if method.noisy or not method.residuals:
        return end(run, check.claim)
    onward = refit(run, region.resolution, region.radius)
    onward = onward._replace(check=check._replace(passed=namespace(run).asarray(True)))
    return select(check.claim == int(Status.CONVERGED), onward, end(run, check.claim))


def _descends(run: Run, problem: Problem) -> Array:
    """Whether a value is so much lower than the base's that the claim falls."""
    xp, check = namespace(run), run.check
    gain = check.base.value - xp.minimum(run.round.lowest, run.best.value)
    slow = SLOW_STEPS * check.length * slow_gain(run.progress.first_value, check.base.value)
    excused = xp.where(check.claim == int(Status.CONVERGED), 0, slow)
    return gain > xp.maximum(resolution_of(run, problem), excused)


def _is_zero(run: Run, found: Findings) -> Array:
    """Whether f has come down to 0, as a norm does. No ridge stalls a run there but by chance."""
    value = run.check.base.value
    fall = run.progress.first_value - value
    return (run.best.value >= 0) & (value <= found.change.clip(max=SHARP * fall)) & (fall > 0)


def _look_closer(run: Run) -> Run:
    """All is well but the model's curvature. If the best point stays put, this check stands."""
    check = run.check._replace(refuted=~run.check.refuted, passed=~run.check.flat.any())
    return refit(run._replace(check=check), run.region.resolution, run.region.resolution)


def _has_sped_up(run: Run) -> Array:
    """Whether the run has gained more than slow steps would, since it last stalled."""
    value = run.best.value
    return value < run.check.stalled_at - SPURT * slow_gain(run.progress.first_value, value)


def _look_wider(run: Run) -> Run:
    """With a wrong model, slow steps say nothing about how much is left to gain."""
    check = run.check._replace(stalled_at=run.best.value)
    return refit(run._replace(check=check), check.length, check.length)


def _stall(run: Run, found: Findings) -> tuple[Run, Array]:
    """The end at a kink or a jump, and whether the run has gained since the last such.

    Values beyond a jump count as failures from now on. A restart gains nothing if they did before.
    """
    xp, check, value = namespace(run), run.check, run.best.value
    least = xp.where(found.jump, 0, found.change) + slow_gain(run.progress.first_value, value)
    penalty = xp.where(found.jump, value + found.height / 2, run.failures.penalty)
    values, known = run.archive.values, found.jump & (run.failures.penalty <= value + found.height)
    run = run._replace(
        check=check._replace(stalled_at=value),
        failures=run.failures._replace(penalty=penalty),
        archive=run.archive._replace(values=xp.where(values < penalty, values, np.inf)),
    )
    ended = select(
        found.jump,
        end(run, Status.RESCUE_FAILED, Reason.JUMP),
        end(run, Status.NO_PROGRESS, Reason.KINK),
    )
    return ended, ~known & (value < check.stalled_at - least)


def _try_again(run: Run, found: Findings, blocked: Array, problem: Problem) -> Run:
    """Longer if the values were too faint, and shorter if they were irregular or blocked."""
    xp, check = namespace(run), run.check
    longer = xp.minimum(RUNG * check.length, LONGEST * problem.radius_init)
    scattered = found.incomplete & ~found.blocked
    # A slightly other length avoids the points that have just failed.
    shorter = xp.where(scattered, 0.9 * check.length, check.length / RUNG)
    return retry(
        run,
        length=xp.where(found.faint, longer, shorter),
        tries=check.tries + 1,
        blocked=blocked,
        shortened=xp.where(found.incomplete, check.shortened, ~found.faint),
        change=xp.where(found.incomplete & check.shortened, check.change, found.change),
    )
