"""The feasible set. No other part works out for itself where a point may lie."""

import jax.numpy as jnp
from jax import Array, lax

from dfno_jax._core.state import Problem


def admit(points: Array, problem: Problem) -> Array:
    """The nearest points inside the box that the objective can tell apart."""
    if points.dtype == jnp.float64:
        single = lax.reduce_precision(points, exponent_bits=11, mantissa_bits=23)
        points = jnp.where(problem.point_epsilon > 1e-10, single, points)
    lower, upper = (jnp.broadcast_to(v, points.shape) for v in (problem.lower, problem.upper))
    return jnp.minimum(jnp.maximum(points, lower), upper)
