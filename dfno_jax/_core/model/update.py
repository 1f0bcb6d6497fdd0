"""One update of the model."""

from dfno_jax._core.model import metric, noise, residuals, scalar
from dfno_jax._core.model.quadratic import Fit
from dfno_jax._core.model.sizes import correct_sizes
from dfno_jax._core.state import Method, Problem, Run


def learn(run: Run, problem: Problem, method: Method) -> tuple[Run, Fit]:
    """Turn the region toward the last Hessian, and fit a new model in it."""
    region, prior = run.region, run.model
    if method.adaptive:
        region, prior = correct_sizes(run, problem)
        region, prior = metric.adapt(region, prior, run.round.size, problem, method)
    zoom = region.radius / prior.radius
    prior = prior._replace(gradient=prior.gradient * zoom, hessian=prior.hessian * zoom * zoom)
    run = run._replace(region=region)
    fit_once = residuals.fit if method.residuals else scalar.fit
    if method.noisy:
        prior = prior._replace(noise_share=prior.noise_share / zoom**4)
        run, fit = noise.fit(fit_once, run, prior, problem, method)
    else:
        fit = fit_once(run, prior, problem, method)
    if method.residuals:
        run = residuals.keep_jacobian(run, fit)
    return run._replace(model=fit.model, archive=run.archive._replace(distances=fit.distances)), fit
