"""Split a fund among five assets, by shares that add up to 1.

The objective is the downside of ten simulated years. The simulator refuses shares that do not add
up, as many do; it is never asked for any.
"""

import numpy as np

import dfno_jax as dfno

ASSETS = ["bills", "bonds", "property", "stocks", "startups"]
rng = np.random.default_rng(0)
market, own = rng.normal(size=(2000, 10, 1)), rng.normal(size=(2000, 10, 5))
RETURNS = np.exp(
    [0.01, 0.03, 0.05, 0.06, 0.04] + (market + own) / 2**0.5 * [0, 0.05, 0.12, 0.17, 0.4]
)


def regret(shares):
    weights = np.array([shares[asset] for asset in ASSETS])
    if weights.min() < 0 or abs(weights.sum() - 1) > 1e-12:
        raise ValueError("The shares must add up to 1.")
    return np.mean((RETURNS @ weights).prod(axis=1) ** -3)


whole = dfno.Linear(lambda shares: sum(shares.values()), lower=1, upper=1)
cautious = dfno.Linear(lambda shares: shares["property"] + shares["stocks"], upper=0.6)

result = dfno.minimize(regret, dict.fromkeys(ASSETS, 0.2), lower=0, constraints=[whole, cautious])

print(f"{result.nfev} simulations. {result.message}")
for asset in ASSETS:
    print(f"{asset:>9}: {result.x[asset]:6.1%}")
