"""Curves whose parameters have their natural sizes, with simulated data."""

import numpy as np
from scipy import optimize

CURVES = {  # the model, where it is observed, and the true parameters
    "relaxation": (
        lambda t, height, time, floor: height * np.exp(-t / time) + floor,
        np.linspace(0, 2e-7, 40),
        [850, 3e-8, 40],
    ),
    "binding": (
        lambda t, most, affinity, leak: most * t / (affinity + t) + leak * t,
        np.geomspace(1e-8, 1e-4, 40),
        [3e-3, 7e-7, 9.0],
    ),
    "resonance": (
        lambda t, height, centre, width: height / np.hypot(1, (t - centre) / width),
        np.linspace(1e9, 9e9, 40),
        [2e-12, 4e9, 1.5e9],
    ),
}


class Fit:
    """A data set, a guess that is off by up to a third, and SciPy's answer."""

    def __init__(self, name, seed=0):
        rng = np.random.default_rng(seed)
        self.curve, self.times, truth = CURVES[name]
        self.sizes = np.array(truth, float)
        exact = self.curve(self.times, *truth)
        self.data = exact + 0.01 * exact.std() * rng.normal(size=exact.size)
        self.guess = self.sizes * rng.uniform(0.75, 1.33, 3)
        shares, covariance = optimize.curve_fit(
            lambda t, *shares: self.curve(t, *(shares * self.sizes)) / exact.std(),
            self.times,
            self.data / exact.std(),
            np.ones(3),
            xtol=1e-14,
            ftol=1e-14,
        )
        self.answer, self.covariance = (
            shares * self.sizes,
            covariance * np.outer(self.sizes, self.sizes),
        )

    def residuals(self, parameters):
        return self.curve(self.times, *parameters) - self.data

    def squares(self, parameters):
        return np.sum(self.residuals(parameters) ** 2)


TIMES = np.linspace(0, 5, 40)
SEEN = 4 * np.exp(-0.9 * TIMES) + 1 + 0.05 * np.random.default_rng(0).normal(size=40)
GUESS = [3, 1, 0.5]


def decay(p, times=TIMES):
    return p[0] * np.exp(-p[1] * times) + p[2]


def by_curve_fit(curve, times, seen, guess, **options):
    """SciPy's answer and standard errors."""
    x, covariance = optimize.curve_fit(
        lambda t, *p: curve(p, t), times, seen, guess, xtol=1e-14, ftol=1e-14, **options
    )
    return x, np.sqrt(np.diag(covariance))
