"""When a run ends, and what it may claim."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dfno_jax._core import radius, rescue
from dfno_jax._core.decision import Choice
from dfno_jax._core.numerics import huge, namespace, number, tiny
from dfno_jax._core.state import Method, Problem, Progress, Purpose, Run
from dfno_jax._core.status import Limit, Status

SLOW_SHARE_OF_FALL = 1e-6  # a slow step gains less than this share of all gains so far,
SLOW_SHARE_OF_VALUE = 1e-4  # and less than this share of the value
SLOW_PATIENCE = 5  # times `max_slow_steps`, while the resolution is still coarse
FAR = 1e12  # times the problem's own lengths: a variable that goes this far has escaped
MOST_BREAKDOWNS = 8
SCOUTING_SWEEPS = 12  # before a run without any value gives up
NOISE_RATIO = 0.1  # values that vary this much at a hundredth of the radius are noisy
NOISE_ROUNDINGS = 1e4  # unless rounding explains it


def first_of(cases: list[tuple[Array, int]], otherwise: Array | int) -> Array:
    """The code of the first case that holds."""
    xp = namespace(cases)
    code = xp.asarray(otherwise, np.int32)
    for holds, candidate in reversed(cases):
        code = xp.where(holds, np.int32(candidate), code)
    return code


def budget_left(run: Run, problem: Problem) -> Array:
    return problem.max_evals - (run.progress.evaluations - problem.prepaid)


def status(run: Run, problem: Problem) -> Array:
    """The method's verdict, or the user's limits. A larger budget lets a run go on."""
    found = run.best.value < np.inf
    cut_short = (run.progress.verdict == Status.RUNNING) & (budget_left(run, problem) <= 0)
    cases = [
        (run.best.value <= problem.objective_limit, Status.TARGET_REACHED),
        (cut_short & found, Status.MAX_EVALS),
        (cut_short, Status.FAILED_START),
    ]
    return first_of(cases, run.progress.verdict)


def track(old: Run, new: Run, choice: Choice, problem: Problem) -> Progress:
    """Update the running measures with the round that `old` has just finished."""
    progress, last, before = old.progress, old.round, old.model.value
    first_value = jnp.where(progress.steps == 0, new.model.value, progress.first_value)
    refined = choice.region.resolution < old.region.resolution
    dwell = jnp.where(refined, 0, progress.dwell + last.size)

    # Small gains are normal near a minimum. They are slow only once the resolution has stood
    # still for far longer than a converging run needs.
    gain = before - last.lowest
    small = (gain < SLOW_SHARE_OF_FALL * (first_value - before)) & (
        gain < SLOW_SHARE_OF_VALUE * jnp.abs(before)
    )
    lingering = dwell // (problem.free.sum(dtype=jnp.int32) + 1) >= problem.max_slow_steps
    counted = jnp.where(small & lingering, progress.slow_steps + 1, 0)
    slow_steps = jnp.where(
        (last.purpose == Purpose.STEP) & (gain > 0), counted, progress.slow_steps
    )

    change = jnp.log(jnp.abs(gain) + tiny(gain))
    smoothed = jnp.where(progress.steps > 1, (3 * progress.variation + change) / 4, change)
    variation = jnp.where(jnp.isfinite(change), smoothed, progress.variation)
    coarse = last.length >= jnp.maximum(100 * problem.radius_final, problem.slow_radius)

    probing = (choice.purpose == Purpose.PROBE) & ~refined
    return progress._replace(
        probes=jnp.where(probing, progress.probes + number(jnp.isfinite(gain), dwell), 0),
        slow_steps=jnp.where(refined, 0, slow_steps),
        dwell=dwell,
        first_value=first_value,
        variation=variation,
        coarse_variation=jnp.where(coarse, variation, progress.coarse_variation),
    )


def has_escaped(run: Run, problem: Problem) -> Array:
    """Whether x has run off through an open side of the box, or f toward overflow."""
    travel = run.best.point - problem.start
    extent = jnp.maximum(
        problem.scale * jnp.maximum(problem.radius_init, 1), jnp.abs(problem.start)
    )
    unfenced = jnp.isinf(jnp.where(travel > 0, problem.upper, problem.lower))
    far = (jnp.abs(travel) / FAR > extent) | (run.best.value < -huge(travel) / 1e3)
    return problem.detect_unbounded & jnp.any(unfenced & far)


def stalls_on_noise(run: Run, problem: Problem) -> Array:
    """Whether values went on varying as much while the radius fell a hundredfold."""
    progress = run.progress
    fine = run.region.radius <= jnp.maximum(3 * problem.radius_final, problem.slow_radius / 30)
    rounding = NOISE_ROUNDINGS * problem.value_epsilon * jnp.abs(run.best.value)
    rounding += problem.value_epsilon * (progress.first_value - run.best.value)
    undiminished = progress.variation > progress.coarse_variation + jnp.log(NOISE_RATIO)
    return fine & undiminished & (progress.variation > jnp.log(rounding + tiny(rounding)) + 1)


def conclude(
    run: Run, choice: Choice, blocked: Array, problem: Problem, method: Method
) -> Progress:
    """Give the method's verdict. `blocked` says that failing points hold the step back."""
    progress, region = run.progress, run.region
    found, free = jnp.isfinite(run.best.value), problem.free.sum(dtype=jnp.int32)
    sweep = rescue.scouts_per_sweep(problem)
    smallest = region.radius <= radius.SNAP * radius.finest_in_x(region, run.model.centre, problem)
    smooth = not method.noisy
    rough = smooth & stalls_on_noise(run, problem)
    slow = smooth & (problem.max_slow_steps > 0) & (progress.slow_steps > problem.max_slow_steps)
    very_slow = slow & ((progress.slow_steps - 1) // SLOW_PATIENCE >= problem.max_slow_steps)

    verdict = first_of(
        [
            (
                ~found & ((free == 0) | (progress.scouts > SCOUTING_SWEEPS * sweep)),
                Status.FAILED_START,
            ),
            (~found, Status.RUNNING),
            (free == 0, Status.CONVERGED),
            (has_escaped(run, problem), Status.UNBOUNDED),
            (smallest & (run.failures.streak > 2 * sweep), Status.RESCUE_FAILED),
            (choice.exhausted & blocked, Status.RESCUE_FAILED),
            (choice.exhausted & rough, Status.NO_PROGRESS),
            (choice.exhausted, Status.CONVERGED),
            (progress.breakdowns >= MOST_BREAKDOWNS, Status.STEP_FAILED),
            (slow & (region.resolution < problem.slow_radius), Status.ACCEPTABLE),
            (very_slow, Status.NO_PROGRESS),
        ],
        Status.RUNNING,
    )
    limit = first_of([(free == 0, Limit.NO_FREEDOM), (rough, Limit.UNDECLARED_NOISE)], choice.limit)
    return progress._replace(verdict=verdict, limit=limit)
