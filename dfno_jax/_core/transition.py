"""The algorithm: record each evaluation, and plan a new round when the last is complete."""

import jax.numpy as jnp
from jax import Array, lax

from dfno_jax._core import (
    archive,
    batch,
    metric,
    model,
    noise,
    radius,
    recovery,
    rescue,
    restarts,
    stopping,
)
from dfno_jax._core.decision import decide
from dfno_jax._core.frame import frame_at
from dfno_jax._core.numerics import full_precision, namespace, norm, select
from dfno_jax._core.state import Best, Method, Problem, Round, Run
from dfno_jax._core.status import Status
from dfno_jax._core.trust_step import trust_step


def upcoming(run: Run, problem: Problem, size: int) -> tuple[Array, Array]:
    """The next `size` points, and which are wanted. The others stand at the best point."""
    xp, queue = namespace(run), run.round
    ahead = xp.arange(size, dtype=queue.told.dtype)
    count = xp.minimum(queue.size - queue.told, stopping.budget_left(run, problem))
    wanted = (ahead < count) & (stopping.status(run, problem) == Status.RUNNING)
    points = queue.points[xp.minimum(queue.told + ahead, len(queue.points) - 1)]
    return xp.where(wanted[:, None], points, run.best.point[None]), wanted


@full_precision
def record(run: Run, point: Array, value: Array, problem: Problem, method: Method) -> Run:
    """Take in the evaluation of the round's next point."""
    failed = rescue.is_failure(value, run)
    stored = archive.insert(run.archive, point, value, 3 * run.model.noise, run.region, problem)
    is_best = jnp.isfinite(value) & (value < run.best.value)
    if method.noisy:  # once there are estimates, a draw is no answer
        is_best &= run.progress.steps == 0
    return run._replace(
        archive=select(failed, run.archive, stored),
        failures=rescue.note(run.failures, point, failed),
        best=select(is_best, Best(point, value), run.best),
        round=run.round._replace(
            told=run.round.told + 1,
            lowest=jnp.where(failed, run.round.lowest, jnp.minimum(run.round.lowest, value)),
        ),
        progress=run.progress._replace(evaluations=run.progress.evaluations + 1),
    )


def learn(run: Run, problem: Problem, method: Method) -> tuple[Run, model.Fit]:
    """Turn the region toward the last Hessian, and fit a new model in it."""
    region, hessian = run.region, run.model.hessian
    if method.adaptive:
        region, hessian = metric.adapt(region, run.model, problem, run.round.size)
    zoom = region.radius / run.model.radius
    prior = run.model._replace(
        hessian=hessian * zoom * zoom,
        noise_share=run.model.noise_share / zoom**4 if method.noisy else run.model.noise_share,
    )
    run, stored = run._replace(region=region), run.archive
    if method.noisy:
        stored, fit = noise.fit(run, prior, problem, method)
    else:
        frame = frame_at(stored, region, problem)
        fit = model.fit(stored, frame, prior, problem, method.adaptive, run.progress.breakdowns)
    return run._replace(archive=stored, model=fit.model), fit


@full_precision
def plan(last: Run, problem: Problem, method: Method) -> Run:
    """One iteration of the trust-region method."""
    region, outcome = radius.judge(last, problem, method)
    run, fit = learn(last._replace(region=region), problem, method)

    frame = frame_at(run.archive, run.region, problem)
    wall = rescue.find_wall(run.archive, run.failures, frame)
    step = trust_step(fit.model, frame, wall, problem)
    choice = decide(run, outcome, fit, step, frame, wall, problem, method)
    if method.noisy:
        choice = noise.sample_if_hidden(choice, run, fit, step, frame, problem)
        run, choice = restarts.supervise(run, choice, problem)
    run = run._replace(progress=stopping.track(last, run, choice, problem))
    run, choice = recovery.safeguard(run, choice, frame, problem, method)

    points, size = batch.fill(choice, run, fit, step, frame, problem, method)
    offset = frame.locate(choice.point)
    queue = Round(
        points=lax.dynamic_update_slice(last.round.points, points, (0, 0)),
        size=size,
        told=jnp.int32(0),
        purpose=choice.purpose,
        length=norm(offset) * frame.radius,
        gain=model.decrease(fit.model, offset),
        lowest=jnp.full_like(last.round.lowest, jnp.inf),
        walled=step.walled,
    )
    run = run._replace(region=choice.region, round=queue)
    blocked = step.walled | rescue.has_failed(run.failures, step.point)
    return run._replace(progress=stopping.conclude(run, choice, blocked, problem, method))


def is_due(run: Run) -> Array:
    return run.round.told >= run.round.size


def plan_if_due(run: Run, problem: Problem, method: Method) -> Run:
    return lax.cond(is_due(run), lambda run: plan(run, problem, method), lambda run: run, run)
