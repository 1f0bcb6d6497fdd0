"""Fit an epidemic to daily counts of cases, by a likelihood of the simulator's outputs.

The simulator is SciPy's ODE solver, which JAX cannot see into. The likelihood is cheap, so it is
written in JAX, and has a variable of its own: how much more the counts scatter than Poisson's.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy.integrate import solve_ivp

import dfno_jax as dfno

PEOPLE, DAYS = 50_000, np.arange(61)
TRUTH = {"contact": 0.5, "recovery": 0.2, "seeds": 20.0, "shape": 30.0}


def new_cases(p):
    def change(_, groups):
        infections = p["contact"] * groups[0] * groups[1] / PEOPLE
        return [-infections, infections - p["recovery"] * groups[1]]

    course = solve_ivp(change, (0, DAYS[-1]), [PEOPLE, p["seeds"]], t_eval=DAYS, rtol=1e-10)
    return -np.diff(course.y[0])


rng = np.random.default_rng(0)
counts = rng.poisson(new_cases(TRUTH) * rng.gamma(TRUTH["shape"], 1 / TRUTH["shape"], 60))


def negative_binomial(expected, p):
    shape, share = p["shape"], expected / (expected + p["shape"])
    terms = counts * jnp.log(share) + shape * jnp.log1p(-share)
    return -jnp.sum(terms + gammaln(counts + shape) - gammaln(shape))


guess = {"contact": 0.4, "recovery": 0.15, "seeds": 5.0, "shape": 5.0}
result = dfno.minimize(new_cases, guess, cost=negative_binomial, log=True, likelihood=True)
print(result)
