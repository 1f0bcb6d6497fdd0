"""What to do with the model's step: take it, mend the model first, or look closer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dfno_jax._core import archive, radius, rescue
from dfno_jax._core.frame import Frame, admit
from dfno_jax._core.geometry import best_probe
from dfno_jax._core.model import Fit
from dfno_jax._core.numerics import epsilon, norm, select, tiny
from dfno_jax._core.state import Method, Problem, Purpose, Region, Run
from dfno_jax._core.status import Limit
from dfno_jax._core.trust_step import Step

SHORT = 0.3  # a step under this share of the resolution is not worth an evaluation yet
COLLAPSE = 0.1  # the radius falls by this factor after a short step
DOUBT = 8.0  # the variance of the slope above which a bad step is blamed on the points
DOUBT_TO_REFINE = 2.5  # less is tolerated before the resolution falls
DOUBT_TO_END = 2.0
BLIND_SPOT = 0.6
PROBE_LENGTH = 0.25  # of the radius,
PROBE_FLOOR = 0.5  # but at least this share of the resolution
DEEPER = 0.01
SURE = 0.2


class Choice(NamedTuple):
    """The next point, and the region that goes with it."""

    point: Array
    purpose: Array
    region: Region
    exhausted: Array  # the model is sound at the finest resolution, and offers nothing more
    limit: Array  # what sets that resolution


def probe_length(region: Region) -> Array:
    return jnp.maximum(PROBE_LENGTH * region.radius, PROBE_FLOOR * region.resolution)


def decide(
    run: Run,
    outcome: radius.Outcome,
    fit: Fit,
    step: Step,
    frame: Frame,
    wall: rescue.Wall,
    problem: Problem,
    method: Method,
) -> Choice:
    """Choose between the step and a probe. The model's flaws are ruled out before the
    resolution is lowered, and the run is exhausted when it can be lowered no more."""
    region, model = run.region, fit.model
    floors = jnp.stack(
        [
            radius.wanted(
                region,
                problem,
                jnp.where(
                    run.progress.evaluations
                    < radius.KNOW * (problem.dimension + 1) * (problem.dimension + 2) / 2,
                    radius.MARGIN,
                    1,
                ),
            ),
            radius.resolved_by_values(model, problem),
            radius.resolved_by_points(region, frame.centre, problem),
        ]
    )  # in the order of `Limit`
    floors = floors.at[0].multiply(
        jnp.where(outcome.stuck & (run.round.purpose == Purpose.STEP), DEEPER, 1)
    )
    finest = floors.max()
    at_finest = region.resolution <= radius.SNAP * finest

    length = norm(step.offset) * region.radius
    gains = step.gain > problem.value_epsilon * jnp.abs(model.value) + tiny(step.gain)
    useful = gains & is_new(step.point, run, method)
    short = (length < SHORT * region.resolution) | ~useful
    collapsed = jnp.maximum(COLLAPSE * region.radius, region.resolution)
    region = region._replace(radius=jnp.where(short, collapsed, region.radius))
    cornered = short & (region.radius <= region.resolution)

    # The variance was computed at the radius of the fit, and grows as the radius falls.
    probe = best_probe(
        fit, step, probe_length(region) / frame.radius, frame, wall, run.failures, problem
    )
    doubt = probe.doubt * (frame.radius / region.radius) ** 2
    tolerated = jnp.where(cornered, jnp.where(at_finest, DOUBT_TO_END, DOUBT_TO_REFINE), DOUBT)
    from dfno_jax._core.numerics import magnitude

    tolerated *= jnp.where(
        at_finest, 1, jnp.clip(SURE * magnitude(model.hessian) / fit.misfit, 1, 30) ** 2
    )
    unsound = (doubt > tolerated) & (
        run.progress.probes < 2 * problem.free.sum(dtype=jnp.int32) + 4
    )
    refines = ~unsound & (cornered | outcome.stuck)
    finer = select(
        refines,
        radius.refine(region, jnp.where(short, jnp.where(useful, length, 0), jnp.inf), finest),
        region,
    )

    # One short step is taken at each new resolution, and one before the end.
    was_short = run.round.purpose == Purpose.SHORT_STEP
    last_step = short & useful & (~was_short | outcome.eager)
    exhausted = refines & at_finest & (frame.radius <= radius.SNAP * region.resolution) & ~last_step
    wasted = (
        ~useful
        | (was_short & ~refines & outcome.disappointed)
        | (~at_finest & (length < finest / 10))
    )
    probes = (
        unsound & (short | outcome.disappointed | (probe.doubt > epsilon(doubt) ** -BLIND_SPOT))
    ) | (short & wasted)

    offset = jnp.where(
        probes,
        probe.offset * probe_length(finer) / probe_length(region),
        step.offset * finer.radius / length,
    )
    fits = ~probes & (length <= 1.01 * finer.radius)
    point = jnp.where(fits, step.point, admit(frame.centre + frame.displace(offset), problem))
    purpose = jnp.where(probes, Purpose.PROBE, jnp.where(short, Purpose.SHORT_STEP, Purpose.STEP))
    limit = jnp.where(
        floors[0] == finest,
        Limit.RADIUS_FINAL,
        jnp.where(floors[1] == finest, Limit.VALUE_PRECISION, Limit.POINT_PRECISION),
    )
    return Choice(point, purpose.astype(jnp.int32), finer, exhausted, limit.astype(jnp.int32))


def is_new(point: Array, run: Run, method: Method) -> Array:
    """Whether evaluating a point could tell anything. Under noise a repeat can."""
    new = jnp.all(jnp.isfinite(point)) & ~rescue.has_failed(run.failures, point)
    return new if method.noisy else new & ~archive.holds(run.archive, point)
