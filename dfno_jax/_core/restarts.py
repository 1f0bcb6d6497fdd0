"""Soft restarts: what a noisy run does where a smooth one would converge."""

import jax.numpy as jnp

from dfno_jax._core import rescue
from dfno_jax._core.archive import spread
from dfno_jax._core.decision import Choice
from dfno_jax._core.numerics import select
from dfno_jax._core.state import Best, Problem, Purpose, Restarts, Run
from dfno_jax._core.status import Limit

PATIENCE = 20.0  # times n + 2: the evaluations without a significant gain before a restart
SIGNIFICANT = 0.3  # in standard deviations of one evaluation; an estimate is surer than that


def supervise(run: Run, choice: Choice, problem: Problem) -> tuple[Run, Choice]:
    """Restart a run that has stopped gaining. It is exhausted only when restarts no longer pay."""
    assert run.restarts is not None
    total, fruitless, owed, idle, milestone, champion = run.restarts
    model = run.model
    margin = SIGNIFICANT * model.noise + 100 * problem.value_epsilon * jnp.abs(model.value)

    gained = model.value < milestone - margin
    milestone = jnp.where(gained, model.value, milestone)
    idle = jnp.where(gained, 0, idle + run.round.size)
    waited = idle.astype(margin.dtype) / (problem.dimension + 2)
    level = (spread(run.archive) < problem.noise_level) & (waited > 1)
    stalled = (choice.exhausted | (waited > PATIENCE) | level) & (owed == 0)

    # A later estimate rests on more evaluations, so it wins unless it is clearly worse.
    best = select(
        champion.value < model.value - 2 * margin, champion, Best(model.centre, model.value)
    )
    paid = model.value < champion.value - margin
    fruitless = jnp.where(stalled, jnp.where(paid, 0, fruitless + 1), fruitless)
    exhausted = stalled & (
        (total >= problem.max_restarts) | (fruitless >= problem.max_failed_restarts)
    )
    restarts = stalled & ~exhausted

    first = run.region._replace(radius=problem.radius_init, resolution=problem.radius_init)
    region = select(restarts | (owed > 0), first, choice.region)
    owed = jnp.where(restarts, problem.restart_points, owed)
    reach = problem.radius_init * problem.scale / jnp.sqrt(problem.dimension / 3).clip(min=1)
    fresh = rescue.random_point(model.centre, reach, -1 - run.progress.steps, problem)
    choice = Choice(
        point=jnp.where(owed > 0, fresh, choice.point),
        purpose=jnp.where(owed > 0, jnp.int32(Purpose.SAMPLE), choice.purpose),
        length=jnp.where(owed > 0, problem.radius_init, choice.length),
        region=region,
        exhausted=exhausted,
        limit=jnp.int32(Limit.DECLARED_NOISE),
    )
    memory = Restarts(
        total=jnp.where(restarts, total + 1, total),
        fruitless=fruitless,
        owed_probes=jnp.maximum(owed - 1, 0),
        idle=jnp.where(restarts, 0, idle),
        milestone=jnp.where(restarts, model.value, milestone),
        champion=select(restarts, best, champion),
    )
    return run._replace(
        restarts=memory, best=select(jnp.isfinite(model.value), best, run.best)
    ), choice
