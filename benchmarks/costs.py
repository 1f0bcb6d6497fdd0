"""Calibrating a simulator by a cost of its outputs, beside solvers that see only the number.

Four simulators meet four costs, each from three guesses that are off by up to a factor of 2. An
answer is right within 0.005 of the least cost that any run found. All stop by their own rules, or
at 200 (n + 1) calls.
"""

import contextlib
import io
import warnings

import ibcdfo
import jax
import jax.numpy as jnp
import numpy as np
from iminuit import Minuit
from jax.scipy import stats
from profiles import in_parallel
from scipy import optimize, special
from scipy.integrate import odeint

import dfno_jax as dfno

TIMES, STARTS, BUDGET, SLACK = np.linspace(0.2, 10, 50), 3, 200, 0.005


def course(change, start):
    return odeint(change, start, np.r_[0, TIMES], rtol=1e-11, atol=1e-11)[1:]


def drug(p):
    """Its level in the blood, when the liver saturates."""

    def change(y, _):
        return [-p[0] * y[0], p[0] * y[0] - p[1] * y[1] / (p[2] + abs(y[1]))]

    return course(change, [2, 0.05])[:, 1]


def rod(p):
    """The temperature inside it, after one end is heated."""
    return p[0] * special.erfc(1 / np.sqrt(abs(p[1]) * TIMES)) * np.exp(-p[2] * TIMES) + p[3]


def resonator(p):
    return p[0] / np.hypot(1 - (TIMES / p[1]) ** 2, TIMES / p[1] / p[2]) + p[3]


def reservoir(p):
    """The outflow after a storm."""

    def change(y, time):
        return p[0] * np.exp(-((time - 3) ** 2)) + p[1] - p[2] * abs(y) ** p[3]

    return course(change, [0.5])[:, 0]


SIMULATORS = {
    "drug": (drug, [1.2, 0.4, 0.6]),
    "rod": (rod, [2.0, 1.5, 0.1, 0.2]),
    "resonator": (resonator, [0.4, 5.0, 3.0, 0.1]),
    "reservoir": (reservoir, [1.5, 0.2, 0.5, 1.5]),
}


def waiting_times(mean, rng):
    seen = rng.gamma(200, mean / 200)
    return lambda y: 200 * jnp.sum(seen / y + jnp.log(y))


def unknown_variance(mean, rng):
    seen = mean + 0.02 * rng.normal(size=mean.size)
    return lambda y: mean.size / 2 * jnp.log(jnp.mean((y - seen) ** 2))


def contaminated(mean, rng):
    seen = mean + rng.normal(size=mean.size) * rng.choice([0.02, 0.3], mean.size, p=[0.9, 0.1])
    return lambda y: (
        -jnp.sum(jnp.log(0.9 * stats.norm.pdf(seen, y, 0.02) + 0.1 * stats.norm.pdf(seen, y, 0.3)))
    )


def absolute_errors(mean, rng):
    seen = mean + rng.laplace(0, 0.02, mean.size)
    return lambda y: jnp.sum(abs(y - seen)) / 0.02


COSTS = {
    cost.__name__: cost for cost in (waiting_times, unknown_variance, contaminated, absolute_errors)
}


def by_cost(simulate, cost, x0, budget):
    result = dfno.minimize(
        simulate, x0, lower=0, cost=lambda y, _: cost(y), max_evals=budget, progress=False
    )
    return result.x, result.success


def by_number(simulate, cost, x0, budget):
    result = dfno.minimize(
        lambda x: cost(simulate(x)), x0, lower=0, max_evals=budget, progress=False
    )
    return result.x, result.success


def by_nelder_mead(simulate, cost, x0, budget):
    region = {"bounds": optimize.Bounds(0, np.inf), "options": {"maxfev": budget}}
    result = optimize.minimize(lambda x: cost(simulate(x)), x0, method="Nelder-Mead", **region)
    return result.x, result.success


def by_minuit(simulate, cost, x0, budget):
    minuit = Minuit(lambda x: float(cost(simulate(x))), x0)
    minuit.errordef, minuit.limits = Minuit.LIKELIHOOD, (0, None)
    minuit.migrad(ncall=budget)
    return np.array(minuit.values), minuit.valid


def by_pounders(simulate, cost, x0, budget):
    """It needs a rule that combines the outputs' models, which is here the chain rule."""
    slopes, bends = jax.jit(jax.grad(cost)), jax.jit(jax.hessian(cost))

    def combine(outputs, jacobian, hessians):
        weights = np.asarray(slopes(outputs))
        bend = jacobian @ np.asarray(bends(outputs)) @ jacobian.T
        return jacobian @ weights, bend + hessians @ weights

    n, options = len(x0), {"hfun": lambda y: float(cost(y)), "combinemodels": combine}
    box = np.zeros(n), np.full(n, np.inf)
    with contextlib.redirect_stdout(io.StringIO()):
        points, _, _, flag, best = ibcdfo.run_pounders(
            lambda z: simulate(x0 * np.ravel(z)),
            *(np.ones(n), n, budget, 1e-3, 0.1, len(TIMES), *box),
            Options=options | {"spsolver": 1},  # its default needs a package that is not on PyPI
        )
    return x0 * points[best], flag == 0


SOLVERS = {
    "dfno_jax, with cost": by_cost,
    "dfno_jax, on the number": by_number,
    "Nelder-Mead": by_nelder_mead,
    "Minuit": by_minuit,
    "IBCDFO's POUNDERS": by_pounders,
}


def run_all(case):
    """For each solver and start: whether it is right, whether it succeeds, and its calls."""
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    (simulate, truth), rng = SIMULATORS[case[0]], np.random.default_rng(0)
    cost = jax.jit(COSTS[case[1]](simulate(np.array(truth)), rng))
    lap, runs = len(truth) + 1, []
    for x0 in truth * 2 ** rng.uniform(-1, 1, (STARTS, len(truth))):
        for solver in SOLVERS.values():
            calls = []
            x, success = solver(
                lambda x, calls=calls: calls.append(0) or simulate(x), cost, x0, BUDGET * lap
            )
            runs.append((float(cost(simulate(x))), success, len(calls) / lap))
    runs = np.reshape(runs, (STARTS, len(SOLVERS), 3))
    runs[..., 0] = runs[..., 0] <= np.nanmin(runs[..., 0]) + SLACK
    return runs


def main():
    results = in_parallel(run_all, [(one, other) for one in SIMULATORS for other in COSTS])
    for title, kinked in (("smooth costs", False), ("absolute errors", True)):
        runs = np.vstack(
            [each for case, each in results.items() if (case[1] == "absolute_errors") == kinked]
        )
        print(f"\n{title}, {len(runs)} runs")
        for name, (right, success, calls) in zip(SOLVERS, runs.transpose(1, 2, 0), strict=True):
            typical = np.exp(np.log(calls[right > 0]).mean()) if right.any() else np.nan
            print(
                f"{name:24} right {right.sum():2.0f}  other successes {success @ (1 - right):2.0f}"
                f"  calls when right {typical:.1f} (n + 1)"
            )
    for case, runs in results.items():
        if not runs[:, 0, 0].all():
            print("dfno_jax missed on", *case, runs[:, 0].round(1).tolist())


if __name__ == "__main__":
    main()
