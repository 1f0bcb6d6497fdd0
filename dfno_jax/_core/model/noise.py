"""How much of the values is noise."""

import jax
import jax.numpy as jnp
from jax import Array

from dfno_jax._core.model import scalar
from dfno_jax._core.model.quadratic import Fit
from dfno_jax._core.numerics import first_largest, number
from dfno_jax._core.state import Method, Model, Problem, Run

SHARE_STEP = 4.0  # the factor between neighbouring guesses of the noise share
LARGEST_SHARE = 100.0  # with more, the Hessian would learn nothing from the data
LEAST_SHARE = 1e-7
CREEP = 1.02  # the most that the noise may rise in a step, beyond the first radius


def fit(run: Run, prior: Model, problem: Problem, method: Method) -> tuple[Run, Fit]:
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

    def fit_with(run: Run, share: Array) -> Fit:
        return scalar.fit(run, prior._replace(noise_share=share), problem, method)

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
