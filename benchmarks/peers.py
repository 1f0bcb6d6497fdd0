"""Each solver behind one signature: (fun, x0, lower, upper, settings) -> the point it returns."""

import contextlib
from typing import NamedTuple

import cobyqa
import dfols
import nlopt
import numpy as np
import pybobyqa
from scipy import optimize

import dfno_jax as dfno


class Settings(NamedTuple):
    budget: int
    radius_init: float = 0.1
    radius_final: float = 1e-8
    noisy: bool = False


def run_dfno(fun, x0, lower, upper, settings, constraints=(), entry=dfno.minimize):
    budget, radius_init, radius_final, noisy = settings
    radii = {"radius_init": radius_init, "radius_final": radius_final}
    region = {"lower": lower, "upper": upper, "constraints": constraints}
    return entry(fun, x0, max_evals=budget, noisy=noisy, progress=False, **region, **radii).x


def run_cobyqa(fun, x0, lower, upper, settings, constraints=()):
    budget, radius_init, radius_final, _ = settings
    options = {
        "maxfev": budget,
        "maxiter": 100 * budget,
        "radius_init": radius_init,
        "radius_final": radius_final,
    }
    return cobyqa.minimize(
        fun, x0, bounds=optimize.Bounds(lower, upper), constraints=constraints, options=options
    ).x


def run_nlopt(fun, x0, lower, upper, settings):
    best = [np.inf, x0]

    def objective(x, gradient):
        value = float(fun(x))
        if value < best[0]:
            best[:] = value, x.copy()
        return value

    solver = nlopt.opt(nlopt.LN_BOBYQA, len(x0))
    solver.set_min_objective(objective)
    solver.set_lower_bounds(lower)
    solver.set_upper_bounds(upper)
    solver.set_maxeval(settings.budget)
    solver.set_initial_step(settings.radius_init)
    solver.set_xtol_abs(settings.radius_final)
    with contextlib.suppress(nlopt.RoundoffLimited):  # it raises, and returns no point
        solver.optimize(x0)
    return best[1]


def run_pybobyqa(fun, x0, lower, upper, settings, solve=pybobyqa.solve):
    budget, radius_init, radius_final, noisy = settings
    bounds = np.maximum(lower, -1e20), np.minimum(upper, 1e20)
    radii = {"rhobeg": radius_init, "rhoend": radius_final}
    return solve(
        fun, x0, bounds=bounds, maxfun=budget, objfun_has_noise=noisy, do_logging=False, **radii
    ).x


def run_lbfgsb(fun, x0, lower, upper, settings):
    options = {"maxfun": settings.budget, "ftol": 0, "gtol": 0}
    return optimize.minimize(
        fun, x0, method="L-BFGS-B", bounds=optimize.Bounds(lower, upper), options=options
    ).x


def run_cobyla(fun, x0, lower, upper, settings, constraints):
    options = {
        "maxiter": settings.budget,
        "rhobeg": settings.radius_init,
        "tol": settings.radius_final,
    }
    region = {"bounds": optimize.Bounds(lower, upper), "constraints": constraints}
    return optimize.minimize(fun, x0, method="COBYLA", options=options, **region).x


def run_slsqp(fun, x0, lower, upper, settings, constraints):
    region = {"bounds": optimize.Bounds(lower, upper), "constraints": constraints}
    options = {"maxiter": settings.budget, "ftol": 1e-12}
    return optimize.minimize(fun, x0, method="SLSQP", options=options, **region).x


def run_dfno_residuals(fun, x0, lower, upper, settings):
    return run_dfno(fun, x0, lower, upper, settings, entry=dfno.least_squares)


def run_dfols(fun, x0, lower, upper, settings):
    return run_pybobyqa(fun, x0, lower, upper, settings, dfols.solve)


def run_scipy_residuals(fun, x0, lower, upper, settings):
    tolerances = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    return optimize.least_squares(
        fun, x0, bounds=(lower, upper), max_nfev=settings.budget, **tolerances
    ).x


CONSTRAINED = {"dfno_jax": run_dfno, "COBYQA": run_cobyqa, "COBYLA": run_cobyla}
LEAST_SQUARES = {
    "dfno_jax": run_dfno_residuals,
    "DFO-LS": run_dfols,
    "SciPy least_squares": run_scipy_residuals,
}
SOLVERS = {
    "dfno_jax": run_dfno,
    "COBYQA": run_cobyqa,
    "NLopt BOBYQA": run_nlopt,
    "Py-BOBYQA": run_pybobyqa,
    "L-BFGS-B": run_lbfgsb,
}
