"""The radius, which follows how well the model foretells the objective."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dfno_jax._core.model import spread
from dfno_jax._core.numerics import huge, norm
from dfno_jax._core.space import frame_at
from dfno_jax._core.state import Method, Problem, Purpose, Region, Run

POOR_RATIO = 0.07  # of actual to predicted decrease: up to here a step has disappointed
GOOD_RATIO = 0.6
SHRINK = 0.55  # the most that one step takes off the radius, unless it was shorter
GROW = 3.5  # times the length of a good one: a step too long still teaches the curvature
SHRINK_NOISY = 0.6  # one bad draw says less
SHRINK_BATCH = 0.35  # a whole round of them says more,
GROW_BATCH = 1.6  # and a round tries a longer step by itself
FIRST = 0.35  # the first step is n to this power times as long as the first points are apart
RETREAT = 0.6  # times the length of a step that could not be evaluated
RETREAT_AT_WALL = 0.5  # for every n failures along an edge, each of which also moves the wall


class Outcome(NamedTuple):
    """How the last round did."""

    disappointed: Array  # a step gained much less than the model promised
    stuck: Array  # a step gained nothing, though the radius could not be smaller


def judge(run: Run, problem: Problem, method: Method) -> tuple[Region, Outcome]:
    """Resize the region after the round that has just ended."""
    region, model, last = run.region, run.model, run.round
    evaluated = jnp.isfinite(last.lowest)
    was_step = (last.purpose == Purpose.STEP) | (last.purpose == Purpose.SHORT_STEP)
    ratio = (model.value - last.lowest + model.noise) / (last.gain + model.noise)

    radius = jnp.where(
        evaluated,
        jnp.where(was_step, _after_step(run, ratio, problem, method), region.radius),
        jnp.where(last.size > 0, _after_failure(run, was_step, problem), region.radius),
    )
    # A random point that found a slope has shown how far away it is.
    searched = jnp.where(spread(run.archive) > 0, last.length, 0).clip(min=region.radius)
    radius = jnp.where(last.purpose == Purpose.SEARCH, searched, radius)
    # Sizes that were found have been tried only as far as the first points.
    first = region.radius * jnp.where(problem.automatic, 1, problem.dimension**FIRST)
    radius = jnp.where(last.purpose == Purpose.START, first, radius)

    disappointed = evaluated & was_step & ~(ratio > POOR_RATIO)
    stuck = disappointed & ~(ratio > 0) & (region.radius <= region.resolution)
    resized = region._replace(radius=radius, resolution=jnp.minimum(region.resolution, radius))
    return resized, Outcome(disappointed, stuck)


def _after_step(run: Run, ratio: Array, problem: Problem, method: Method) -> Array:
    region, length = run.region, run.round.length
    shrink: ArrayLike = SHRINK
    grow: ArrayLike = GROW
    if method.round_size > 1:  # what counts is the move to the round's best point
        several = run.round.size > 1
        moved = norm(frame_at(run.archive, region, problem).locate(run.model.centre))
        length = jnp.where(several & (moved > 0), moved * region.radius, length)
        shrink, grow = (
            jnp.where(several, SHRINK_BATCH, shrink),
            jnp.where(several, GROW_BATCH, grow),
        )
    if method.noisy:
        shrink = SHRINK_NOISY
    radius = jnp.where(
        ratio > POOR_RATIO,
        jnp.maximum(shrink * region.radius, jnp.where(ratio > GOOD_RATIO, grow, 1) * length),
        jnp.minimum(shrink * region.radius, length),
    )
    return jnp.maximum(jnp.minimum(radius, huge(radius) ** 0.45), region.resolution)


def _after_failure(run: Run, was_step: Array, problem: Problem) -> Array:
    radius = run.region.radius
    retreat = jnp.where(
        run.round.walled,
        radius * RETREAT_AT_WALL ** (1 / problem.dimension),
        RETREAT * jnp.where(was_step, run.round.length, radius),
    )
    return jnp.maximum(retreat, jnp.minimum(run.region.finest, radius))
