"""Calls to come within 1e-8 of the minimum through `dfno_jax.nag`, beside NAG's published ones."""

import warnings

import numpy as np
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load
from scipy import optimize

from dfno_jax import nag

PUBLISHED = {"HART6": 91, "ENGVAL2": 119, "HATFLDC": 373}


def calls_needed(problem):
    bounds, options = optimize.Bounds(problem.xl, problem.xu), {"ftol": 0, "gtol": 1e-12}
    least = optimize.minimize(
        problem.fun, problem.x0, jac=problem.grad, bounds=bounds, options=options
    ).fun
    values = []

    def objfun(x, inform):
        values.append(problem.fun(x))
        return values[-1], inform

    handle = nag.handle_init(problem.n)
    nag.handle_set_nlnobj(handle, range(1, problem.n + 1))
    nag.handle_set_simplebounds(handle, problem.xl, problem.xu)
    nag.handle_opt_set(handle, "Print Level = 0")
    nag.handle_solve_dfno(handle, problem.x0, objfun)
    return 1 + np.flatnonzero(np.array(values) <= least + 1e-8)[0]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, published in PUBLISHED.items():
        problem = s2mpj_load(name)
        print(f"{name:8} n = {problem.n:2}: {calls_needed(problem):3} calls, NAG {published}")
