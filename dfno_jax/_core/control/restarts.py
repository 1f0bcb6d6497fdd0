"""Soft restarts: what a noisy run does where a smooth one would converge."""

import jax.numpy as jnp
from jax import Array

from dfno_jax._core.control.decision import Choice
from dfno_jax._core.model import Fit, find_slot, is_settled, spread
from dfno_jax._core.numerics import code, number, select
from dfno_jax._core.space import random_point
from dfno_jax._core.state import Best, Problem, Purpose, Restarts, Run
from dfno_jax._core.status import Reason

LONGER = 3.0  # times the patience, after a restart that did not pay: finer gains show later
MOST_LENGTHENINGS = 2
FLOOR = 5.0  # times n + 2: evaluations without a gain, before the run calls the noise its limit
FEW_DRAWS = 4.0  # with no more at the anchors, the fit gives the better estimate
SIGNIFICANT = 0.3  # in standard deviations of one evaluation; an estimate is surer than that


def supervise(run: Run, choice: Choice, fit: Fit, problem: Problem) -> tuple[Run, Choice]:
    """Restart a run that has stopped gaining. It is exhausted only when restarts no longer pay."""
    assert run.restarts is not None
    total, fruitless, owed, idle, milestone, champion, champion_error, _ = run.restarts
    (now, error), settled = _estimate(run, fit, problem)
    margin = SIGNIFICANT * run.model.noise + 100 * problem.value_epsilon * jnp.abs(now.value)

    gained = now.value < milestone - margin
    idle = jnp.where(gained, 0, idle + run.round.size)
    waited = number(idle, margin) / (problem.dimension + 2)
    level = (spread(run.archive) < problem.noise_level) & (waited > 1)
    patience = problem.patience * LONGER ** number(fruitless.clip(max=MOST_LENGTHENINGS), margin)
    stalled = (choice.exhausted | (waited > patience) | level) & (owed == 0)

    paid = now.value < champion.value - margin - champion_error
    fruitless = jnp.where(stalled, jnp.where(paid, 0, fruitless + 1), fruitless)
    used_up = (total >= problem.max_restarts) | (fruitless >= problem.max_failed_restarts)
    restarts = stalled & ~used_up
    owed = jnp.where(restarts, problem.restart_points, owed)
    choice = select(owed > 0, _restart_point(choice, run, problem), choice)
    at_floor = settled & (~paid | (waited > FLOOR))
    confirmed = at_floor & (fruitless > 0) & ((fruitless > 1) | (waited > 2 * problem.patience))
    exhausted = stalled & used_up
    cases = [(exhausted | confirmed, Reason.NOISE), (at_floor, Reason.NOISE_FLOOR)]
    choice = choice._replace(exhausted=exhausted, reason=code(cases, Reason.RADIUS_FINAL))

    # A later estimate rests on more evaluations, so it wins unless it is clearly worse.
    clearly_worse = champion.value < now.value - 2 * margin - 2 * jnp.hypot(error, champion_error)
    keeps = clearly_worse | (~settled & ~paid & (champion_error < error / 2))
    best, error = select(keeps, (champion, champion_error), (now, error))
    best, error = select(jnp.isfinite(now.value), (best, error), (run.best, run.restarts.error))
    memory = Restarts(
        total=jnp.where(restarts, total + 1, total),
        fruitless=fruitless,
        owed_probes=jnp.maximum(owed - 1, 0),
        idle=jnp.where(restarts, 0, idle),
        milestone=jnp.where(gained | restarts, now.value, milestone),
        champion=select(restarts, best, champion),
        champion_error=jnp.where(restarts, error, champion_error),
        error=error,
    )
    return _with_best(run._replace(restarts=memory), best), choice


def _with_best(run: Run, best: Best) -> Run:
    if run.calibration is not None and run.archive.residuals is not None:
        slot, stored = find_slot(run.archive, best.point)
        residuals = select(stored, run.archive.residuals[slot], run.calibration.residuals)
        run = run._replace(calibration=run.calibration._replace(residuals=residuals))
    return run._replace(best=best)


def _estimate(run: Run, fit: Fit, problem: Problem) -> tuple[tuple[Best, Array], Array]:
    """The best point with its value and standard error; and whether those are the average's."""
    assert run.average is not None
    model, average = run.model, run.average
    settled = is_settled(average, problem) & (average.draws > FEW_DRAWS)
    averaged = Best(average.anchor.point, average.value), model.noise * jnp.sqrt(average.share)
    # The lowest of many fitted values is too low, by about its own error.
    fitted = (
        Best(model.centre, model.value),
        2**0.5 * fit.amplitude * jnp.sqrt(jnp.abs(fit.value_variance)),
    )
    return select(settled, averaged, fitted), settled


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
