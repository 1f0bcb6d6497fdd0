"""When a run ends, and what it may claim."""

import jax.numpy as jnp
from jax import Array

from dfno_jax._core.control.decision import Choice
from dfno_jax._core.control.failures import has_failed
from dfno_jax._core.control.resolution import SLACK
from dfno_jax._core.control.search import sweep_length
from dfno_jax._core.numerics import code, huge
from dfno_jax._core.state import Method, Problem, Purpose, Run
from dfno_jax._core.status import Reason, Status
from dfno_jax._core.step import Step

SLOW_PATIENCE = 5  # times `max_slow_steps`, while the resolution is still coarse
FAR = 1e12  # times the problem's own lengths: a variable that goes this far has escaped
MOST_BREAKDOWNS = 8  # by then the jitter outweighs the data
CRAWLING = 0.3  # a slow run that fails at this rate is creeping along an edge
SEARCH_SWEEPS = 12  # before a run without any value gives up


def budget_left(run: Run, problem: Problem) -> Array:
    return problem.max_evals - (run.progress.evaluations - problem.prepaid)


def status(run: Run, problem: Problem) -> Array:
    """The method's verdict, or the user's limits. So a larger budget lets a run go on."""
    found = run.best.value < jnp.inf
    cut_short = (run.progress.verdict == Status.RUNNING) & (budget_left(run, problem) <= 0)
    cases = [
        (found & (run.best.value <= problem.objective_limit), Status.TARGET_REACHED),
        # Restarts have borne the run out, and it was only averaging further.
        (found & cut_short & (run.progress.reason == int(Reason.NOISE)), Status.CONVERGED),
        (found & cut_short, Status.MAX_EVALS),
        (cut_short, Status.FAILED_START),
    ]
    return code(cases, run.progress.verdict)


def conclude(run: Run, choice: Choice, step: Step, problem: Problem, method: Method) -> Run:
    """Give the method's verdict; or claim one, if fresh evaluations could refute it."""
    progress, region = run.progress, run.region
    found, all_fixed = jnp.isfinite(run.best.value), problem.free_count == 0
    sweep = sweep_length(problem)
    searched = all_fixed | (progress.searches > SEARCH_SWEEPS * sweep)
    hemmed_in = (region.radius <= SLACK * region.finest) & (run.failures.streak > 2 * sweep)
    on_edge = (step.wall.distance < 1) | has_failed(run.failures, step.point)

    smooth = not method.noisy  # a noisy run ends by its restarts
    slow = smooth & (problem.max_slow_steps > 0) & (progress.slow_steps > problem.max_slow_steps)
    very_slow = slow & ((progress.slow_steps - 1) // SLOW_PATIENCE >= problem.max_slow_steps)

    # A finite value is no failure until the check has shown that f jumps there.
    jumps = run.failures.finite & (run.failures.penalty < jnp.inf)
    stuck = hemmed_in | (choice.exhausted & on_edge) | (slow & (run.failures.rate > CRAWLING))
    walled_in = stuck & (jumps | ~run.failures.finite)

    verdict = code(
        [
            (~found & searched, Status.FAILED_START),
            (~found, Status.RUNNING),
            (all_fixed, Status.CONVERGED),
            (_has_escaped(run, problem), Status.UNBOUNDED),
            (walled_in, Status.RESCUE_FAILED),
            (progress.breakdowns >= MOST_BREAKDOWNS, Status.STEP_FAILED),
        ],
        Status.RUNNING,
    )
    claim = code(
        [
            (~found | (verdict != Status.RUNNING), Status.RUNNING),
            (stuck, Status.NO_PROGRESS),
            (choice.exhausted, Status.CONVERGED),
            (slow & (region.resolution < problem.slow_radius), Status.ACCEPTABLE),
            (very_slow, Status.NO_PROGRESS),
        ],
        Status.RUNNING,
    )
    claims, queue = claim != Status.RUNNING, run.round
    reason = code([(all_fixed, Reason.NO_FREEDOM), (walled_in & jumps, Reason.JUMP)], choice.reason)
    return run._replace(
        progress=progress._replace(verdict=verdict, reason=reason),
        check=run.check._replace(claim=claim),
        round=queue._replace(
            size=jnp.where(claims, 0, queue.size),
            purpose=code([(claims, Purpose.CLAIM)], queue.purpose),
        ),
    )


def _has_escaped(run: Run, problem: Problem) -> Array:
    """Whether a variable with no bound ahead has gone very far, or taken f near overflow.

    It must have left the others far behind: an idle one drifts along with one that has a far bound.
    """
    travel = run.best.point - problem.start
    sizes = jnp.where(problem.automatic, problem.scale.clip(min=1), problem.scale)
    extent = jnp.maximum(sizes * jnp.maximum(problem.radius_init, 1), jnp.abs(problem.start))
    distance = jnp.abs(travel) / extent
    unfenced = jnp.isinf(jnp.where(travel > 0, problem.upper, problem.lower))
    loose, fenced = jnp.where(unfenced, distance, 0).max(), jnp.where(unfenced, 0, distance).max()
    far = (loose > FAR) | (run.best.value < -huge(travel) / 1e3)
    return problem.detect_unbounded & far & (loose > fenced * fenced.clip(min=1))
