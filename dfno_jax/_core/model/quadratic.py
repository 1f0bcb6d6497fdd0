"""What a fit gives, and how to read its quadratic."""

from typing import NamedTuple

from jax import Array

from dfno_jax._core.numerics import magnitude
from dfno_jax._core.space import Frame
from dfno_jax._core.state import Model


class ResidualModel(NamedTuple):
    """A quadratic for each residual, whose curvature is held as weights on the stored points."""

    values: Array  # (r,), at the centre
    slopes: Array  # (n, r)
    weights: Array  # (m, r)
    steps: Array  # (m, n)
    normals: Array  # (n, n)


class Fit(NamedTuple):
    """A model, and what else its fit tells. Only the model outlives the step."""

    model: Model
    frame: Frame
    distances: Array  # (m,): of the stored points, in radii
    covariance: Array  # (n, n), of the gradient, in units of the kernel's amplitude
    value_variance: Array  # at the centre, in the same units
    amplitude: Array  # of the kernel, in units of f; only under noise
    smoothed: Array  # (m,): the stored values without their noise
    misfit: Array  # the data's distance from the prior, in units of f
    log_volume: Array  # what the likelihood loses besides the misfit
    residuals: ResidualModel | None = None


def decrease(model: Model, step: Array) -> Array:
    """How much lower the model is at a step u than at its centre."""
    return -step @ (model.gradient + model.hessian @ step / 2)


def variation(model: Model) -> Array:
    """Roughly how much the model varies over its region."""
    return magnitude(model.gradient) + magnitude(model.hessian)
