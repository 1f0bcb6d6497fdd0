"""A search of the whole box, on the multimodal functions of COCO's BBOB suite.

Each of the twelve has 2, 3 and 5 variables in [-5, 5], and two instances with their own starts.
A run is solved once it has made a call within 0.01 of the least value. The budget is 200 (n + 1),
and a miss counts as twice that.
"""

import contextlib
import itertools
import warnings

import cma
import cocoex
import nlopt
import numpy as np
from profiles import in_parallel
from scipy import optimize

import dfno_jax as dfno

BUDGET, SLACK, SIDE = 200, 0.01, 5.0
GROUPS = {"Rastrigin's": (3, 4, 15, 24), "rugged": (16, 17, 18, 19, 23), "wells": (20, 21, 22)}


class Ended(BaseException):
    """The run is solved, or its budget is spent."""


def by_dfno(fun, x0, budget):
    dfno.minimize(fun, x0, lower=-SIDE, upper=SIDE, search="global", progress=False)


def by_annealing(fun, x0, budget):
    optimize.dual_annealing(fun, [(-SIDE, SIDE)] * len(x0), x0=x0, maxfun=budget, rng=0)


def by_direct(fun, x0, budget):
    """NLopt's, since SciPy's loses an exception of the objective."""
    by_nlopt(nlopt.GN_DIRECT_L, fun, x0, budget)


def by_mlsl(fun, x0, budget):
    by_nlopt(nlopt.G_MLSL_LDS, fun, x0, budget)


def by_nlopt(method, fun, x0, budget):
    solver, local = nlopt.opt(method, len(x0)), nlopt.opt(nlopt.LN_BOBYQA, len(x0))
    local.set_xtol_abs(1e-4)
    solver.set_local_optimizer(local)
    solver.set_min_objective(lambda x, _: fun(x))
    solver.set_lower_bounds(-SIDE)
    solver.set_upper_bounds(SIDE)
    solver.set_maxeval(budget)
    nlopt.srand(0)
    with contextlib.suppress(nlopt.RoundoffLimited):
        solver.optimize(x0)


def by_cma(fun, x0, budget):
    options = {"bounds": [-SIDE, SIDE], "seed": 1, "verbose": -9, "tolfun": SLACK / 10}
    cma.fmin2(fun, x0, 2, options | {"maxfevals": budget}, restarts=9, bipop=True)


SOLVERS = {
    "dfno_jax": by_dfno,
    "dual annealing": by_annealing,
    "MLSL with BOBYQA": by_mlsl,
    "DIRECT": by_direct,
    "CMA-ES with restarts": by_cma,
}


def race(solver, problem, x0):
    """Its calls over n + 1, infinite for a miss; and its least gap."""
    budget, gaps = BUDGET * (len(x0) + 1), []

    def fun(x):
        gaps.append(problem(x) - problem.best_value())
        if gaps[-1] <= SLACK or len(gaps) >= budget:
            raise Ended
        return gaps[-1] + problem.best_value()

    with contextlib.suppress(Ended):
        solver(fun, x0.copy(), budget)
    return len(gaps) / (len(x0) + 1) if gaps[-1] <= SLACK else np.inf, max(min(gaps), SLACK)


def run_all(case):
    warnings.simplefilter("ignore")
    n, function, instance = case
    problem = cocoex.BareProblem("bbob", function, n, instance)
    x0 = np.random.default_rng(case).uniform(-4, 4, n)
    return [race(solver, problem, x0) for solver in SOLVERS.values()]


def main():
    functions = sum(GROUPS.values(), ())
    results = in_parallel(run_all, list(itertools.product((2, 3, 5), functions, (1, 2))))
    for group, members in {**GROUPS, "all": functions}.items():
        runs = np.array([each for case, each in results.items() if case[1] in members])
        print(f"\n{group}, {len(runs)} runs")
        for name, (calls, gaps) in zip(SOLVERS, runs.transpose(1, 2, 0), strict=True):
            typical = np.exp(np.log([calls.clip(max=2 * BUDGET), gaps]).mean(axis=1))
            print(
                f"{name:22} solved {np.isfinite(calls).sum():2}  calls {typical[0]:3.0f} (n + 1)"
                f"  gap left {typical[1]:.2g}"
            )


if __name__ == "__main__":
    main()
