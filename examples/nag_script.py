"""A script for NAG's solver, with callbacks and then by reverse communication.

Only the import differs. The minimum is 2.43379.
"""

import numpy as np

from dfno_jax import nag as opt  # was: from naginterfaces.library import opt

START = [3.0, -1.0, 0.0, 1.0]


def quartic(x):
    a, b, c, d = x
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def objfun(x, inform):
    return quartic(x), inform


handle = opt.handle_init(4)
opt.handle_set_nlnobj(handle, idxfd=[1, 2, 3, 4])
opt.handle_set_simplebounds(handle, bl=[1, -2, -1e20, 1], bu=[3, 0, 1e20, 3])
opt.handle_opt_set(handle, "Print Solution = Yes")

solution = opt.handle_solve_dfno(handle, START, objfun)
print(f"\nwith callbacks: {solution.rinfo[0]:.5f}")

opt.handle_opt_set(handle, "Print Level = 0")
x, f, irevcm = np.zeros((4, 2)), np.zeros(2), 0
x[:, 0] = START
while True:
    irevcm, neval, rinfo, stats = opt.handle_solve_dfno_rcomm(handle, irevcm, x, f)
    if irevcm == 0:
        break
    if irevcm == 1:
        f[:neval] = [quartic(x[:, column]) for column in range(neval)]
print(f"by reverse communication: {rinfo[0]:.5f}")

opt.handle_free(handle)
