"""From a run to its result, in NumPy or JAX arrays, with or without leading batch axes."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from dfno_jax._boundary.covariance import covariance_of, freedom_of, spread_of_fit
from dfno_jax._boundary.layout import Layout
from dfno_jax._boundary.logarithms import outward, rates, users_box
from dfno_jax._boundary.result import Context, Result
from dfno_jax._boundary.values import Schema
from dfno_jax._core import transition
from dfno_jax._core.check import inverse_of
from dfno_jax._core.forms import Loss, Outputs
from dfno_jax._core.method import Method
from dfno_jax._core.numerics import after, namespace
from dfno_jax._core.space import largest_violation
from dfno_jax._core.state import Problem, Run, Slopes


def summarise(
    run: Run, problem: Problem, method: Method, layout: Layout, schema: Schema | None = None
) -> Result:
    with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
        result = _of_any_run(run, problem, layout)
        if isinstance(form := method.form, Outputs) and run.differences is not None:
            schema = schema or Schema.flat(form.width)
            result = _with_outputs(result, run, run.differences.kept, problem, form, schema)
    return result


def _of_any_run(run: Run, problem: Problem, layout: Layout) -> Result:
    xp, best = namespace(run), run.best
    gradient, hessian = _derivatives(run, problem)
    return Result(
        x=layout.unflatten(outward(best.point, problem)),
        fun=xp.where(best.value < np.inf, problem.sign * best.value, np.nan),
        nfev=run.progress.evaluations - problem.prepaid,
        nit=run.progress.steps + run.progress.searches,
        status=transition.status(run, problem),
        radius=run.radii.radius,
        scale=layout.unflatten(run.shape.scale * rates(best.point, problem)),
        fun_error=0 * run.model.noise if run.noise is None else run.noise.restarts.error,
        maxcv=largest_violation(best.point, problem),
        noise=run.model.noise,
        gradient=layout.unflatten(gradient),
        hessian=hessian,
        _context=Context(
            run.progress.reason,
            run.check.flat,
            problem.value_epsilon,
            problem.sign,
            *users_box(problem),
            layout,
        ),
    )


def _derivatives(run: Run, problem: Problem) -> tuple[Any, Any]:
    """The model's gradient and Hessian at the best point, in the user's units."""
    xp, model, point = namespace(run), run.model, run.best.point
    sign = xp.where(run.progress.steps > 0, problem.sign, np.nan)[..., None, None]
    to_unit = run.shape.metric / (model.radius[..., None] * run.shape.scale)[..., None, :]
    slope = model.gradient[..., None]
    unwarped = model.hessian - slope / model.knee[..., None, None] * slope.mT
    offset = to_unit @ (point - model.centre)[..., None]
    gradient = sign * (to_unit.mT @ (slope + unwarped @ offset))
    hessian = sign * (to_unit.mT @ unwarped @ to_unit)
    if problem.logs is None:
        return gradient[..., 0], hessian
    own = xp.broadcast_to(xp.eye(point.shape[-1], dtype=bool), hessian.shape)
    hessian -= xp.where(own & problem.logarithmic[..., None], gradient, 0)
    stretch = rates(point, problem)[..., None]
    return (gradient / stretch)[..., 0], hessian / stretch / stretch.mT


def _with_outputs(
    result: Result, run: Run, slopes: Slopes, problem: Problem, form: Outputs, schema: Schema
) -> Result:
    xp, best, context = namespace(run), run.best, result._context
    inverse = inverse_of(slopes.moves, problem) / rates(best.point, problem)[..., None]
    result = replace(
        result,
        jacobian=(inverse @ slopes.changes[..., : schema.size]).mT,
        _context=replace(context, missing=xp.isnan(best.outputs[..., : schema.size])),
    )
    if not isinstance(form.cost, Loss):
        return result

    freedom = freedom_of(problem)
    scatter = xp.where(freedom > 0, best.value / freedom, np.inf)
    slopes = slopes._replace(changes=after(inverse, slopes.changes))
    covariance, bars = covariance_of(
        spread_of_fit(slopes, best, form.cost, problem),
        xp.where(problem.absolute_sigma, 1, scatter),
        best.point,
        result.success,
        problem,
    )
    return replace(
        result,
        residuals=schema.unflatten(best.outputs),
        covariance=covariance,
        std_error=context.layout.unflatten(xp.sqrt(covariance.diagonal(axis1=-2, axis2=-1))),
        _context=replace(result._context, bars=bars, freedom=freedom),
    )
