"""Find the period of a cycle in unevenly spaced data, with no guess of it.

The sum of squares has a local minimum about every cycle over the record, so a local fit ends in
whichever is nearest its start.
"""

import numpy as np

import dfno_jax as dfno

rng = np.random.default_rng(0)
years = np.sort(rng.uniform(0, 80, 60))
observed = 55 * np.sin(2 * np.pi * years / 11 + 1) + rng.normal(0, 15, years.size)


def residuals(p):
    angles = 2 * np.pi * p["frequency"] * years
    return p["sine"] * np.sin(angles) + p["cosine"] * np.cos(angles) - observed


guess = {"frequency": 0.2, "sine": 20.0, "cosine": 20.0}
box = {
    "lower": {"frequency": 0.02, "sine": -100, "cosine": -100},
    "upper": {"frequency": 0.25, "sine": 100, "cosine": 100},
}
local = dfno.least_squares(residuals, guess, **box)
result = dfno.least_squares(residuals, guess, search="global", **box)

print(f"A local fit gives a period of {1 / local.x['frequency']:.1f} years.")
print(f"The search gives {1 / result.x['frequency']:.1f}.\n{result}")
