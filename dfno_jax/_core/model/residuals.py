"""Fitting a quadratic to each residual.

All share one kernel, so one factorisation gives the Jacobian and every residual's curvature. No
Hessian is carried from step to step.
"""

import jax.numpy as jnp
from jax import Array

from dfno_jax._core.model.design import (
    Design,
    kernel_weights,
    on_free,
    regress_on,
    slope_covariance,
    within_range,
)
from dfno_jax._core.model.loss import loss_weights, total_loss
from dfno_jax._core.model.outliers import HEADROOM, ceiling_after, compress
from dfno_jax._core.model.quadratic import Fit, ResidualModel
from dfno_jax._core.numerics import divisor, magnitude, norm, select, tiny, unit_sized
from dfno_jax._core.space import frame_at
from dfno_jax._core.state import Archive, Method, Model, Problem, Run, is_near_check

REACH = 25.0  # in squared radii: this far out, cubic and quartic terms rival quadratic ones
DIAGONAL = 1.0  # the weight of curvature along single variables
ROUGHNESS = 4e-5  # each residual is also a little off by itself, the more so the farther out
OUTLIER = 100.0  # a row that changes this many times faster than the typical one is compressed
REWEIGHTED = 0.1  # of its weight in the gradient: the least that a residual has in the Hessian


def fit(run: Run, prior: Model, problem: Problem, method: Method) -> Fit:
    """The residuals' models, and the quadratic that they give for f."""
    archive, frame = run.archive, frame_at(run.archive, run.region, problem)
    assert archive.residuals is not None
    steps, level = frame.locate(archive.points), archive.values[archive.centre]
    distances, at_centre = norm(steps), archive.residuals[archive.centre]
    changes, used = _screen(archive.residuals - at_centre[None], archive, distances, prior)
    design = Design.of(steps, used, problem)

    # With more residuals than points, it is cheaper to solve for each point's influence.
    wide = method.residuals > method.slots
    variances = ROUGHNESS * norm(design.steps) ** 6 + prior.noise_share
    targets = jnp.eye(method.slots, dtype=steps.dtype) if wide else changes
    kernel = _kernel(design.steps, frame.normals)
    regression = regress_on(design, kernel, variances, targets, run.progress.breakdowns)
    coefficients = regression.coefficients
    weights = kernel_weights(design, regression, regression.residuals)
    misfits = (regression.residuals @ changes if wide else regression.residuals) ** 2
    if wide:
        coefficients, weights = coefficients @ changes, weights @ changes

    slopes = jnp.where(problem.free[:, None], coefficients[1:], 0)
    values = at_centre + coefficients[0] if method.noisy else at_centre
    each = ResidualModel(values, slopes, weights, design.steps, frame.normals)
    gradient, hessian = derivatives_at(each, jnp.zeros_like(frame.centre), problem, method)
    smoothed = archive.values
    if method.noisy:
        smoothed = _smooth(archive, prior.noise_share * weights, used, distances, problem, method)
    model = prior._replace(
        centre=frame.centre,
        radius=frame.radius,
        value=smoothed[archive.centre],
        gradient=gradient,
        hessian=hessian,
        ceiling=ceiling_after(prior, level, jnp.where(used, archive.values - level, 0)),
    )
    misfits = misfits.sum(axis=0)
    scatter = prior.noise_share * misfits / design.freedom.clip(min=1)
    pulls = loss_weights(values, problem.loss_scale, method.loss)[0] * jnp.sqrt(
        values**2 + scatter / 2
    )
    errors = 2 * pulls * jnp.sqrt(misfits)
    return Fit(
        model,
        frame,
        distances,
        covariance=slope_covariance(regression, problem),
        value_variance=regression.covariance[0, 0],
        amplitude=jnp.zeros_like(level),
        smoothed=smoothed,
        misfit=magnitude(errors) * norm(unit_sized(errors)) + tiny(level),
        log_volume=regression.log_volume,
        residuals=each,
    )


def decrease_at(each: ResidualModel, step: Array, problem: Problem, method: Method) -> Array:
    """How much lower the modelled objective is at a step u than at the centre."""
    values, slopes, weights, steps, normals = each
    bends = (steps @ step) ** 2 + DIAGONAL * (steps @ normals.T) ** 2 @ (normals @ step) ** 2
    change = step @ slopes + bends @ weights
    if method.loss == "linear":
        return -change @ (2 * values + change)  # without cancellation
    before, after = total_loss(
        jnp.stack([values, values + change]), problem.loss_scale, method.loss
    )
    return before - after


def derivatives_at(
    each: ResidualModel, step: Array, problem: Problem, method: Method
) -> tuple[Array, Array]:
    """The gradient and the Hessian of the modelled objective at a step u."""
    values, slopes, weights, steps, normals = each
    singles, along = (steps @ normals.T) ** 2, normals @ step
    # Half the gradient, at this step, of the quadratic part of each point's kernel.
    bends = (steps @ step)[:, None] * steps + DIAGONAL * (singles * along[None]) @ normals
    turn = bends.T @ weights
    moved, slopes = values + step @ (slopes + turn), slopes + 2 * turn
    first, second = loss_weights(moved, problem.loss_scale, method.loss)
    pulls = weights @ (first * moved)
    curvature = (steps.T * pulls[None]) @ steps
    curvature += DIAGONAL * (normals.T * (pulls @ singles)[None]) @ normals
    hessian = (slopes * jnp.maximum(second, REWEIGHTED * first)[None]) @ slopes.T + 2 * curvature
    return 2 * jnp.where(problem.free, slopes @ (first * moved), 0), 2 * on_free(hessian, problem)


def keep_jacobian(run: Run, fit: Fit) -> Run:
    """Report the model's Jacobian, unless the check has measured one here."""
    assert run.calibration is not None and fit.residuals is not None
    frame, kept = fit.frame, run.calibration
    jacobian = fit.residuals.slopes.T @ (frame.metric / frame.stride[None])
    modelled = kept._replace(jacobian=jacobian, error=jnp.full_like(kept.error, jnp.inf))
    return run._replace(
        calibration=select(jnp.isfinite(kept.error) & is_near_check(run), kept, modelled)
    )


def _kernel(steps: Array, normals: Array) -> Array:
    gram, singles = steps @ steps.T, (steps @ normals.T) ** 2
    far = gram / REACH
    return gram**2 * (1 + far + far**2) + DIAGONAL * singles @ singles.T


def _screen(
    changes: Array, archive: Archive, distances: Array, prior: Model
) -> tuple[Array, Array]:
    """The rows, compressed where they dwarf the others; and which to use."""
    used = within_range(archive, distances)
    sizes = jnp.where(used, jnp.abs(changes).max(axis=1), 0)
    harmless = jnp.sqrt(jnp.maximum(HEADROOM * prior.ceiling, archive.values[archive.centre]))
    softened, absurd = compress(sizes, distances, sizes > 0, OUTLIER, harmless)
    used &= ~absurd
    return jnp.where(used[:, None], changes * (softened / divisor(sizes))[:, None], 0), used


def _smooth(
    archive: Archive, noise: Array, used: Array, distances: Array, problem: Problem, method: Method
) -> Array:
    """The stored values without their noise. That still adds its mean square, as it does to f."""
    assert archive.residuals is not None
    smoothed = total_loss(archive.residuals - noise, problem.loss_scale, method.loss)
    nearness = jnp.where(used, 1 / (1 + distances**4), 0)
    offset = nearness @ jnp.where(used, archive.values - smoothed, 0) / nearness.sum()
    return jnp.where(used, smoothed + offset, jnp.inf)
