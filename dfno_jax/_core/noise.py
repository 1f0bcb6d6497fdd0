"""Noisy values: how much of them is noise, and what to do when it hides the gain."""

import jax
import jax.numpy as jnp
from jax import Array

from dfno_jax._core import model as models
from dfno_jax._core.decision import Choice
from dfno_jax._core.frame import roomier
from dfno_jax._core.geometry import least_known
from dfno_jax._core.numerics import (
    first_largest,
    magnitude,
    normalise,
    number,
    select,
    unit_sized,
)
from dfno_jax._core.state import Method, Model, Problem, Purpose, Run
from dfno_jax._core.trust_step import Step

SHARE_STEP = 4.0  # the factor between neighbouring guesses of the noise share
LARGEST_SHARE = 100.0  # with more, the Hessian would learn nothing from the data
LEAST_SHARE = 1e-7
CREEP = 1.02  # the most that the noise may rise in a step, beyond the first radius
HIDDEN = 1.0  # a gain under this many standard deviations cannot be seen in one evaluation
FAINT = 40.0  # a model that curves by fewer of them over its region must not shrink,
FLAT = 3.0  # and one that curves by fewer than this must grow
GROWTH = 1.5
WIDEST = 10.0  # times the first radius: a flat objective would grow the region for ever
SAMPLE_LENGTH = 1.0  # in radii


def fit(run: Run, prior: Model, problem: Problem, method: Method) -> tuple[Run, models.Fit]:
    """A regression with the likeliest of a few noise shares, centred on its lowest point."""
    archive, level, steps = run.archive, problem.noise_level, run.progress.steps
    freedom = number(archive.used.sum(), level) - problem.dimension - 1
    estimable = freedom > jnp.where(level > 0, 1, problem.dimension + 2)

    # Each guess costs a factorisation, so the search is spread over the steps: the last share,
    # one of its neighbours, and a sweep of the whole range, since the likelihood has plateaus.
    neighbour = prior.noise_share * jnp.where(steps % 2 == 0, SHARE_STEP, 1 / SHARE_STEP)
    swept = LARGEST_SHARE / 10 ** number(steps * 4 % 9, level)
    shares = jnp.stack([prior.noise_share, neighbour, swept])
    shares = jnp.where(estimable, jnp.clip(shares, LEAST_SHARE, LARGEST_SHARE), 0)

    def fit_with(run: Run, share: Array) -> models.Fit:
        return models.fit(run, prior._replace(noise_share=share), problem, method)

    fits = jax.vmap(fit_with, (None, 0))(run, shares)
    amplitudes = jnp.where(level > 0, level / jnp.sqrt(shares), fits.misfit / jnp.sqrt(freedom))
    costs = fits.log_volume + freedom * jnp.log(amplitudes) + (fits.misfit / amplitudes) ** 2 / 2
    likeliest = first_largest(jnp.where(jnp.isfinite(costs), -costs, -jnp.inf))
    share, smoothed = shares[likeliest], fits.smoothed[likeliest]
    noise = jnp.where(estimable, amplitudes[likeliest] * jnp.sqrt(share), level)
    # In a wide region, what no quadratic fits looks like noise, and would widen it further.
    wide = (run.region.radius > problem.radius_init) & (prior.noise > 0)
    noise = jnp.where(wide, jnp.minimum(noise, CREEP * prior.noise), noise)

    centre = jnp.where(jnp.isfinite(smoothed.min()), first_largest(-smoothed), archive.centre)
    run = run._replace(archive=archive._replace(centre=centre))
    final = fit_with(run, share)
    return run, final._replace(model=final.model._replace(noise=noise))


def sample_if_hidden(
    choice: Choice, run: Run, fit: models.Fit, step: Step, problem: Problem
) -> Choice:
    """When noise hides the step's gain, sample around the step instead of shrinking into it."""
    model, region = fit.model, run.region
    mean_square = jnp.sum(unit_sized(model.hessian) ** 2) / problem.dimension
    curvature = magnitude(model.hessian) * jnp.sqrt(mean_square) / 2
    hidden = (step.gain < HIDDEN * model.noise) & (curvature < FAINT * model.noise)

    grown = jnp.minimum(GROWTH * region.radius, WIDEST * problem.radius_init).clip(region.radius)
    resolution = jnp.minimum(grown / 10, problem.radius_init).clip(region.resolution)
    wider = region._replace(radius=grown, resolution=resolution)
    region = select(curvature < FLAT * model.noise, wider, region)

    beside = _beside(step, SAMPLE_LENGTH * region.radius / fit.frame.radius, run, fit, problem)
    sample = choice._replace(
        point=jnp.where(run.progress.steps % 3 == 0, step.point, beside),
        purpose=jnp.int32(Purpose.SAMPLE),
        region=region,
        exhausted=jnp.bool_(False),
    )
    return select(hidden, sample, choice)


def _beside(step: Step, length: Array, run: Run, fit: models.Fit, problem: Problem) -> Array:
    """A point off the step along the least known direction, on the side with fewer points."""
    frame = fit.frame
    near = run.archive.used & (fit.distances < 2)
    crowd = jnp.where(near[:, None], frame.locate(run.archive.points), 0).sum(axis=0)
    direction = normalise(least_known(fit.covariance))
    direction *= jnp.where(direction @ crowd > 0, -length, length)
    return roomier(step.point, direction, frame, problem)
