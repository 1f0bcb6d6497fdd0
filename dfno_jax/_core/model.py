"""Fitting the quadratic model to the stored evaluations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dfno_jax._core import kernel as kernels
from dfno_jax._core.frame import Frame
from dfno_jax._core.numerics import (
    add_diagonal,
    cholesky,
    divisor,
    epsilon,
    huge,
    identity,
    magnitude,
    norm,
    number,
    solve_lower,
    tiny,
)
from dfno_jax._core.outliers import ceiling_after, soften
from dfno_jax._core.state import Archive, Model, Problem

FORGET = 0.04  # the last Hessian is dropped if the misfit without it is this much of that with it
JITTER = 4.0  # in roundings for each point: enough to keep the factorisation alive


class Fit(NamedTuple):
    """A model, and what else its fit tells. Only the model outlives the step."""

    model: Model
    covariance: Array  # (n, n), of the gradient, in units of the kernel's amplitude
    smoothed: Array  # (m,): the stored values without their noise
    misfit: Array  # the data's distance from the prior, in units of f
    log_volume: Array  # half the log determinant in the restricted likelihood


def fit(
    archive: Archive,
    frame: Frame,
    prior: Model,
    problem: Problem,
    adaptive: bool,
    breakdowns: Array,
    noise_profile: Array | float = 0.0,
) -> Fit:
    """The posterior mean of a Gaussian process with a free affine part.

    `prior.hessian`, in the frame's coordinates, is the prior mean of the Hessian. A point's
    noise has variance `prior.noise_share * noise_profile`, relative to the kernel's.
    """
    steps = frame.locate(archive.points)
    used = archive.used & (norm(steps) < huge(steps) ** 0.11)  # the kernel takes eighth powers
    level = archive.values[archive.centre]
    rises, penalised = soften(jnp.where(used, archive.values - level, 0), norm(steps), level, prior, adaptive)
    used &= ~penalised
    steps = jnp.where(used[:, None], steps, 0)
    unit = divisor(jnp.maximum(magnitude(rises), magnitude(prior.hessian)))
    expected = jnp.sum(steps @ (prior.hessian / unit) * steps, axis=1) / 2

    # A linear term in the kernel changes no fit, since the affine part is free. It keeps the
    # matrix well conditioned among points near the centre.
    kernel = kernels.build(steps, prior.hessian, frame.normals, problem, adaptive)
    matrix = kernel.matrix + steps @ steps.T
    jitter = JITTER * epsilon(steps) * len(steps) * 30.0 ** number(breakdowns, steps)
    noise = prior.noise_share * noise_profile
    nugget = jitter * matrix.diagonal() + epsilon(steps) ** 1.5 + noise
    factor = cholesky(add_diagonal(matrix, jnp.where(used, nugget, 1)))

    # Generalised least squares for the affine part, of the rises and of the prior's share in them.
    columns = jnp.column_stack([number(used, steps), steps, rises / unit, expected])
    whitened = solve_lower(factor, columns)
    affine, targets = whitened[:, :-2], whitened[:, -2:]
    information = affine.T @ affine
    ridge = jitter * information.diagonal() + epsilon(steps) ** 2
    small_factor = cholesky(add_diagonal(information, ridge))
    root = solve_lower(small_factor, identity(small_factor))
    coefficients = root.T @ (root @ (affine.T @ targets))
    residuals = targets - affine @ coefficients

    # Powell's remedy for a Hessian that one wild value has spoilt.
    keep = number(norm(residuals[:, 0]) >= FORGET * norm(residuals[:, 0] - residuals[:, 1]), steps)
    residual = residuals[:, 0] - keep * residuals[:, 1]
    coefficients = (coefficients[:, 0] - keep * coefficients[:, 1]) * unit
    weights = solve_lower(factor, residual, transposed=True)
    change = kernels.hessian_change(kernel, weights, problem, adaptive)

    free = number(problem.free, steps)
    smoothed = jnp.where(used, level + rises - unit * (noise * weights), jnp.inf)
    model = prior._replace(
        centre=frame.centre,
        radius=frame.radius,
        value=smoothed[archive.centre],
        ceiling=ceiling_after(prior, level, rises),
        gradient=coefficients[1:] * free,
        hessian=(keep * (prior.hessian + prior.hessian.T) / 2 + unit * change)
        * jnp.outer(free, free),
    )
    covariance = (root[:, 1:].T @ root[:, 1:] - identity(steps)) * jnp.outer(free, free)
    log_volume = jnp.log(factor.diagonal()).sum() + jnp.log(small_factor.diagonal()).sum()
    return Fit(model, covariance, smoothed, unit * norm(residual) + tiny(steps), log_volume)


def decrease(model: Model, step: Array) -> Array:
    """How much lower the model is at a step u than at its centre."""
    return -step @ (model.gradient + model.hessian @ step / 2)


def relief(model: Model) -> Array:
    """Roughly how much the model varies over its region."""
    return magnitude(model.gradient) + magnitude(model.hessian)
