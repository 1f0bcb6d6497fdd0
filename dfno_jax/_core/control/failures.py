"""Evaluations that say "not here", and nothing more."""

import jax.numpy as jnp
from jax import Array

from dfno_jax._core.model import PENALTY_RISE, variation
from dfno_jax._core.numerics import cast_like, magnitude, namespace, put
from dfno_jax._core.state import Evaluation, Failures, Model

FAILURE_RATE_MEMORY = 0.75  # of the failure rate, per evaluation


def is_failure(value: Array, failures: Failures, model: Model, steps: Array) -> Array:
    """Whether a value is no number, or a penalty."""
    rise = (value - model.value) / PENALTY_RISE
    is_extreme = (steps > 0) & (rise > _size_of_values(model))
    return ~jnp.isfinite(value) | (value >= failures.threshold) | is_extreme


def least_penalty(failures: Failures, model: Model) -> float:
    """The value from which past calls count as penalties, for the host."""
    extreme = float(model.value) + PENALTY_RISE * float(_size_of_values(model))
    return min(float(failures.threshold), extreme)


def _size_of_values(model: Model) -> Array:
    """Infinite while f has never changed: nothing is known of it then."""
    is_known = (magnitude(model.gradient) > 0) | (model.total_decrease > 0)
    size = variation(model) + abs(model.value) + model.total_decrease
    return namespace(size).where(is_known, size, float("inf"))


def note_outcome(failures: Failures, call: Evaluation, usable: Array, failed: Array) -> Failures:
    """A call that is neither usable nor failed changes nothing."""
    row = jnp.where(failed, failures.total % len(failures.points), -1)
    count = cast_like(failed, failures.total)
    share = cast_like(failed, failures.rate)
    rate = FAILURE_RATE_MEMORY * failures.rate + (1 - FAILURE_RATE_MEMORY) * share
    return failures._replace(
        points=put(failures.points, row, call.point),
        total=failures.total + count,
        last_was_finite=jnp.where(failed, jnp.isfinite(call.value), failures.last_was_finite),
        streak=jnp.where(usable, 0, failures.streak + count),
        rate=jnp.where(usable | failed, rate, failures.rate),
    )


def has_failed(failures: Failures, point: Array) -> Array:
    return jnp.any(jnp.all(failures.points == point[None], axis=1))
