"""Fitting the quadratic model to the stored evaluations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dfno_jax._core import kernel as kernels
from dfno_jax._core import reading, warp
from dfno_jax._core.frame import Frame, frame_at
from dfno_jax._core.numerics import (
    add_diagonal,
    diagonal,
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
from dfno_jax._core.regression import regress
from dfno_jax._core.state import Method, Model, Problem, Run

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
    log_volume: Array  # what the likelihood loses besides the misfit


def fit(run: Run, prior: Model, problem: Problem, method: Method) -> Fit:
    """The posterior mean of a Gaussian process with a free affine part, for the likeliest reading.

    `prior` is the last model, in the region's present coordinates.
    """
    archive, frame = run.archive, frame_at(run.archive, run.region, problem)
    steps, level = frame.locate(archive.points), archive.values[archive.centre]
    distances = norm(steps)
    used = archive.used & (distances < huge(steps) ** 0.11)  # the kernel takes eighth powers
    rises = jnp.where(used, archive.values - level, 0)
    rises, penalised = soften(rises, distances, level, prior, method.adaptive)
    used &= ~penalised
    steps = jnp.where(used[:, None], steps, 0)
    freedom = number(used, steps).sum() - problem.dimension - 1

    # A linear term in the kernel changes no fit, since the affine part is free. It keeps the
    # matrix well conditioned among points near the centre.
    kernel = kernels.build(steps, prior.hessian, frame.normals, problem, method.adaptive)
    matrix = kernel.matrix + steps @ steps.T
    caution = JITTER_GROWTH ** number(run.progress.breakdowns, steps)
    jitter = JITTER * epsilon(steps) * len(steps) * caution
    nugget = jitter * diagonal(matrix) + epsilon(steps) ** 1.5
    nugget += kernels.roughness(kernel, method) + prior.noise_share
    matrix = add_diagonal(matrix, jnp.where(used, nugget, 1))

    values, hessian, unit = normalised(rises, prior.hessian)
    last = prior._replace(
        value=(prior.value - level) / unit,
        gradient=prior.gradient / unit,
        hessian=hessian,
        knee=prior.knee / unit,
        noise=prior.noise / unit,
    )
    evidence = jnp.minimum(freedom, number(run.progress.steps, freedom))
    readings = reading.rivals(values, distances, used, evidence, last, method)
    affine = jnp.column_stack([number(used, steps), steps])
    regression = regress(matrix, affine, reading.unexplained(readings, values, steps, last), jitter)
    misfits = norm(regression.residuals.T)
    best, chosen = reading.likeliest(readings, misfits)

    weights = solve_lower(regression.factor, regression.residuals[:, best], transposed=True)
    # Until there are more points than an affine function fits, these weights are only rounding.
    weights = jnp.where(freedom > 0, weights, 0)
    hessian = reading.inherited_hessian(chosen, last)
    hessian += kernels.hessian_change(kernel, weights, problem, method.adaptive)
    noise = unit * (prior.noise_share * weights) * jnp.exp(-warp.log_slope(values, chosen.knee))
    smoothed = jnp.where(used, level + rises - noise, jnp.inf)
    both_free = problem.free[:, None] & problem.free[None]
    model = prior._replace(
        centre=frame.centre,
        radius=frame.radius,
        value=smoothed[archive.centre] if method.noisy else level,
        gradient=jnp.where(problem.free, unit * regression.coefficients[1:, best], 0),
        hessian=jnp.where(both_free, unit * hessian, 0),
        knee=unit * chosen.knee,
        ceiling=ceiling_after(prior, level, rises),
    )
    return Fit(
        model,
        frame,
        distances,
        covariance=jnp.where(both_free, regression.covariance[1:, 1:] - identity(steps), 0),
        smoothed=smoothed,
        misfit=unit * misfits[best] + tiny(unit),
        log_volume=regression.log_volume + freedom * chosen.shrinkage,
    )


def decrease(model: Model, step: Array) -> Array:
    """How much lower the model is at a step u than at its centre."""
    return -step @ (model.gradient + model.hessian @ step / 2)


def relief(model: Model) -> Array:
    """Roughly how much the model varies over its region."""
    return magnitude(model.gradient) + magnitude(model.hessian)
