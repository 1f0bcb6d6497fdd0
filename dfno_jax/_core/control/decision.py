"""What to do with the model's step: take it, mend the model first, or look closer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dfno_jax._core.control import radius, resolution
from dfno_jax._core.control.failures import has_failed
from dfno_jax._core.control.resolution import tolerance
from dfno_jax._core.model import Fit, find_slot
from dfno_jax._core.numerics import code, magnitude, norm, select, tiny
from dfno_jax._core.space import admit
from dfno_jax._core.state import Method, Problem, Purpose, Region, Run, is_near_check
from dfno_jax._core.step import GeometryStep, Step, geometry_step, has_blind_spot

SHORT = 0.3  # a step under this share of the resolution says that the resolution is too coarse
HALVES = 0.5  # a step that promises this share of a sum of squares is never short
READY = 1e-3  # of the first radius: after so short a step, the Jacobian is worth measuring
POISED = 14.0  # the variance of the slope above which a poor step is blamed on the points
POISED_TO_REFINE = 2.2  # less is tolerated before the resolution falls
SURE = 0.2  # but more, up to 30 times, if the model's misfit is under this share of its curvature
GEOMETRY_LENGTH = 0.25  # of the radius,
GEOMETRY_FLOOR = 0.5  # but at least this share of the resolution


class Choice(NamedTuple):
    """The point to lead the next round, and the region that goes with it."""

    point: Array
    purpose: Array
    length: Array  # of the move to it, in the metric
    region: Region
    exhausted: Array  # the model is sound at the finest resolution, and offers nothing more
    reason: Array  # what sets that resolution


def decide(
    run: Run, fit: Fit, step: Step, outcome: radius.Outcome, problem: Problem, method: Method
) -> Choice:
    """Take the step, unless it is short or the last one disappointed. Then either the points are
    to blame, and a probe mends them, or the resolution is, and falls."""
    model, frame = fit.model, fit.frame
    floor = resolution.floor(run, problem)
    # After a long journey the old resolution may be finer than the rounding of x.
    outgrown = frame.radius > 100 * floor.coarsest
    level = jnp.maximum(run.region.resolution, jnp.where(outgrown, 10 * floor.coarsest, 0))
    at_floor = level <= resolution.SLACK * floor.radius

    length = norm(step.offset) * frame.radius
    visible = step.gain > problem.value_epsilon * jnp.abs(model.value) + tiny(step.gain)
    useful = visible & is_new(step.point, run, method)
    short = (length < SHORT * level) | ~useful
    if method.residuals:  # toward a zero of the residuals, steps shrink fast and rightly so
        short &= ~useful | (step.gain < HALVES * model.value) | (length < floor.radius)
    region = run.region._replace(
        radius=jnp.where(short, level, frame.radius), resolution=level, finest=floor.in_x
    )

    suspect = short | outcome.disappointed | has_blind_spot(fit)
    probe = lax.cond(
        suspect,
        lambda: geometry_step(run, fit, step, _geometry_length(region) / frame.radius, problem),
        lambda: GeometryStep(jnp.zeros_like(step.offset), jnp.zeros_like(length)),
    )
    variance = probe.variance * (frame.radius / region.radius) ** 2
    # Rounding can keep the variance high.
    patient = run.progress.probes < 2 * problem.free_count + 4
    badly_poised = (variance > _tolerated_variance(fit, short, at_floor)) & patient

    refines = ~badly_poised & (short | outcome.stuck)
    aim = jnp.where(short, jnp.where(useful, length, 0), jnp.inf)
    region = select(refines, resolution.refine(region, aim, floor.radius), region)

    # The end needs a fit at the finest resolution, and its short step is still worth a try.
    fitted_there = at_floor & (frame.radius <= resolution.SLACK * level)
    untried = short & useful & (run.round.purpose != Purpose.SHORT_STEP)
    exhausted = refines & fitted_there & ~untried
    if method.residuals and not method.noisy:
        exhausted |= (model.value == 0) | (short & _is_ready(run, step, useful, problem))
    probes, reach = badly_poised | ~useful, _geometry_length(region)
    probed = admit(
        frame.centre + frame.displace(probe.direction * reach / frame.radius), frame.stride, problem
    )
    return Choice(
        point=jnp.where(probes, probed, step.point),
        purpose=code([(probes, Purpose.GEOMETRY), (short, Purpose.SHORT_STEP)], Purpose.STEP),
        length=jnp.where(probes, reach, length),
        region=region,
        exhausted=exhausted,
        reason=floor.reason,
    )


def is_new(point: Array, run: Run, method: Method) -> Array:
    """Whether evaluating a point could tell anything. Under noise a repeat can."""
    new = ~has_failed(run.failures, point)
    return new if method.noisy else new & ~find_slot(run.archive, point)[1]


def _is_ready(run: Run, step: Step, useful: Array, problem: Problem) -> Array:
    """Whether a least-squares step is so short that the check should come next.

    That measures the Jacobian, as geometry steps would. If it was sound, the steps can be trusted.
    """
    assert run.calibration is not None
    moves = jnp.abs(step.point - run.model.centre) / run.region.scale
    checked = run.check.passed & is_near_check(run)
    limit = jnp.where(checked, tolerance(run.region, problem), READY * problem.radius_init)
    return (~useful | jnp.all(moves <= limit)) & (~checked | run.calibration.is_sound)


def _geometry_length(region: Region) -> Array:
    return jnp.maximum(GEOMETRY_LENGTH * region.radius, GEOMETRY_FLOOR * region.resolution)


def _tolerated_variance(fit: Fit, short: Array, at_floor: Array) -> Array:
    credit = jnp.clip(SURE * magnitude(fit.model.hessian) / fit.misfit, 1, 30) ** 2
    return jnp.where(at_floor, 1, credit) * jnp.where(short, POISED_TO_REFINE, POISED)
