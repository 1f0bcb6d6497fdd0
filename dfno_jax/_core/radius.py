"""The size of the region: how a step is judged, and when the resolution falls."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dfno_jax._core.archive import spread
from dfno_jax._core.frame import frame_at
from dfno_jax._core.numerics import huge, magnitude, norm, tiny
from dfno_jax._core.state import Method, Model, Problem, Purpose, Region, Run

POOR_RATIO = 0.1  # of actual to predicted decrease: up to here a step has disappointed
GOOD_RATIO = 0.6
SHRINK = 0.55
SHRINK_NOISY = 0.7  # one bad draw says less
HOLD = 1.15
GROW = 3.5  # times the length of a good step
GROW_NOISY = 2.5
SNAP = 1.5  # a radius within this factor of the resolution becomes the resolution
FIRST = 0.35  # the first step is n to this power times the first points' distance
RETREAT = 0.6  # times the length of a step that could not be evaluated
RETREAT_AT_WALL = 0.5  # per n failures along an edge: each of them also moves the wall
REFINE = 0.1  # the resolution falls by at least this factor,
LEAP = 1e-6  # and by at most this one, if the model's minimiser is that close
FINAL = 1.0  # times `radius_final`: the region's longest reach at the end
MARGIN = 1e-4
KNOW = 5.0
EAGER = 100.0
ROUNDINGS = 30.0  # the model must curve by this many roundings of f over its region


class Outcome(NamedTuple):
    """How the last round did."""

    eager: Array
    disappointed: Array  # a step gained much less than the model promised
    stuck: Array  # a step gained nothing, though the radius could not be smaller


def judge(run: Run, problem: Problem, method: Method) -> tuple[Region, Outcome]:
    """Resize the region by how well the model foretold the round that has just ended."""
    region, model, last = run.region, run.model, run.round
    radius, resolution = region.radius, region.resolution
    evaluated = jnp.isfinite(last.lowest)
    stepped = evaluated & ((last.purpose == Purpose.STEP) | (last.purpose == Purpose.SHORT_STEP))
    ratio = (model.value - last.lowest + model.noise) / (last.gain + model.noise)
    disappointed = stepped & ~(ratio > POOR_RATIO)

    length = last.length
    if method.batch_size > 1:  # another point of the round may have gone farther
        moved = norm(frame_at(run.archive, region, problem).locate(model.centre)) * radius
        length = jnp.maximum(length, moved)
    shrink, grow = (SHRINK_NOISY, GROW_NOISY) if method.noisy else (SHRINK, GROW)
    judged = jnp.where(
        disappointed,
        jnp.minimum(shrink * radius, length),
        jnp.maximum(shrink * radius, jnp.where(ratio > GOOD_RATIO, grow, HOLD) * length),
    )
    judged = jnp.maximum(judged, resolution)
    radius = jnp.where(stepped, jnp.minimum(judged, huge(radius) ** 0.75), radius)

    scouted = last.purpose == Purpose.SCOUT
    radius = jnp.where(scouted & (spread(run.archive) > 0), jnp.maximum(radius, length), radius)
    starting = last.purpose == Purpose.START
    radius = jnp.where(starting, radius * problem.dimension**FIRST, radius)

    retreat = jnp.where(
        last.walled,
        radius * RETREAT_AT_WALL ** (1 / problem.dimension),
        RETREAT * jnp.where(last.purpose <= Purpose.SHORT_STEP, length, radius),
    )
    retreat = jnp.maximum(retreat, jnp.minimum(finest_in_x(region, model.centre, problem), radius))
    radius = jnp.where(evaluated | scouted | starting, radius, retreat)

    stuck = stepped & ~(ratio > 0) & (region.radius <= resolution)
    region = region._replace(radius=radius, resolution=jnp.minimum(resolution, radius))
    return region, Outcome(stepped & (ratio > EAGER), disappointed, stuck)


def wanted(region: Region, problem: Problem, margin: Array | float = 1.0) -> Array:
    """The radius at which no variable can move by more than `radius_final`."""
    longest = jnp.where(problem.free, norm(region.axes), 0).max()
    elongation = longest * jnp.where(problem.free, norm(region.metric.T), 0).max()
    return FINAL * problem.radius_final / longest * jnp.minimum(1, margin * elongation)


def resolved_by_points(region: Region, centre: Array, problem: Problem) -> Array:
    """The radius under which no variable can move by more than a few roundings."""
    rounding = 4 * problem.point_epsilon * jnp.abs(centre) / (problem.scale * norm(region.axes))
    return jnp.where(problem.free, rounding, jnp.inf).min()


def resolved_by_values(model: Model, problem: Problem) -> Array:
    """The radius under which the model's curvature drowns in the rounding of f."""
    # A model that seems linear or flat is still checked at radii well under the first.
    least_curvature = (
        magnitude(model.gradient) * jnp.minimum(model.radius / problem.radius_init, 1) / 100
    )
    curvature = magnitude(model.hessian) + least_curvature + tiny(model.value)
    rounding = ROUNDINGS * problem.value_epsilon * jnp.abs(model.value)
    return jnp.minimum(model.radius * jnp.sqrt(rounding / curvature), problem.radius_init / 10)


def finest_in_x(region: Region, centre: Array, problem: Problem) -> Array:
    return jnp.maximum(wanted(region, problem), resolved_by_points(region, centre, problem))


def refine(region: Region, length: Array, finest: Array) -> Region:
    """Lower the resolution, toward the `length` of the step that the model would take."""
    old = region.resolution
    resolution = jnp.minimum(jnp.maximum(jnp.clip(length, LEAP * old, REFINE * old), finest), old)
    radius = jnp.maximum(jnp.minimum(old / 2, 3 * length), resolution)
    return region._replace(radius=radius, resolution=resolution)
