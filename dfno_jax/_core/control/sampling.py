"""What a noisy run does when the noise hides the gain."""

import jax.numpy as jnp
from jax import Array

from dfno_jax._core.control.decision import Choice
from dfno_jax._core.model import Fit
from dfno_jax._core.numerics import magnitude, normalise, select, unit_sized
from dfno_jax._core.space import roomier
from dfno_jax._core.state import Problem, Purpose, Run
from dfno_jax._core.step import Step, least_known

HIDDEN = 1.0  # a gain under this many standard deviations cannot be seen in one evaluation
FAINT = 40.0  # a model that curves by fewer of them over its region must not shrink,
FLAT = 3.0  # and one that curves by fewer than this must grow
GROWTH = 1.5
WIDEST = 10.0  # times the first radius: a flat objective would grow the region for ever
SAMPLE_LENGTH = 1.0  # in radii


def sample_if_hidden(choice: Choice, run: Run, fit: Fit, step: Step, problem: Problem) -> Choice:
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


def _beside(step: Step, length: Array, run: Run, fit: Fit, problem: Problem) -> Array:
    """A point off the step along the least known direction, on the side with fewer points."""
    frame = fit.frame
    near = run.archive.used & (fit.distances < 2)
    crowd = jnp.where(near[:, None], frame.locate(run.archive.points), 0).sum(axis=0)
    direction = normalise(least_known(fit.covariance))
    direction *= jnp.where(direction @ crowd > 0, -length, length)
    return roomier(step.point, direction, frame, problem)
