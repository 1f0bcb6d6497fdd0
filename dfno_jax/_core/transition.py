"""The algorithm: record each evaluation, and plan a new round when the last is complete."""

import jax.numpy as jnp
from jax import Array, lax

from dfno_jax._core import control, model
from dfno_jax._core.control import Choice
from dfno_jax._core.numerics import full_precision, namespace, norm, select
from dfno_jax._core.space import frame_at
from dfno_jax._core.state import Best, Method, Problem, Round, Run
from dfno_jax._core.status import Status
from dfno_jax._core.step import Step, find_wall, trust_step


@full_precision
def plan(last: Run, problem: Problem, method: Method) -> Run:
    """One iteration of the trust-region method."""
    region, outcome = control.judge(last, problem, method)
    run, fit = model.learn(last._replace(region=region), problem, method)

    wall = find_wall(run.archive, run.failures, fit.frame)
    step = trust_step(fit.model, fit.frame, wall, problem)
    choice = control.decide(run, fit, step, outcome, problem, method)
    if method.noisy:
        choice = control.sample_if_hidden(choice, run, fit, step, problem)
        run, choice = control.supervise(run, choice, problem)

    run = control.track(last, run, choice, problem)
    run, choice = control.safeguard(run, choice, step, problem, method)
    points, size = control.fill(choice, run, fit, step, problem, method)
    run = _open_round(run, points, size, choice, step)
    return control.conclude(run, choice, step, problem, method)


@full_precision
def record(run: Run, point: Array, value: Array, problem: Problem, method: Method) -> Run:
    """Take in the evaluation of the round's next point."""
    failed = control.is_failure(value, run)
    stored = model.insert(run.archive, point, value, 3 * run.model.noise, problem)
    is_best = jnp.isfinite(value) & (value < run.best.value)
    if method.noisy:  # once there are estimates, a draw is no answer
        is_best &= run.progress.steps == 0
    lowest = jnp.where(failed, run.round.lowest, jnp.minimum(run.round.lowest, value))
    return run._replace(
        archive=select(failed, run.archive, stored),
        failures=control.note_failure(run.failures, point, failed),
        best=select(is_best, Best(point, value), run.best),
        round=run.round._replace(told=run.round.told + 1, lowest=lowest),
        progress=run.progress._replace(evaluations=run.progress.evaluations + 1),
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
    return run.round.told >= run.round.size


def plan_if_due(run: Run, problem: Problem, method: Method) -> Run:
    # A branch costs a small problem more than the few plans that it would skip.
    if method.round_size == 1 and method.slots < 100:
        return select(is_due(run), plan(run, problem, method), run)
    return lax.cond(is_due(run), lambda run: plan(run, problem, method), lambda run: run, run)


def _open_round(run: Run, points: Array, size: Array, choice: Choice, step: Step) -> Run:
    queue = Round(
        points=jnp.vstack([points, run.round.points[len(points) :]]),
        size=size,
        told=jnp.int32(0),
        purpose=choice.purpose,
        length=choice.length,
        gain=step.gain,
        lowest=jnp.full_like(step.gain, jnp.inf),
        walled=step.walled,
    )
    return run._replace(region=choice.region, round=queue)


@full_precision
def adopt(run: Run, point: Array, value: Array, problem: Problem, method: Method) -> Run:
    """Store an evaluation and refit, in a region as wide as the points round the centre.

    Fed from the worst value to the best, the Hessian and the metric grow much as they would
    have in a run that made these evaluations.
    """
    run = record(run, point, value, problem, method)
    frame = frame_at(run.archive, run.region, problem)
    distances = norm(frame.locate(run.archive.points)) * frame.radius
    neighbours = jnp.sort(jnp.where(run.archive.used, distances, jnp.inf))
    spacing = neighbours[problem.free_count // 2 + 1]
    radius = jnp.clip(spacing, 10 * problem.radius_final, problem.radius_init)
    run = run._replace(region=run.region._replace(radius=radius, resolution=radius))
    learnt, _ = model.learn(run, problem, method)
    return select(jnp.isfinite(learnt.model.hessian).all(), learnt, run)
