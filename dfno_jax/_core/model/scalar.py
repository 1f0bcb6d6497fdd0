"""Fitting the quadratic model to the stored values of f."""

import jax.numpy as jnp
from jax import Array

from dfno_jax._core.model import hypotheses, warp
from dfno_jax._core.model.design import (
    Design,
    kernel_weights,
    on_free,
    regress_on,
    slope_covariance,
)
from dfno_jax._core.model.kernel import build_kernel, hessian_change, roughness
from dfno_jax._core.model.outliers import ceiling_after, screen
from dfno_jax._core.model.quadratic import Fit
from dfno_jax._core.numerics import norm, normalised, number, tiny
from dfno_jax._core.space import frame_at
from dfno_jax._core.state import Method, Model, Problem, Run


def fit(run: Run, prior: Model, problem: Problem, method: Method) -> Fit:
    """The mean of a Gaussian process with a free affine part, under the likeliest hypothesis.

    `prior` is the last model, in the region's present coordinates.
    """
    archive, frame = run.archive, frame_at(run.archive, run.region, problem)
    steps, level = frame.locate(archive.points), archive.values[archive.centre]
    distances = norm(steps)
    rises, used = screen(archive, distances, prior, method)
    design = Design.of(steps, used, problem)
    values, last, unit = _in_common_units(rises, level, prior)

    evidence = jnp.minimum(design.freedom, number(run.progress.steps, level))
    candidates = hypotheses.candidates(values, distances, used, evidence, last, method)
    kernel = build_kernel(design.steps, prior.hessian, frame.normals, problem, method.adaptive)
    regression = regress_on(
        design,
        kernel.matrix,
        roughness(kernel, method) + prior.noise_share,
        hypotheses.unexplained(candidates, values, design.steps, last),
        run.progress.breakdowns,
    )
    misfits = norm(regression.residuals.T)
    best, chosen = hypotheses.likeliest(candidates, misfits)

    weights = kernel_weights(design, regression, regression.residuals[:, best])
    hessian = hypotheses.inherited_hessian(chosen, last)
    hessian += hessian_change(kernel, weights, problem, method.adaptive)
    noise = unit * (prior.noise_share * weights) * jnp.exp(-warp.log_slope(values, chosen.knee))
    smoothed = jnp.where(used, level + rises - noise, jnp.inf)
    model = prior._replace(
        centre=frame.centre,
        radius=frame.radius,
        value=smoothed[archive.centre] if method.noisy else level,
        gradient=jnp.where(problem.free, unit * regression.coefficients[1:, best], 0),
        hessian=on_free(unit * hessian, problem),
        knee=unit * chosen.knee,
        ceiling=ceiling_after(prior, level, rises),
    )
    return Fit(
        model,
        frame,
        distances,
        covariance=slope_covariance(regression, problem),
        value_variance=regression.covariance[0, 0],
        amplitude=jnp.zeros_like(level),
        smoothed=smoothed,
        misfit=unit * misfits[best] + tiny(unit),
        log_volume=regression.log_volume + design.freedom * chosen.shrinkage,
    )


def _in_common_units(rises: Array, level: Array, prior: Model) -> tuple[Array, Model, Array]:
    """The rises and the last model over a unit in which neither exceeds 1, and that unit."""
    values, hessian, unit = normalised(rises, prior.hessian)
    last = prior._replace(
        value=(prior.value - level) / unit,
        gradient=prior.gradient / unit,
        hessian=hessian,
        knee=prior.knee / unit,
        noise=prior.noise / unit,
    )
    return values, last, unit
