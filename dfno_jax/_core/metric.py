"""The shape of the region, which follows the level sets of the model."""

import jax.numpy as jnp
from jax import Array

from dfno_jax._core.numerics import divisor, eigh, epsilon, identity, magnitude, number
from dfno_jax._core.state import Model, Problem, Region

RATE = 0.4  # over n: the part of the way to the Hessian's shape that one evaluation turns
SPREAD = 20.0  # an eigenvalue counts as at most this many times the typical one, or as few
ELONGATION = 0.3  # the axes' ratio stays under epsilon to minus this power


def adapt(
    region: Region, model: Model, problem: Problem, evaluations: Array
) -> tuple[Region, Array]:
    """Turn the region toward the Hessian, at constant volume.

    Returns it, and the model's Hessian in its new coordinates.
    """
    hessian, free = model.hessian, number(problem.free, model.hessian)
    size = divisor(jnp.maximum(magnitude(hessian), magnitude(model.gradient)))
    eigenvalues, basis = eigh(hessian / size)

    # A direction that is already very long is treated as curved enough, and stops growing.
    squared_lengths = jnp.sum((region.axes @ basis) ** 2, axis=0)
    stiffest = jnp.max(jnp.abs(eigenvalues) / squared_lengths)
    floor = stiffest * squared_lengths * epsilon(hessian) ** (2 * ELONGATION)
    logs = jnp.log(jnp.maximum(jnp.abs(eigenvalues), floor) + epsilon(hessian) ** 0.75)

    weights = free @ basis**2 / problem.dimension  # fixed variables have no say
    logs = jnp.clip(logs - weights @ logs, -jnp.log(SPREAD), jnp.log(SPREAD))
    rate = jnp.minimum(RATE * number(evaluations, logs) / problem.dimension, 0.5)
    shrink = jnp.exp((weights @ logs - logs) * rate / 2)

    unit = identity(hessian)
    turn = unit + (basis * (shrink - 1)[None]) @ basis.T * jnp.outer(free, free)
    unturn = unit + (basis * (1 / shrink - 1)[None]) @ basis.T * jnp.outer(free, free)
    axes, metric = region.axes @ turn, unturn @ region.metric
    metric = metric @ (2 * unit - axes @ metric)  # a Newton step keeps the pair inverse
    return region._replace(axes=axes, metric=metric), turn @ hessian @ turn
