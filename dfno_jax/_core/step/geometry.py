"""Geometry steps, or probes: points that teach the model the slope that it knows least."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dfno_jax._core.model import Fit
from dfno_jax._core.numerics import (
    diagonal,
    divisor,
    epsilon,
    first_largest,
    identity,
    magnitude,
    norm,
    normalise,
    unit_sized,
)
from dfno_jax._core.space import Frame, admit, edges
from dfno_jax._core.state import Problem, Run
from dfno_jax._core.step.trust_step import Step

POWER_STEPS = 3  # the direction of largest variance is needed only roughly
DOWNHILL = 2.0  # how much more a probe is worth if it may also lower f
RISKY = 0.01  # and how much less if it heads for the point that has just failed


class GeometryStep(NamedTuple):
    direction: Array  # (n,), in the region's coordinates; shorter than 1 if the box is in the way
    variance: Array  # the largest variance of the slope along any probe worth making


def has_blind_spot(fit: Fit) -> Array:
    """Whether the points leave a direction out altogether, as after a failed first point."""
    return magnitude(fit.covariance) > epsilon(fit.covariance) ** -0.6


def least_known(covariance: Array) -> Array:
    """The direction along which a covariance is largest, by the power method."""
    covariance = unit_sized(covariance)
    direction = covariance[first_largest(diagonal(covariance))]
    for _ in range(POWER_STEPS - 1):
        direction = covariance @ direction
    return direction


def geometry_step(run: Run, fit: Fit, step: Step, length: Array, problem: Problem) -> GeometryStep:
    """The most informative feasible probe of the given length, in radii.

    The candidates go to both sides along the least known direction within the step's face, and
    along each variable, since in a corner only those are sure to have room.
    """
    model, frame, covariance = fit.model, fit.frame, fit.covariance
    within_face = normalise(least_known(step.projector @ covariance @ step.projector))
    points = _candidates(within_face, length, frame, problem)
    directions = frame.locate(points) / length
    directions /= jnp.maximum(norm(directions), 1)[:, None]  # clipping can lengthen a move

    # A bound needs no probe when the slope into the box is steeper than its likely error.
    variances = jnp.sum(directions @ covariance * directions, axis=1)
    slopes = directions @ model.gradient
    error = jnp.sqrt(variances) * (magnitude(model.hessian) + fit.misfit)
    leaves_bound = jnp.tile(jnp.append(False, step.held), 2)
    settled = leaves_bound & (slopes > error) & (frame.radius < problem.radius_init)
    beyond_wall = length * (directions @ step.wall.normal) > step.wall.distance
    variances = jnp.where(settled | beyond_wall, 0, variances)

    latest = run.failures.points[(run.failures.total - 1) % len(run.failures.points)]
    risky = (run.failures.streak > 0) & (directions @ normalise(frame.locate(latest)) > 0.7)
    worth = variances * jnp.where(risky, RISKY, jnp.where(slopes < 0, DOWNHILL, 1))
    return GeometryStep(directions[first_largest(worth)], variances.max())


def _candidates(direction: Array, length: Array, frame: Frame, problem: Problem) -> Array:
    """Forward along the direction and each variable, and then backward."""
    centre, widths = frame.centre, frame.stride / norm(frame.metric.T)
    singles = identity(widths) * widths[None]
    if problem.rows is not None:
        singles = edges(centre, length * widths, problem)[0].T / length
        singles /= divisor(norm(frame.locate(centre[None] + length * singles)) / length)[:, None]
    moves = length * jnp.vstack([frame.displace(direction), singles])
    return admit(centre[None] + jnp.vstack([moves, -moves]), frame.stride, problem)
