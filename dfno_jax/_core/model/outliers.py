"""Values so high that a quadratic through them would be wrong everywhere else."""

import jax.numpy as jnp
from jax import Array

from dfno_jax._core.model.design import within_range
from dfno_jax._core.numerics import cast_like, epsilon, huge, namespace
from dfno_jax._core.state import Model, SampleSet

OUTLIER_SLOPE = 20.0  # a slope this many times the typical one is compressed
PENALTY_RISE = 1e7  # a rise this many times the others would drown them, even in the classic model
HARMLESS_SHARE = 0.01  # of the way up to the first values: near a minimum nothing is compressed
PENALTY_SLOPE = 1e20  # a slope this many times the typical one is a penalty, and is left out
# The log of the factor by which a slope can exceed the mean and still count in it.
TYPICAL_LOG_RANGE = 8.0
OUTLIER_DEVIATIONS = 10  # a rise under this many of the noise's says nothing of the slope


def screen(
    samples: SampleSet, distances: Array, prior: Model, adaptive: bool
) -> tuple[Array, Array]:
    """The rises above the centre's value, compressed where they dwarf the others.

    Also returns which points to use. Penalties are left out, and their rises become zero.
    """
    centre_value, used = samples.values[samples.centre], within_range(samples, distances)
    rises = jnp.where(used, samples.values - centre_value, 0)
    limit = OUTLIER_SLOPE if adaptive else PENALTY_RISE
    # From an infeasible start, f may have risen.
    outlier_threshold = HARMLESS_SHARE * jnp.where(
        jnp.isfinite(prior.reference_value), jnp.abs(prior.reference_value - centre_value), 0
    )
    is_informative = rises > OUTLIER_DEVIATIONS * prior.noise
    softened, is_penalty = compress(
        rises, distances + distances**2, is_informative, limit, outlier_threshold
    )
    penalised = is_penalty & (rises / PENALTY_SLOPE > jnp.abs(centre_value))
    # If noise hides every other rise, the penalties set the typical slope themselves.
    size = jnp.abs(centre_value) + jnp.abs(prior.reference_value - centre_value) + prior.noise
    is_extreme = rises / PENALTY_RISE > size
    penalised |= is_extreme & (prior.noise > 0) & ~(is_informative & ~is_extreme).any()
    return jnp.where(penalised, 0, softened), used & ~penalised


def compress(
    rises: Array,
    spans: Array,
    is_informative: Array,
    limit: float,
    outlier_threshold: Array | float,
) -> tuple[Array, Array]:
    """The rises, compressed where they are outliers; and which are penalties.

    An outlier passes the threshold, and its slope over its span is `limit` times the typical one.
    Only informative rises count or change.
    """
    xp = namespace(rises, spans, is_informative, outlier_threshold)
    is_informative &= spans > 0
    logs = xp.log(rises) - xp.log(spans)

    def mean(among: Array) -> Array:
        return xp.where(among, logs, 0).sum() / cast_like(among, logs).sum()

    # Penalties would drag a plain mean up to themselves, so it is taken again without them.
    typical = mean(is_informative & (logs < mean(is_informative) + TYPICAL_LOG_RANGE))
    cap = xp.minimum(xp.maximum(xp.exp(typical) * limit * spans, outlier_threshold), huge(spans))
    excess = xp.minimum(rises / cap, huge(cap))
    softened = xp.where(is_informative & (excess > epsilon(cap)), cap * xp.arcsinh(excess), rises)
    return softened, is_informative & (logs > typical + xp.log(PENALTY_SLOPE))


def reference_value_after(prior: Model, centre_value: Array, rises: Array) -> Array:
    """The reference value is set once, to the second lowest of the first values."""
    second = centre_value + jnp.where(rises > 0, rises, jnp.inf).min()
    return jnp.where(
        jnp.isfinite(prior.reference_value) | jnp.isinf(second), prior.reference_value, second
    )
