"""The shape of the region, which follows the level sets of the model."""

import jax.numpy as jnp
from jax import Array

from dfno_jax._core.model.noise import least_curvature
from dfno_jax._core.numerics import eigh, epsilon, identity, magnitude, normalised, number, select
from dfno_jax._core.state import Method, Model, Problem, Region

RATE = 0.7  # over n: the part of the way to the Hessian's shape that one evaluation turns
RATE_NOISY = 0.3  # a Hessian from noisy values changes by chance too
RATE_RESIDUALS = 0.2  # residuals are near linear in any metric, and a long region hides their bends
SPREAD = 20.0  # an eigenvalue counts as at most this many times the typical one, or as few
ELONGATION = 0.3  # the ratio of the axes stays near epsilon to minus this power, or under it
BREAKING = 0.45  # and never passes this power, at which the step's algebra would fail


def adapt(
    region: Region, model: Model, evaluations: Array, problem: Problem, method: Method
) -> tuple[Region, Model]:
    """Turn the region toward the Hessian, at constant volume.

    Returns it, and the model in its new coordinates.
    """
    _, hessian, size = normalised(model.gradient, model.hessian)
    eigenvalues, basis = eigh(hessian)
    free, rounding = number(problem.free, hessian), epsilon(hessian)

    # A direction that is already very long is treated as curved enough, and stops growing.
    squared_lengths = jnp.sum((region.axes @ basis) ** 2, axis=0)
    stiffest = jnp.max(jnp.abs(eigenvalues) / squared_lengths)
    floor = stiffest * squared_lengths * rounding ** (2 * ELONGATION)
    curvatures = jnp.maximum(jnp.abs(eigenvalues), floor) + rounding**0.6
    if method.noisy:
        assumed = least_curvature(region, problem) @ basis * basis
        curvatures += model.noise / size * assumed.sum(axis=0)
    logs = jnp.log(curvatures)

    weights = free @ basis**2 / problem.dimension  # fixed variables have no say
    logs = jnp.clip(logs - weights @ logs, -jnp.log(SPREAD), jnp.log(SPREAD))
    pace = RATE_RESIDUALS if method.residuals else RATE_NOISY if method.noisy else RATE
    rate = jnp.minimum(pace * number(evaluations, logs) / problem.dimension, 0.5)
    stretch = jnp.exp((weights @ logs - logs) * rate / 2)

    spectra = jnp.stack([stretch - 1, 1 / stretch - 1, eigenvalues * stretch**2])
    turn, unturn, turned = (basis[None] * spectra[:, None]) @ basis.T * jnp.outer(free, free)[None]
    unit = identity(hessian)
    axes, metric = region.axes @ (unit + turn), (unit + unturn) @ region.metric
    sound = magnitude(axes) * magnitude(metric) < rounding**-BREAKING
    turned_region = region._replace(axes=axes, metric=metric)
    turned_model = model._replace(gradient=model.gradient @ (unit + turn), hessian=size * turned)
    return select(sound, (turned_region, turned_model), (region, model))
