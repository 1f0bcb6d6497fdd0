"""Probes: points chosen to teach the model the part of the gradient that it knows least."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dfno_jax._core.frame import Frame, admit
from dfno_jax._core.model import Fit
from dfno_jax._core.numerics import first_largest, identity, magnitude, norm, normalise, unit_sized
from dfno_jax._core.rescue import Wall
from dfno_jax._core.state import Failures, Problem
from dfno_jax._core.trust_step import Step

POWER_STEPS = 3  # the direction of most doubt is needed only roughly
SETTLED = 1.0  # a bound needs no probe when its slope is this many times the slope's likely error
DOWNHILL = 2.0  # how much more a probe is worth if it may also lower f


class Probe(NamedTuple):
    offset: Array  # (n,), in the region's coordinates
    doubt: Array  # the largest variance of the slope along any probe worth making


def least_known(covariance: Array, projector: Array) -> Array:
    """The direction within a face along which the gradient's variance is largest."""
    within = projector @ unit_sized(covariance) @ projector
    direction = within[first_largest(within.diagonal())]
    for _ in range(POWER_STEPS - 1):
        direction = within @ normalise(direction)
    return direction


def best_probe(
    fit: Fit,
    step: Step,
    length: Array,
    frame: Frame,
    wall: Wall,
    failures: Failures,
    problem: Problem,
) -> Probe:
    """The most informative feasible probe of the given length, in radii.

    The candidates go to both sides along the least known direction, and along each variable,
    since in a corner only those are sure to have room.
    """
    model, covariance = fit.model, fit.covariance
    directions = normalise(jnp.vstack([least_known(covariance, step.projector), frame.metric.T]))
    moves = frame.displace(length * directions)
    moves = jnp.vstack([moves[:1], moves[1:] * identity(moves)])  # exactly one variable each
    offsets = (
        frame.locate(admit(frame.centre[None] + jnp.vstack([moves, -moves]), problem)) / length
    )
    offsets /= jnp.maximum(norm(offsets), 1)[:, None]  # clipping can lengthen a step in the metric

    variances = jnp.sum(offsets @ covariance * offsets, axis=1)
    slopes = offsets @ model.gradient
    error = jnp.sqrt(variances) * (magnitude(model.hessian) + fit.misfit)
    leaves_bound = jnp.tile(jnp.append(False, step.held), 2)
    settled = leaves_bound & (slopes > SETTLED * error) & (frame.radius < problem.radius_init)
    variances = jnp.where(
        settled | (length * (offsets @ wall.normal) > wall.distance), 0, variances
    )

    latest_failure = failures.points[(failures.total - 1) % len(failures.points)]
    risky = (failures.streak > 0) & (offsets @ normalise(frame.locate(latest_failure)) > 0.7)
    worth = variances * jnp.where(risky, 0.01, jnp.where(slopes < 0, DOWNHILL, 1))
    return Probe(length * offsets[first_largest(worth)], variances.max())
