"""The resolution, under which the radius may not fall, and how fine it must get for the end."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dfno_jax._core.numerics import code, magnitude, norm, tiny
from dfno_jax._core.state import Model, Problem, Region, Run
from dfno_jax._core.status import Reason

REFINE = 0.1  # the resolution falls by at least this factor,
LEAP = 1e-6  # and by as much as this one when the model's minimiser is that close
SLACK = 1.5  # a resolution this near its floor has reached it
CONDITION = 1e4  # how much flatter than a refuted model a direction may turn out to be
CLOSER = 0.03  # and the run then looks at least this much closer
ROUNDINGS = 30.0  # the model must curve by this many roundings of f over its region


class Floor(NamedTuple):
    radius: Array  # the finest resolution that is both wanted and possible
    reason: Array  # the `Reason` that sets it
    in_x: Array  # the same, without regard to the precision of the values
    coarsest: Array  # the radius under which some variable cannot move


def floor(run: Run, problem: Problem) -> Floor:
    reach = norm(run.region.axes)  # how far each variable moves in a radius of 1
    wanted = _wanted(run, reach, problem)
    rounding = 4 * problem.point_epsilon * jnp.abs(run.model.centre) / (run.region.scale * reach)
    by_points = jnp.where(problem.free, rounding, jnp.inf).min()
    by_values = _resolved_by_values(run.model, problem)
    in_x = jnp.maximum(wanted, by_points)
    cases = [
        (by_values > in_x, Reason.VALUE_PRECISION),
        (by_points > wanted, Reason.POINT_PRECISION),
    ]
    coarsest = jnp.where(problem.free, rounding, 0).max()
    return Floor(jnp.maximum(in_x, by_values), code(cases, Reason.RADIUS_FINAL), in_x, coarsest)


def tolerance(region: Region, problem: Problem) -> Array:
    """The error allowed in each variable, in its own size."""
    return (problem.accuracy / region.scale).clip(max=problem.radius_final)


def _wanted(run: Run, reach: Array, problem: Problem) -> Array:
    """A radius at which a short step means that x is within `radius_final` of the minimiser.

    For a true Hessian it is enough that no variable can move farther than that. But a direction
    whose curvature is overrated gives a short step far from the minimiser. So once the check
    has refuted the Hessian, the region's shortest axis goes much finer.
    """
    longest = jnp.where(problem.free, reach, 0).max()
    elongation = longest * jnp.where(problem.free, norm(run.region.metric.T), 0).max()
    margin = jnp.where(run.check.refuted, jnp.minimum(CLOSER, elongation / CONDITION), 1)
    return margin * jnp.where(problem.free, tolerance(run.region, problem) / reach, jnp.inf).min()


def _resolved_by_values(model: Model, problem: Problem) -> Array:
    """The radius under which the model's curvature drowns in the rounding of f."""
    # A model that seems linear or flat is still checked at radii well under the first.
    assumed = magnitude(model.gradient) * jnp.minimum(model.radius / problem.radius_init, 1) / 100
    curvature = magnitude(model.hessian) + assumed + tiny(model.value)
    rounding = ROUNDINGS * problem.value_epsilon * jnp.abs(model.value)
    return jnp.minimum(model.radius * jnp.sqrt(rounding / curvature), problem.radius_init / 10)


def refine(region: Region, aim: Array, finest: Array) -> Region:
    """Lower the resolution toward `aim`, the length of the step that the model would take."""
    old = region.resolution
    resolution = jnp.clip(jnp.clip(aim, LEAP * old, REFINE * old), finest, old)
    radius = jnp.maximum(jnp.minimum(old / 2, 3 * aim), resolution)
    return region._replace(radius=radius, resolution=resolution)
