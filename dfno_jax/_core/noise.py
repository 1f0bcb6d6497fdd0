"""Noisy values: how much of them is noise, and what to do when it hides the gain."""

import jax
import jax.numpy as jnp
from jax import Array

from dfno_jax._core import model as models
from dfno_jax._core.decision import Choice
from dfno_jax._core.frame import Frame, admit, frame_at
from dfno_jax._core.geometry import least_known
from dfno_jax._core.numerics import (
    epsilon,
    first_largest,
    magnitude,
    norm,
    normalise,
    number,
    select,
    tiny,
    unit_sized,
)
from dfno_jax._core.state import Archive, Method, Model, Problem, Purpose, Run
from dfno_jax._core.trust_step import Step

SHARE_STEP = 4.0  # the factor between neighbouring guesses of the noise share
LARGEST_SHARE = 100.0
LEAST_SHARE = 1e-7
HIDDEN = 1.0  # a gain under this many standard deviations cannot be seen in one evaluation
FAINT = 90.0  # a model that curves by fewer of them over its region must not shrink,
FLAT = 3.0  # and one that curves by fewer than this must grow
GROWTH = 1.5
WIDEST = 10.0  # times the first radius
SAMPLE_LENGTH = 1.0  # in radii
RELATIVE_ODDS = 1.0  # log odds against noise that grows with the value


def fit(run: Run, prior: Model, problem: Problem, method: Method) -> tuple[Archive, models.Fit]:
    """A regression whose noise is the likeliest of a few guesses, centred on its lowest point.

    The guesses are the last share, its neighbours, and the other kind of noise. One more sweeps
    the whole range over successive steps, since the likelihood has plateaus.
    """
    archive, level = run.archive, problem.noise_level
    freedom = number(archive.used.sum(), level) - problem.dimension - 1
    decades = number(run.progress.steps * 2 % 9, level)
    shares = jnp.stack(
        [prior.noise_share * k for k in (1, SHARE_STEP, 1 / SHARE_STEP, 1)]
        + [LARGEST_SHARE / 10**decades]
    )
    estimable = (freedom > problem.dimension + 2) | ((level > 0) & (freedom > 1))
    shares = jnp.where(estimable, jnp.clip(shares, LEAST_SHARE, LARGEST_SHARE), 0)
    relative = (prior.relative_noise ^ (jnp.arange(5) == 3)) & (level == 0)

    typical = jnp.maximum(jnp.abs(archive.values[archive.centre]), prior.noise) + tiny(level)
    growing = jnp.clip(jnp.abs(archive.values) / typical, 1, 1 / epsilon(level) ** 0.5) ** 2

    def fit_with(archive: Archive, share: Array, relative: Array) -> models.Fit:
        guess = prior._replace(noise_share=share, relative_noise=relative)
        frame, profile = frame_at(archive, run.region, problem), jnp.where(relative, growing, 1)
        return models.fit(
            archive, frame, guess, problem, method.adaptive, run.progress.breakdowns, profile
        )

    fits = jax.vmap(fit_with, (None, 0, 0))(archive, shares, relative)
    amplitudes = jnp.where(level > 0, level / jnp.sqrt(shares), fits.misfit / jnp.sqrt(freedom))
    costs = fits.log_volume + freedom * jnp.log(amplitudes) + (fits.misfit / amplitudes) ** 2 / 2
    costs += RELATIVE_ODDS * number(relative, costs)
    best = first_largest(jnp.where(jnp.isfinite(costs), -costs, -jnp.inf))
    noise = jnp.where(estimable, amplitudes[best] * jnp.sqrt(shares[best]), level)

    lowest = first_largest(-fits.smoothed[best])
    archive = archive._replace(
        centre=jnp.where(jnp.isfinite(fits.smoothed[best, lowest]), lowest, archive.centre)
    )
    final = fit_with(archive, shares[best], relative[best])
    return archive, final._replace(model=final.model._replace(noise=noise))


def sample_if_hidden(
    choice: Choice, run: Run, fit: models.Fit, step: Step, frame: Frame, problem: Problem
) -> Choice:
    """When noise hides the step's gain, sample around the step instead of shrinking into it."""
    model, region = fit.model, run.region
    size = magnitude(model.hessian)
    curvature = size * jnp.sqrt(jnp.sum(unit_sized(model.hessian) ** 2) / problem.dimension) / 2
    hidden = (step.gain < HIDDEN * model.noise) & (curvature < FAINT * model.noise)

    grown = jnp.minimum(
        GROWTH * region.radius, jnp.maximum(WIDEST * problem.radius_init, region.radius)
    )
    floor = jnp.maximum(region.resolution, jnp.minimum(grown / 10, problem.radius_init))
    wider = select(
        curvature < FLAT * model.noise, region._replace(radius=grown, resolution=floor), region
    )

    # Go to the side with fewer points, and every third time to the step itself.
    steps = frame.locate(run.archive.points)
    crowd = jnp.where((run.archive.used & (norm(steps) < 2))[:, None], steps, 0).sum(axis=0)
    direction = normalise(least_known(fit.covariance, jnp.eye(len(crowd), dtype=crowd.dtype)))
    direction *= (
        jnp.where(direction @ crowd > 0, -1, 1) * SAMPLE_LENGTH * wider.radius / frame.radius
    )
    both = admit(step.point[None] + frame.displace(jnp.stack([direction, -direction])), problem)
    reached = (
        (frame.locate(both) - step.offset[None]) @ direction * jnp.array([1, -1], dtype=crowd.dtype)
    )
    point = jnp.where(reached[0] > 0.7 * reached[1], both[0], both[1])
    point = jnp.where(run.progress.steps % 3 == 0, step.point, point)

    sample = choice._replace(
        point=point, purpose=jnp.int32(Purpose.SAMPLE), region=wider, exhausted=jnp.bool_(False)
    )
    return select(hidden, sample, choice)
