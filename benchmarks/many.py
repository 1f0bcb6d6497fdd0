"""1,024 small bounded problems at once, beside loops over other solvers.

Each is a 4-variable Rosenbrock function with its own stiffness, shift and box. It counts as
solved within a share of 1e-6 of the gap between the start and the least value, which L-BFGS-B
finds with exact gradients.
"""

import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from peers import SOLVERS, Settings
from scipy import optimize
from tqdm import tqdm

import dfno_jax as dfno

COUNT, N, TOLERANCE = 1024, 4, 1e-6
SETTINGS = Settings(budget=500, radius_init=0.1, radius_final=1e-6)


def valley(x, stiffness, shift):
    z = x - shift
    return (stiffness * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2).sum()


def make_problems():
    rng = np.random.default_rng(0)
    stiffness, shift = rng.uniform(10, 100, COUNT), rng.uniform(-0.3, 0.3, (COUNT, N))
    return stiffness, shift, np.full((COUNT, N), -0.5), rng.uniform(0.7, 2, (COUNT, N))


def ours(stiffness, shift, lower, upper):
    radii = {"radius_init": SETTINGS.radius_init, "radius_final": SETTINGS.radius_final}
    x0 = jnp.zeros_like(shift)
    return dfno.solve(
        valley, x0, (stiffness, shift), lower=lower, upper=upper, max_evals=SETTINGS.budget, **radii
    ).x


def nelder_mead(stiffness, shift, lower, upper):
    """It takes no bounds, so it sees the objective at the nearest point of the box."""
    solver = optimistix.NelderMead(rtol=1e-10, atol=1e-10, adelta=SETTINGS.radius_init)
    solution = optimistix.minimise(
        lambda x, _: valley(jnp.stack(x).clip(lower, upper), stiffness, shift),
        solver,
        tuple(jnp.zeros_like(shift)),  # from one array it builds a degenerate simplex
        max_steps=SETTINGS.budget,
        throw=False,
    )
    return jnp.stack(solution.value).clip(lower, upper)


def batched(solver, problems, dtype):
    with jax.enable_x64(dtype == "float64"):
        arrays = [jnp.asarray(array, dtype) for array in problems]
        compiled = jax.jit(jax.vmap(solver)).lower(*arrays).compile()
        began = time.perf_counter()
        points = np.asarray(compiled(*arrays), float)
        return points, time.perf_counter() - began


def looped(name, problems, count):
    """Solves the first `count` problems, and scales the time up to all of them."""
    points, began = [], time.perf_counter()
    for stiffness, shift, lower, upper in tqdm(
        list(zip(*problems, strict=True))[:count], name, leave=False
    ):
        fun = functools.partial(valley, stiffness=stiffness, shift=shift)
        points.append(SOLVERS[name](fun, np.zeros(N), lower, upper, SETTINGS))
    return points, (time.perf_counter() - began) * COUNT / count


def least_value(stiffness, shift, lower, upper):
    def gradient(x, *arguments):  # by the complex step, which is exact
        return [valley(x + 1e-30j * step, *arguments).imag / 1e-30 for step in np.eye(N)]

    bounds, options = optimize.Bounds(lower, upper), {"ftol": 0, "gtol": 1e-10}
    return optimize.minimize(
        valley, np.zeros(N), (stiffness, shift), jac=gradient, bounds=bounds, options=options
    ).fun


def main():
    problems = make_problems()
    least = np.array([least_value(*problem) for problem in zip(*problems, strict=True)])

    def gaps(points):
        values = [valley(*inputs) for inputs in zip(points, *problems[:2], strict=False)]
        return values - least[: len(values)]

    runs = {
        "dfno_jax, float64": batched(ours, problems, "float64"),
        "dfno_jax, float32": batched(ours, problems, "float32"),
        "optimistix Nelder-Mead": batched(nelder_mead, problems, "float64"),
        "NLopt BOBYQA": looped("NLopt BOBYQA", problems, COUNT),
        "COBYQA": looped("COBYQA", problems, COUNT // 8),
    }
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    print(f"{'':24}{'seconds':>9}{'times COBYQA':>14}{'solved':>9}{'median gap':>12}")
    for name, (points, seconds) in runs.items():
        shares = gaps(points) / gaps(np.zeros_like(points))
        speed, solved = runs["COBYQA"][1] / seconds, np.mean(shares <= TOLERANCE)
        print(f"{name:24}{seconds:9.2f}{speed:14.1f}{solved:9.1%}{np.median(abs(shares)):12.0e}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
