"""Fitting the quadratic model to the stored evaluations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dfno_jax._core import kernel as kernels
from dfno_jax._core.frame import Frame, frame_at
from dfno_jax._core.numerics import (
    add_diagonal,
    cholesky,
    epsilon,
    huge,
    identity,
    magnitude,
    norm,
    normalised,
    number,
    solve_lower,
    tiny,
)
from dfno_jax._core.outliers import ceiling_after, soften
from dfno_jax._core.state import Method, Model, Problem, Run

FORGET = 0.04  # the last Hessian is dropped if the misfit without it is this share of that with it
JITTER = 4.0  # in roundings for each point: enough to keep the factorisation alive
JITTER_GROWTH = 30.0  # after each breakdown


class Fit(NamedTuple):
    """A model, and what else its fit tells. Only the model outlives the step."""

    model: Model
    frame: Frame
    distances: Array  # (m,): of the stored points, in radii
    covariance: Array  # (n, n), of the gradient, in units of the kernel's amplitude
    smoothed: Array  # (m,): the stored values without their noise
    misfit: Array  # the data's distance from the prior, in units of f
    log_volume: Array  # half the log determinant in the restricted likelihood


class Regression(NamedTuple):
    """Generalised least squares on 1 and u, for each of several columns of targets."""

    coefficients: Array  # (n + 1, targets)
    residuals: Array  # (m, targets), whitened
    covariance: Array  # (n + 1, n + 1)
    factor: Array  # (m, m), which whitens
    log_volume: Array


def regress(covariance: Array, affine: Array, targets: Array, jitter: Array) -> Regression:
    factor, width = cholesky(covariance), affine.shape[1]
    whitened = solve_lower(factor, jnp.hstack([affine, targets]))
    products = whitened[:, :width].T @ whitened
    information = products[:, :width]
    ridge = jitter * information.diagonal() + epsilon(affine) ** 2  # for directions left out
    small_factor = cholesky(add_diagonal(information, ridge))
    solved = solve_lower(small_factor, jnp.hstack([identity(information), products[:, width:]]))
    solved = solved[:, :width].T @ solved
    residuals = whitened[:, width:] - whitened[:, :width] @ solved[:, width:]
    log_volume = jnp.log(factor.diagonal()).sum() + jnp.log(small_factor.diagonal()).sum()
    return Regression(solved[:, width:], residuals, solved[:, :width], factor, log_volume)


def fit(run: Run, prior: Model, problem: Problem, method: Method) -> Fit:
    """The posterior mean of a Gaussian process with a free affine part.

    `prior` gives the mean of the Hessian, in the region's coordinates, and the noise share.
    """
    archive, frame = run.archive, frame_at(run.archive, run.region, problem)
    steps, level = frame.locate(archive.points), archive.values[archive.centre]
    distances = norm(steps)
    used = archive.used & (distances < huge(steps) ** 0.11)  # the kernel takes eighth powers
    rises = jnp.where(used, archive.values - level, 0)
    rises, penalised = soften(rises, distances, level, prior, method.adaptive)
    used &= ~penalised
    steps = jnp.where(used[:, None], steps, 0)

    # A linear term in the kernel changes no fit, since the affine part is free. It keeps the
    # matrix well conditioned among points near the centre.
    kernel = kernels.build(steps, prior.hessian, frame.normals, problem, method.adaptive)
    matrix = kernel.matrix + steps @ steps.T
    caution = JITTER_GROWTH ** number(run.progress.breakdowns, steps)
    jitter = JITTER * epsilon(steps) * len(steps) * caution
    nugget = jitter * matrix.diagonal() + epsilon(steps) ** 1.5 + prior.noise_share
    matrix = add_diagonal(matrix, jnp.where(used, nugget, 1))

    # The data are fitted with the last Hessian and without. The second is Powell's remedy for a
    # Hessian that one wild value has spoilt.
    rises_in_units, hessian, unit = normalised(rises, prior.hessian)
    unexplained = rises_in_units - jnp.sum(steps @ hessian * steps, axis=1) / 2
    affine = jnp.column_stack([number(used, steps), steps])
    regression = regress(matrix, affine, jnp.column_stack([unexplained, rises_in_units]), jitter)
    misfits = norm(regression.residuals.T)
    forgets = misfits[1] < FORGET * misfits[0]

    def chosen(pair: Array) -> Array:
        return jnp.where(forgets, pair[..., 1], pair[..., 0])

    weights = solve_lower(regression.factor, chosen(regression.residuals), transposed=True)
    # Until there are more points than an affine function fits, these weights are only rounding.
    weights = jnp.where(used.sum(dtype=jnp.int32) > problem.free_count + 1, weights, 0)
    change = kernels.hessian_change(kernel, weights, problem, method.adaptive)
    hessian = jnp.where(forgets, 0, (hessian + hessian.T) / 2) + change
    smoothed = jnp.where(used, level + rises - unit * (prior.noise_share * weights), jnp.inf)
    both_free = problem.free[:, None] & problem.free[None]
    model = prior._replace(
        centre=frame.centre,
        radius=frame.radius,
        value=smoothed[archive.centre] if method.noisy else level,
        gradient=jnp.where(problem.free, unit * chosen(regression.coefficients)[1:], 0),
        hessian=jnp.where(both_free, unit * hessian, 0),
        ceiling=ceiling_after(prior, level, rises),
    )
    covariance = jnp.where(both_free, regression.covariance[1:, 1:] - identity(steps), 0)
    misfit = unit * chosen(misfits) + tiny(unit)
    return Fit(model, frame, distances, covariance, smoothed, misfit, regression.log_volume)


def decrease(model: Model, step: Array) -> Array:
    """How much lower the model is at a step u than at its centre."""
    return -step @ (model.gradient + model.hessian @ step / 2)


def relief(model: Model) -> Array:
    """Roughly how much the model varies over its region."""
    return magnitude(model.gradient) + magnitude(model.hessian)
