"""Fit a decay curve to each of a thousand simulated data sets, all at once."""

import jax
import jax.numpy as jnp

import dfno_jax as dfno

COUNT, TIMES = 1000, jnp.linspace(0, 5, 40)


def decay(curve):
    return curve["height"] * jnp.exp(-curve["rate"] * TIMES) + curve["floor"]


def residuals(curve, observed):
    return decay(curve) - observed


def fit(observed):
    guess = {"height": observed[0] - observed[-1], "rate": 1.0, "floor": observed[-1]}
    robust = {"loss": "cauchy", "loss_scale": 0.05}  # tolerant of outliers
    return dfno.solve_least_squares(residuals, guess, args=(observed,), lower=0.0, **robust)


curve_key, noise_key = jax.random.split(jax.random.key(0))
heights, rates, floors = jax.random.uniform(curve_key, (3, COUNT), minval=0.5, maxval=2)
truth = {"height": heights, "rate": rates, "floor": floors}
observed = jax.vmap(decay)(truth) + 0.02 * jax.random.t(noise_key, 3, (COUNT, TIMES.size))

results = jax.jit(jax.vmap(fit))(observed)

print(f"{results.success.sum()} of {COUNT} fits converged")
print(f"median error of the rate: {jnp.median(abs(results.x['rate'] - rates)):.3f}")
print(f"median standard error:    {jnp.nanmedian(results.std_error['rate']):.3f}")
