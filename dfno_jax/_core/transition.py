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
from dfno_jax._core.decision import Choice, decide
from dfno_jax._core.numerics import full_precision, namespace, select
from dfno_jax._core.state import Best, Method, Problem, Round, Run
from dfno_jax._core.status import Status
from dfno_jax._core.trust_step import Step, trust_step


@full_precision
def plan(last: Run, problem: Problem, method: Method) -> Run:
    """One iteration of the trust-region method."""
    region, outcome = radius.judge(last, problem, method)
    run, fit = learn(last._replace(region=region), problem, method)

    wall = rescue.find_wall(run.archive, run.failures, fit.frame)
    step = trust_step(fit.model, fit.frame, wall, problem)
    choice = decide(run, fit, step, outcome, problem, method)
    if method.noisy:
        choice = noise.sample_if_hidden(choice, run, fit, step, problem)
        run, choice = restarts.supervise(run, choice, problem)

    run = stopping.track(last, run, choice, problem)
    run, choice = recovery.safeguard(run, choice, step, problem, method)
    points, size = batch.fill(choice, run, fit, step, problem, method)
    run = _open_round(run, points, size, choice, step)
    return stopping.conclude(run, choice, step, problem, method)


def learn(run: Run, problem: Problem, method: Method) -> tuple[Run, model.Fit]:
    """Turn the region toward the last Hessian, and fit a new model in it."""
    region, prior = run.region, run.model
    if method.adaptive:
        region, prior = metric.adapt(region, prior, run.round.size, problem)
    zoom = region.radius / run.model.radius
    prior = prior._replace(gradient=prior.gradient * zoom, hessian=prior.hessian * zoom * zoom)
    run = run._replace(region=region)
    if method.noisy:
        prior = prior._replace(noise_share=prior.noise_share / zoom**4)
        run, fit = noise.fit(run, prior, problem, method)
    else:
        fit = model.fit(run, prior, problem, method)
    return run._replace(model=fit.model, archive=run.archive._replace(distances=fit.distances)), fit


@full_precision
def record(run: Run, point: Array, value: Array, problem: Problem, method: Method) -> Run:
    """Take in the evaluation of the round's next point."""
    failed = rescue.is_failure(value, run)
    stored = archive.insert(run.archive, point, value, 3 * run.model.noise, problem)
    is_best = jnp.isfinite(value) & (value < run.best.value)
    if method.noisy:  # once there are estimates, a draw is no answer
        is_best &= run.progress.steps == 0
    lowest = jnp.where(failed, run.round.lowest, jnp.minimum(run.round.lowest, value))
    return run._replace(
        archive=select(failed, run.archive, stored),
        failures=rescue.note(run.failures, point, failed),
        best=select(is_best, Best(point, value), run.best),
        round=run.round._replace(told=run.round.told + 1, lowest=lowest),
        progress=run.progress._replace(evaluations=run.progress.evaluations + 1),
    )


def upcoming(run: Run, problem: Problem, size: int) -> tuple[Array, Array]:
    """The next `size` points, and which are wanted. The others stand at the best point."""
    xp, queue = namespace(run), run.round
    ahead = xp.arange(size, dtype=queue.told.dtype)
    count = xp.minimum(queue.size - queue.told, stopping.budget_left(run, problem))
    wanted = (ahead < count) & (stopping.status(run, problem) == Status.RUNNING)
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
