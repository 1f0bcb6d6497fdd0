"""What follows from the check's values: another try, more steps, or the end of the run."""

from typing import Any

import numpy as np
from jax import Array

from dfno_jax._core.check.findings import Findings, examine, is_foretold, negligible, resolution_of
from dfno_jax._core.check.jacobian import measure_jacobian
from dfno_jax._core.check.points import (
    LINE,
    LONGEST,
    VALLEY,
    challenge_points,
    difference_length,
    first_length,
    look_back_points,
)
from dfno_jax._core.control import slow_gain
from dfno_jax._core.numerics import (
    code,
    first_that_holds,
    from_top,
    namespace,
    norm,
    number,
    select,
    to_top,
)
from dfno_jax._core.space import admit, frame_at, random_point
from dfno_jax._core.state import Method, Problem, Purpose, Run, is_near_check, open_round
from dfno_jax._core.status import Reason, Status

RUNG = 10.0  # the factor between the lengths of two tries
MOST_TRIES = 12
MOST_BLOCKED = 3  # tries with a failing side, after which the point is on an edge
FLAT = 0.72  # a variable that changes f by under epsilon to this power of it may be on a plateau
SLOW_STEPS = 10.0  # an acceptable point has less than this many slow gains within a size of it
ONWARD = 4.0  # times the move that refuted the claim
RESTART = 0.3  # of the first radius, after a kink or a jump
SHARP = 1e-6  # of the fall: a value under this, and under the kink's depth, counts as 0


def is_claimed(run: Run) -> Array:
    return run.round.purpose == int(Purpose.CLAIM)


def is_checking(run: Run) -> Array:
    return run.round.purpose > int(Purpose.CLAIM)


def review(run: Run, problem: Problem, method: Method) -> Run:
    """Judge a round of the check."""
    looked_back = run.round.purpose == int(Purpose.LOOK_BACK)
    if not method.residuals:
        return select(looked_back, _after_look(run, problem), _after_test(run, problem, method))
    measured, sound = measure_jacobian(run, problem)
    return first_that_holds(
        [
            (looked_back, _after_look(run, problem)),
            (run.round.purpose == int(Purpose.CHECK), _after_test(measured, problem, method)),
            (sound, _after_differences(measured, problem)),
        ],
        _begin_test(measured, problem),
    )


def challenge(run: Run, problem: Problem, method: Method) -> Run:
    """Open the check of a claim, unless its outcome is known already."""
    check = run.check
    # The search for a slope has been made already, if f has never changed.
    constant = (
        (run.model.ceiling == -np.inf) & (run.progress.searches > 0) & (run.failures.total == 0)
    )
    known = [
        (constant, _end(run._replace(check=check._replace(flat=problem.free)), check.claim)),
        (check.passed & is_near_check(run), _end(run, check.claim)),
    ]
    if run.calibration is None:
        return first_that_holds(known, _begin_test(run, problem))
    unchecked = run.calibration._replace(error=run.calibration.error + np.inf)
    run = run._replace(calibration=unchecked)
    if not method.noisy:
        known.append((check.claim == int(Status.CONVERGED), _begin_differences(run, problem)))
    return first_that_holds(known, _begin_test(run, problem))


def _begin(run: Run, length: Array, reach: Array) -> Run:
    xp, none = namespace(run), 0 * run.check.tries
    check = run.check._replace(
        base=run.best,
        length=length,
        reach=reach,
        tries=none,
        blocked=none,
        shortened=xp.asarray(False),
        flat=xp.zeros_like(run.check.flat),
        passed=xp.asarray(False),
    )
    return run._replace(check=check)


def _begin_test(run: Run, problem: Problem) -> Run:
    length = first_length(run, problem)
    return _test(_begin(run, length, length / RUNG), problem)


def _begin_differences(run: Run, problem: Problem) -> Run:
    """Residuals need only each variable, and one point of the line."""
    run = _begin(run, difference_length(problem), first_length(run, problem))
    rows = np.arange(len(run.check.tested))
    return _test(run, problem, (rows == 0) | (rows >= len(LINE) + len(VALLEY)), Purpose.DIFFERENCES)


def _after_differences(run: Run, problem: Problem) -> Run:
    """With these points the model's Jacobian is right, and its next step tests the claim."""
    xp, region = namespace(run), run.region
    fine = run.check.length / xp.where(problem.free, norm(region.axes), 0).max()
    run = run._replace(check=run.check._replace(passed=~run.check.passed))
    run = _resume(run, run.best.point, 0, xp.minimum(fine, region.resolution))
    return run._replace(
        region=run.region._replace(radius=fine / run.check.length * run.check.reach)
    )


def _test(run: Run, problem: Problem, rows: Any = True, purpose: Purpose = Purpose.CHECK) -> Run:
    points, wanted = challenge_points(run, problem)
    run = run._replace(check=run.check._replace(tested=wanted & rows))
    return open_round(run, *to_top(points, run.check.tested), purpose)


def _after_test(run: Run, problem: Problem, method: Method) -> Run:
    check = run.check
    rises = from_top(run.round.values, check.tested) - check.base.value
    found = examine(rises[: len(LINE)], check.tested[0], run, problem)
    singles = abs(rises[-len(problem.free) :])
    flat = problem.free & (singles <= problem.value_epsilon**FLAT * abs(check.base.value))
    run = run._replace(check=check._replace(flat=flat))

    blocked = check.blocked + number(found.blocked, check.blocked)
    walled_in = found.incomplete & ((blocked >= MOST_BLOCKED) | (check.tries >= MOST_TRIES))
    longest = LONGEST * problem.radius_init
    settled = found.smooth | (found.faint & (check.length >= longest))
    if method.noisy:  # it has been allowed for
        settled |= found.rough
    descends = _descends(run, problem) & (settled | found.faint | found.incomplete)
    doubtful = (
        ~check.refuted
        & (check.claim == int(Status.CONVERGED))
        & (not (method.noisy or method.residuals))
    )
    doubtful &= ~is_foretold(run, problem)
    return first_that_holds(
        [
            (descends, _go_on(run, problem)),
            (walled_in, _end(run, Status.RESCUE_FAILED)),
            (settled & doubtful, _look_closer(run, ~flat.any())),
            (settled & flat.any(), _look_back(run, problem)),
            (settled, _end(run, check.claim)),
            (
                (found.kink | found.rough) & _is_zero(run, found),
                _end(run, Status.CONVERGED, Reason.ZERO),
            ),
            (found.rough, _end(run, Status.NO_PROGRESS, Reason.ROUGHNESS)),
            (found.kink | found.jump, _after_stall(run, found, problem)),
        ],
        _try_again(run, found, blocked, problem),
    )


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
    return (
        (value >= 0)
        & (run.best.value >= 0)
        & (value <= found.change.clip(max=SHARP * fall))
        & (fall > 0)
    )


def _try_again(run: Run, found: Findings, blocked: Array, problem: Problem) -> Run:
    """Longer if the values were too faint, and shorter if they were irregular or blocked."""
    xp, check = namespace(run), run.check
    longer = xp.minimum(RUNG * check.length, LONGEST * problem.radius_init)
    scattered = found.incomplete & ~found.blocked
    length = xp.where(found.faint, longer, check.length * xp.where(scattered, 0.9, 1 / RUNG))
    check = check._replace(
        length=length.astype(longer.dtype),
        tries=check.tries + 1,
        blocked=blocked,
        shortened=xp.where(found.incomplete, check.shortened, ~found.faint),
        change=xp.where(scattered & check.shortened, check.change, found.change),
    )
    return _test(run._replace(check=check), problem)


def _look_closer(run: Run, passed: Array) -> Run:
    run = run._replace(check=run.check._replace(refuted=~run.check.refuted, passed=passed))
    return _resume(run, run.best.point, 0, run.region.resolution)


def _look_back(run: Run, problem: Problem) -> Run:
    points = look_back_points(run, problem)
    earlier = namespace(run).concatenate([run.check.base.point[None], points[:-1]])
    new = (points != earlier).any(axis=1) & (points != run.check.base.point[None]).any(axis=1)
    looking = open_round(run, *to_top(points, new), Purpose.LOOK_BACK)
    return select(new.any(), looking, _end(run, run.check.claim))


def _after_look(run: Run, problem: Problem) -> Run:
    xp, check = namespace(run), run.check
    gains = check.base.value - run.round.lowest > xp.maximum(
        resolution_of(run, problem), negligible(run, problem)
    )
    return select(gains, _restart(run, problem.radius_init, problem), _end(run, check.claim))


def _after_stall(run: Run, found: Findings, problem: Problem) -> Run:
    """At a kink or a jump, restart for as long as that gains."""
    xp, check, value = namespace(run), run.check, run.best.value
    scale = xp.where(found.jump, 0, found.change) + slow_gain(run.progress.first_value, value)
    ended = select(
        found.jump,
        _end(run, Status.RESCUE_FAILED, Reason.JUMP),
        _end(run, Status.NO_PROGRESS, Reason.KINK),
    )
    penalty = xp.where(found.jump, value + found.height / 2, run.failures.penalty)
    values = run.archive.values
    run = run._replace(
        check=check._replace(stalled_at=value),
        failures=run.failures._replace(penalty=penalty),
        archive=run.archive._replace(values=xp.where(values < penalty, values, np.inf)),
    )
    restarted = _restart(run, RESTART * problem.radius_init, problem)
    return select(value < check.stalled_at - scale, restarted, ended)


def _go_on(run: Run, problem: Problem) -> Run:
    """Take the move that refuted the claim farther, in a region that is wide enough for it."""
    frame = frame_at(run.archive, run.region, problem)._replace(centre=run.check.base.point)
    move = ONWARD * (run.archive.points[run.archive.centre] - frame.centre)
    length = norm(frame.locate(frame.centre + move)) * frame.radius
    radius = length.clip(run.region.resolution, problem.radius_init)
    point = admit(frame.centre + move, frame.stride, problem)
    moved = (point != run.archive.points[run.archive.centre]).any()
    return select(moved, _resume(run, point, 1, radius), _restart(run, radius, problem))


def _restart(run: Run, radius: Array, problem: Problem) -> Run:
    """Start again in a round region, without the Hessian that led here."""
    xp, region, model = namespace(run), run.region, run.model
    unit = xp.eye(len(region.axes), dtype=radius.dtype)
    run = run._replace(
        region=region._replace(axes=unit, metric=unit),
        model=model._replace(gradient=0 * model.gradient, hessian=0 * unit),
    )
    reach = radius * region.scale
    point = random_point(run.best.point, reach, run.progress.evaluations, problem)
    return _resume(run, point, 1, radius)


def _resume(run: Run, point: Array, count: int, radius: Array) -> Run:
    none = 0 * run.progress.dwell
    run = run._replace(
        region=run.region._replace(radius=radius, resolution=radius),
        progress=run.progress._replace(slow_steps=none, dwell=none, probes=none),
        failures=run.failures._replace(streak=none),
        check=run.check._replace(flat=namespace(run).zeros_like(run.check.flat)),
    )
    return open_round(run, point[None], count, Purpose.GEOMETRY)


def _end(run: Run, status: Array | int, reason: Reason | None = None) -> Run:
    progress = run.progress
    none = 0 * progress.verdict
    progress = progress._replace(
        verdict=none + code([], status),
        reason=progress.reason if reason is None else none + int(reason),
    )
    return run._replace(progress=progress)
