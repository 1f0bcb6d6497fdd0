"""Tune a support vector machine by cross-validation, on the diabetes data that scikit-learn ships.

Needs the extra `examples`.
"""

from sklearn.datasets import load_diabetes
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

import dfno_jax as dfno

features, progression = load_diabetes(return_X_y=True)


def score(exponents):
    settings = {name: 10.0**exponent for name, exponent in exponents.items()}
    model = make_pipeline(StandardScaler(), SVR(**settings))
    return cross_val_score(model, features, progression, cv=5).mean()


# The settings span decades, so the search is over their exponents.
result = dfno.minimize(
    score,
    {"C": 0.0, "gamma": -1.0, "epsilon": -1.0},
    lower={"C": -1, "gamma": -4, "epsilon": -2},
    upper={"C": 4, "gamma": 1, "epsilon": 2},
    maximize=True,
    radius_init=0.5,
    max_evals=40,
)

print(f"R^2 rose from {result.history.fun[0]:.3f} to {result.fun:.3f} in {result.nfev} runs")
print({name: round(10 ** float(exponent), 4) for name, exponent in result.x.items()})
