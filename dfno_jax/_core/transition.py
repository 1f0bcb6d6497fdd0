"""The algorithm: record each evaluation, and plan a new round when the last is complete."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from dfno_jax._core import check, control, model, start
from dfno_jax._core.control import Choice
from dfno_jax._core.numerics import full_precision, namespace, norm, put, select, when
from dfno_jax._core.space import frame_at
from dfno_jax._core.state import Best, Call, Method, Problem, Run, open_round
from dfno_jax._core.status import Status
from dfno_jax._core.step import Step, find_wall, model_step

Stage = tuple[Callable[[Run], Array], Callable[..., Run]]  # when it is next, and what it does


@full_precision
def plan(run: Run, problem: Problem, method: Method, stages: Sequence[Stage] = ()) -> Run:
    """Open the next round, if the last is complete: find the sizes, iterate, or check the end."""
    for is_next, stage in stages or STAGES:
        run = when(is_next(run), functools.partial(stage, problem=problem, method=method), run)
    return run


@full_precision
def iterate(last: Run, problem: Problem, method: Method) -> Run:
    """One iteration of the trust-region method."""
    if method.noisy:
        last = control.note_anchor(last)
    region, outcome = control.judge(last, problem, method)
    run, fit = model.learn(last._replace(region=region), problem, method)

    wall = find_wall(run.archive, run.failures, fit.frame)
    step = model_step(fit, wall, problem, method)
    choice = control.decide(run, fit, step, outcome, problem, method)
    if method.noisy:
        run, choice = control.sample_if_hidden(choice, run, fit, step, problem)
        run, choice = control.supervise(run, choice, fit, problem)

    run = control.track(last, run, choice, problem)
    run, choice = control.safeguard(run, choice, step, problem, method)
    points, size = control.fill(choice, run, fit, step, problem, method)
    run = _open_step(run, points, size, choice, step)
    return control.conclude(run, choice, step, problem, method)


@full_precision
def record(
    run: Run, call: Call, problem: Problem, method: Method, wanted: Array | bool = True
) -> Run:
    """Take in the evaluation of the round's next point, if it is `wanted`."""
    (point, value, residuals), queue = call, run.round
    failed, count = control.is_failure(value, run), jnp.int32(wanted)
    usable, finite = wanted & ~failed, jnp.isfinite(value)
    is_best = wanted & finite & (value < run.best.value)
    if method.noisy:  # once there are estimates, a draw is no answer
        is_best &= run.progress.steps == 0
    if run.calibration is not None and residuals is not None:
        kept = select(is_best, residuals, run.calibration.residuals)
        run = run._replace(calibration=run.calibration._replace(residuals=kept))
    place = jnp.where(wanted, queue.told, -1)
    queue = queue._replace(
        values=put(queue.values, place, jnp.where(finite, value, jnp.inf)),
        told=queue.told + count,
        lowest=jnp.where(usable, jnp.minimum(queue.lowest, value), queue.lowest),
    )
    return run._replace(
        archive=model.insert(run.archive, call, usable, 3 * run.model.noise, problem),
        failures=control.note_outcome(run.failures, call, usable, wanted & failed),
        best=select(is_best, Best(point, value), run.best),
        round=queue,
        progress=run.progress._replace(evaluations=run.progress.evaluations + count),
    )


def upcoming(run: Run, problem: Problem, size: int) -> tuple[Array, Array]:
    """The next `size` points, and which are wanted. The others stand at the best point."""
    xp, queue = namespace(run), run.round
    ahead = xp.arange(size, dtype=queue.told.dtype)
    count = xp.minimum(queue.size - queue.told, control.budget_left(run, problem))
    wanted = (ahead < count) & (control.status(run, problem) == Status.RUNNING)
    points = queue.points[xp.minimum(queue.told + ahead, len(queue.points) - 1)]
    return xp.where(wanted[:, None], points, run.best.point[None]), wanted


def is_due(run: Run) -> Array:
    return (run.round.told >= run.round.size) & (run.progress.verdict == int(Status.RUNNING))


def awaits_iteration(run: Run) -> Array:
    return is_due(run) & ~(start.is_sizing(run) | check.is_claimed(run) | check.is_checking(run))


# What may follow a complete round, in order. The first that opens a round ends the planning.
STAGES: tuple[Stage, ...] = (
    (lambda run: is_due(run) & start.is_sizing(run), start.resize),
    (lambda run: is_due(run) & check.is_checking(run), check.review),
    (awaits_iteration, iterate),
    (lambda run: is_due(run) & check.is_claimed(run), check.challenge),
)
SURVEYS = tuple(stage for stage in STAGES if stage[1] is not iterate)


def _open_step(run: Run, points: Array, size: Array, choice: Choice, step: Step) -> Run:
    run = open_round(run._replace(region=choice.region), points, size, choice.purpose)
    return run._replace(
        round=run.round._replace(
            length=choice.length, offset=step.offset, gain=step.gain, walled=step.walled
        )
    )


@full_precision
def adopt(run: Run, call: Call, problem: Problem, method: Method) -> Run:
    """Store an evaluation and refit, in a region as wide as the points round the centre.

    Fed from the worst value to the best, the Hessian and the metric grow much as they would
    have in a run that made these evaluations.
    """
    run = record(run, call, problem, method)
    frame = frame_at(run.archive, run.region, problem)
    distances = norm(frame.locate(run.archive.points)) * frame.radius
    neighbours = jnp.sort(jnp.where(run.archive.used, distances, jnp.inf))
    spacing = neighbours[problem.free_count // 2 + 1]
    radius = jnp.clip(spacing, 10 * problem.radius_final, problem.radius_init)
    run = run._replace(region=run.region._replace(radius=radius, resolution=radius))
    learnt, _ = model.learn(run, problem, method)
    return select(jnp.isfinite(learnt.model.hessian).all(), learnt, run)
