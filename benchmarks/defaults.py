"""Every solver at its defaults, to the end of the run, on real data in its own units.

The problems are likelihoods of the data sets that statsmodels ships, and the NIST regressions
in `optiprofiler`. Each starts from three guesses, off by up to a factor of 2 in every parameter.
An answer is right if it is within 1e-6 of the possible decrease, or within 0.001 of a
log-likelihood, of the best that is known. A success at any other is false, unless it is a local
minimum too. The budget is that of `dfno_jax`. The regressions are also fitted by their residuals.
"""

import warnings

import nlopt
import numpy as np
import statsmodels.api as sm
from collection import load, residuals_of
from profiles import in_parallel
from scipy import optimize

import dfno_jax as dfno

STARTS = 3
NIST = "BOXBOD DANIWOOD MISRA1A MISRA1B MISRA1C MISRA1D RAT42 RAT43 ROSZMAN1 ECKERLE4"


def regression(model, data_set, columns, **options):
    def build():
        data = getattr(sm.datasets, data_set).load_pandas()
        design = sm.add_constant(data.exog.iloc[:2000, :columns].to_numpy(float))
        return model(data.endog.to_numpy(float)[:2000], design, **options)

    return build


def series(data_set, column, order):
    def build():
        data = getattr(sm.datasets, data_set).load_pandas().data
        return sm.tsa.ARIMA(data[column].to_numpy(float), order=order)

    return build


LIKELIHOODS = {
    "spector logit": regression(sm.Logit, "spector", 3),
    "spector probit": regression(sm.Probit, "spector", 3),
    "cpunish Poisson": regression(sm.Poisson, "cpunish", 3),
    "randhie Poisson": regression(sm.Poisson, "randhie", 5),
    "randhie negative binomial": regression(sm.NegativeBinomial, "randhie", 3),
    "strikes negative binomial": regression(sm.NegativeBinomial, "strikes", 1),
    "engel normal": regression(sm.OLS, "engel", 1),
    "stackloss normal": regression(sm.OLS, "stackloss", 3),
    "ccard normal": regression(sm.OLS, "ccard", 4),
    "nile ARMA": series("nile", "volume", (1, 0, 1)),
}


def pose(name):
    """The objective, its minimiser by a method with derivatives, its least tolerance, and any
    residuals."""
    if name in LIKELIHOODS:
        model = LIKELIHOODS[name]()
        quiet = {} if isinstance(model, sm.OLS | sm.tsa.ARIMA) else {"disp": 0, "maxiter": 500}
        return lambda x: -float(model.loglike(x)), model.fit(**quiet).params, 1e-3, None
    residuals = residuals_of(problem := load(name))
    best = optimize.least_squares(residuals, problem.x0, x_scale="jac", xtol=1e-14, ftol=1e-14).x
    return lambda x: float(np.sum(residuals(x) ** 2)), best, 0, residuals


def by_dfno(fun, x0, budget):
    result = dfno.minimize(fun, x0, progress=False)
    return result.x, result.success


def by_scipy(method):
    def solve(fun, x0, budget):
        result = optimize.minimize(fun, x0, method=method, options={"maxfev": budget})
        return result.x, result.success

    return solve


def by_nlopt(fun, x0, budget):
    """It has no default tolerance."""
    solver, seen = nlopt.opt(nlopt.LN_BOBYQA, len(x0)), []
    solver.set_min_objective(lambda x, _: seen.append((fun(x), x.copy())) or seen[-1][0])
    solver.set_xtol_rel(1e-8)
    solver.set_maxeval(budget)
    try:
        return solver.optimize(x0), solver.last_optimize_result() != nlopt.MAXEVAL_REACHED
    except nlopt.RoundoffLimited:
        return min(seen, key=lambda call: np.nan_to_num(call[0], nan=np.inf))[1], False


SOLVERS = {
    "dfno_jax": by_dfno,
    "Nelder-Mead": by_scipy("Nelder-Mead"),
    "COBYQA": by_scipy("COBYQA"),
    "NLopt BOBYQA": by_nlopt,
}


def by_least_squares(residuals, x0, budget):
    result = dfno.least_squares(residuals, x0, progress=False)
    return result.x, result.success


def by_curve_fit(residuals, x0, budget):
    """Its data are zeros, whose number comes from a call that `judge` does not count."""
    zeros = np.zeros(residuals.count)
    try:
        return optimize.curve_fit(lambda _, *x: residuals(np.array(x)), zeros, zeros, x0)[0], True
    except RuntimeError:
        return x0, False


FITTERS = {"least_squares": by_least_squares, "curve_fit": by_curve_fit}


def judge(solver, given, fun, x0, best, least_tolerance):
    """The outcome, and the calls over n + 1."""
    calls = []

    def counted(x):
        calls.append(x)
        return given(x)

    counted.count = np.size(given(x0))
    x, success = solver(counted, x0, max(500, 100 * (len(x0) + 1)))
    tolerance = least_tolerance or 1e-6 * (fun(x0) - fun(best))
    if fun(x) - fun(best) <= tolerance:
        outcome = "right"
    elif success:
        simplex = np.vstack([np.zeros(len(x)), 1e-3 * np.eye(len(x))])
        options = {"initial_simplex": simplex, "xatol": 1e-9, "fatol": np.inf}
        nearby = optimize.minimize(
            lambda z: fun(x + z * best), 0 * x, method="Nelder-Mead", options=options
        )
        outcome = "other minimum" if fun(x) - nearby.fun <= tolerance else "false success"
    else:
        outcome = "no success"
    return outcome, len(calls) / (len(x0) + 1)


def run_all(name):
    warnings.simplefilter("ignore")
    fun, best, least_tolerance, residuals = pose(name)
    rng, starts = np.random.default_rng(0), []
    while len(starts) < STARTS:
        x0 = best * 2 ** rng.uniform(-1, 1, len(best))
        starts += [x0] * bool(np.isfinite(fun(x0)) and fun(x0) > fun(best))
    return {
        label: [judge(solver, given, fun, x0, best, least_tolerance) for x0 in starts]
        for solvers, given in ((SOLVERS, fun), (FITTERS, residuals))
        for label, solver in solvers.items()
        if given
    }


def main():
    results = in_parallel(run_all, [*LIKELIHOODS, *NIST.split()])
    for label in SOLVERS | FITTERS:
        runs = [run for each in results.values() for run in each.get(label, [])]
        outcomes = [outcome for outcome, _ in runs]
        calls = np.exp(np.mean([np.log(calls) for outcome, calls in runs if outcome == "right"]))
        counts = (
            f"{kind} {outcomes.count(kind)}"
            for kind in ("right", "false success", "other minimum", "no success")
        )
        print(
            f"{label:14} of {len(runs)}:",
            *counts,
            f"calls when right {calls:.1f} (n + 1)",
            sep="  ",
        )
    for name, each in results.items():
        for outcome, _ in each["dfno_jax"]:
            if outcome != "right":
                print(f"dfno_jax on {name}: {outcome}")


if __name__ == "__main__":
    main()
