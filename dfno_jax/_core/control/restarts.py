"""Soft restarts: what a noisy run does where a smooth one would converge."""

import jax.numpy as jnp

from dfno_jax._core.control.decision import Choice
from dfno_jax._core.model import spread
from dfno_jax._core.numerics import number, select
from dfno_jax._core.space import random_point
from dfno_jax._core.state import Best, Problem, Purpose, Restarts, Run
from dfno_jax._core.status import Reason

PATIENCE = 20.0  # times n + 2: the evaluations without a significant gain before a restart
SIGNIFICANT = 0.3  # in standard deviations of one evaluation; an estimate is surer than that


def supervise(run: Run, choice: Choice, problem: Problem) -> tuple[Run, Choice]:
    """Restart a run that has stopped gaining. It is exhausted only when restarts no longer pay."""
    assert run.restarts is not None
    total, fruitless, owed, idle, milestone, champion = run.restarts
    model = run.model
    margin = SIGNIFICANT * model.noise + 100 * problem.value_epsilon * jnp.abs(model.value)

    gained = model.value < milestone - margin
    idle = jnp.where(gained, 0, idle + run.round.size)
    waited = number(idle, margin) / (problem.dimension + 2)
    level = (spread(run.archive) < problem.noise_level) & (waited > 1)
    stalled = (choice.exhausted | (waited > PATIENCE) | level) & (owed == 0)

    paid = model.value < champion.value - margin
    fruitless = jnp.where(stalled, jnp.where(paid, 0, fruitless + 1), fruitless)
    used_up = (total >= problem.max_restarts) | (fruitless >= problem.max_failed_restarts)
    restarts = stalled & ~used_up
    owed = jnp.where(restarts, problem.restart_points, owed)
    choice = select(owed > 0, _restart_point(choice, run, problem), choice)
    choice = choice._replace(exhausted=stalled & used_up, reason=jnp.int32(Reason.NOISE))

    # A later estimate rests on more evaluations, so it wins unless it is clearly worse.
    clearly_worse = champion.value < model.value - 2 * margin
    best = select(clearly_worse, champion, Best(model.centre, model.value))
    memory = Restarts(
        total=jnp.where(restarts, total + 1, total),
        fruitless=fruitless,
        owed_probes=jnp.maximum(owed - 1, 0),
        idle=jnp.where(restarts, 0, idle),
        milestone=jnp.where(gained | restarts, model.value, milestone),
        champion=select(restarts, best, champion),
    )
    best = select(jnp.isfinite(model.value), best, run.best)
    return run._replace(restarts=memory, best=best), choice


def _restart_point(choice: Choice, run: Run, problem: Problem) -> Choice:
    """A random point about a first radius from the centre, in a region of that radius."""
    radius = problem.radius_init
    reach = radius * run.region.scale / jnp.sqrt(problem.dimension / 3).clip(min=1)
    return choice._replace(
        point=random_point(run.model.centre, reach, -1 - run.progress.steps, problem),
        purpose=jnp.int32(Purpose.SAMPLE),
        length=radius,
        region=run.region._replace(radius=radius, resolution=radius),
    )
