"""Which evaluations the model keeps."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from dfno_jax._core.numerics import Count, first_largest, huge, namespace, number, put
from dfno_jax._core.state import Archive, Call, Method, Problem

POINTS_PER_VARIABLE = 6  # with fewer the runs get longer, and with more no shorter
POINTS_PER_VARIABLE_NOISY = 20  # averaging needs more
AFFORDABLE_POINTS = 200  # a fit costs their cube, so beyond this fewer are kept per variable
AFFORDABLE_POINTS_NOISY = 400
LEAST_POINTS_PER_VARIABLE = 3
AGEING = 0.3  # a point seems this much farther for every n evaluations since it was made
NEAR = 1.0  # in radii: among points this close, age alone decides


def insert(archive: Archive, call: Call, usable: Array, margin: Array, problem: Problem) -> Archive:
    """Store a usable evaluation, over the farthest and oldest one when full.

    It becomes the centre if it is lower than the centre's value by more than `margin`.
    """
    value = jnp.clip(call.value, -huge(call.value), huge(call.value))
    leads = usable & (value < archive.values[archive.centre] - margin)
    slots = jnp.arange(len(archive.values), dtype=jnp.int32)
    staleness = 1 + AGEING * archive.ages / problem.dimension
    dispensable = jnp.where(archive.used, archive.distances.clip(min=NEAR) * staleness, jnp.inf)
    protected = (slots >= problem.capacity) | ((slots == archive.centre) & ~leads)
    slot = jnp.where(usable, first_largest(jnp.where(protected, -1, dispensable)), -1)
    return Archive(
        put(archive.points, slot, call.point),
        put(archive.values, slot, value),
        put(archive.ages + number(usable, value), slot, 0.0),
        put(archive.distances, slot, 0.0),
        jnp.where(leads, slot, archive.centre),
        None
        if call.residuals is None
        else put(cast(Array, archive.residuals), slot, call.residuals),
    )


def spread(archive: Archive) -> Array:
    """The range of the stored values; negative when there are none."""
    return jnp.where(archive.used, archive.values, -jnp.inf).max() - archive.values.min()


def find_slot(archive: Archive, point: Array) -> tuple[Array, Array]:
    """The slot that holds a point, and whether any does. This works on NumPy arrays too."""
    matches = archive.used & (archive.points == point[None]).all(axis=1)
    return matches.argmax().astype(np.int32), matches.any()


def automatic_capacity(free: Count, method: Method) -> Count:
    """How many points to keep for this many free variables."""
    if not (method.adaptive or method.noisy):
        return 2 * free + 1
    per_variable = POINTS_PER_VARIABLE_NOISY if method.noisy else POINTS_PER_VARIABLE
    most = AFFORDABLE_POINTS_NOISY if method.noisy else AFFORDABLE_POINTS
    xp = namespace(free)
    affordable = xp.maximum(most, LEAST_POINTS_PER_VARIABLE * free)
    return xp.minimum(per_variable * free, affordable) + 2 * method.batch_size - 1
