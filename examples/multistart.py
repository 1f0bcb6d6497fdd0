"""Find all four minima of Himmelblau's function, from 64 starts in one compiled program."""

import jax
import numpy as np

import dfno_jax as dfno


def himmelblau(point):
    x, y = point
    return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2


@jax.jit
@jax.vmap
def descend(start):
    return dfno.solve(himmelblau, start, lower=-5.0, upper=5.0)


results = descend(jax.random.uniform(jax.random.key(0), (64, 2), minval=-5, maxval=5))

minima, counts = np.unique(np.round(results.x[results.success], 2), axis=0, return_counts=True)
for minimum, count in zip(minima, counts, strict=True):
    print(f"({minimum[0]:5.2f}, {minimum[1]:5.2f}) from {count} starts")
print(f"{len(minima)} minima, {results.nfev.mean():.0f} evaluations for each start")
