"""Calibrate a predator-prey simulator to observations.

The simulator is SciPy's adaptive ODE solver, which gives no gradient. The observations are
simulated from known rates, with 2 % of measurement error.
"""

import numpy as np
from scipy.integrate import solve_ivp

import dfno_jax as dfno

YEARS = np.linspace(0, 8, 25)
TRUE_RATES = {"birth": 1.1, "predation": 0.4, "growth": 0.1, "death": 0.4}


def simulate(birth, predation, growth, death):
    def change(_, populations):
        prey, predators = populations
        return [prey * (birth - predation * predators), predators * (growth * prey - death)]

    return solve_ivp(change, (0, YEARS[-1]), [10, 3], t_eval=YEARS, rtol=1e-8, atol=1e-10).y


def residuals(rates, observed):
    return np.log(simulate(**rates) / observed)


errors = np.random.default_rng(1).normal(0, 0.02, (2, YEARS.size))
observed = simulate(**TRUE_RATES) * np.exp(errors)
guess = {"birth": 0.7, "predation": 0.3, "growth": 0.2, "death": 0.7}

result = dfno.least_squares(residuals, guess, args=(observed,), lower=0.05, upper=2.0)

print(f"{result.nfev} simulations. {result.message}")
for name, rate in TRUE_RATES.items():
    print(f"{name:>10}: {result.x[name]:.4f} +/- {result.std_error[name]:.4f}  (true {rate})")
