"""How near the pure functions get to a known minimiser, in float32 beside float64."""

import jax
import jax.numpy as jnp
import numpy as np

import dfno_jax as dfno

N, STARTS = 6, 32
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
MINIMISER = np.linspace(0.3, 1.3, N)


def valley(x):
    z = x - jnp.asarray(MINIMISER - 1, x.dtype)
    return jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)


def ellipsoid(x, condition):
    z = jnp.asarray(ROTATION, x.dtype) @ (x - jnp.asarray(MINIMISER, x.dtype))
    return jnp.geomspace(1, condition, N, dtype=x.dtype) @ z**2


OBJECTIVES = {
    "Rosenbrock": valley,
    "Rosenbrock + 1": lambda x: valley(x) + 1,
    "ellipsoid, condition 1e3": lambda x: ellipsoid(x, 1e3),
    "ellipsoid, condition 1e6": lambda x: ellipsoid(x, 1e6),
}


@jax.jit
def solve_all(starts, choice):
    def fun(x):
        return jax.lax.switch(choice, list(OBJECTIVES.values()), x)

    return jax.vmap(lambda x0: dfno.solve(fun, x0, max_evals=2000))(starts)


if __name__ == "__main__":
    starts = MINIMISER + np.random.default_rng(1).uniform(-0.5, 0.5, (STARTS, N))
    for choice, name in enumerate(OBJECTIVES):
        for dtype in ("float32", "float64"):
            with jax.enable_x64(dtype == "float64"):
                result = jax.device_get(solve_all(starts.astype(dtype), choice))
            errors = np.abs(result.x - MINIMISER).max(axis=1)
            print(
                f"{name:26}{dtype}: error {np.median(errors):.0e}, at worst {errors.max():.0e}; "
                f"{np.median(result.nfev):.0f} evaluations; {result.success.sum()} successes"
            )
