"""1,024 small bounded problems at once, beside loops over other solvers.

Each is a 4-variable Rosenbrock function with its own stiffness, shift and box. It counts as
solved within a share of 1e-6 of the gap between the start and the least value, which L-BFGS-B
finds with exact gradients. Then 1,024 fits of a decay curve, beside a loop over SciPy.
"""

import argparse
import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax.sharding import AxisType, NamedSharding, PartitionSpec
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


def batched(solver, problems, dtype="float64", devices=1):
    """The points, the seconds to run, and the seconds to compile."""
    mesh = jax.make_mesh((devices,), ("batch",), (AxisType.Auto,), devices=jax.devices()[:devices])
    with jax.enable_x64(dtype == "float64"):
        arrays = [array.astype(dtype) for array in problems]
        arrays = jax.device_put(arrays, NamedSharding(mesh, PartitionSpec("batch")))
        began = time.perf_counter()
        compiled = jax.jit(jax.vmap(solver)).lower(*arrays).compile()
        ready = time.perf_counter()
        points = np.asarray(compiled(*arrays), float)
        return points, time.perf_counter() - ready, ready - began


def looped(name, problems, count):
    """Solves the first `count` problems, and scales the time up to all of them."""
    points, began = [], time.perf_counter()
    for stiffness, shift, lower, upper in tqdm(
        list(zip(*problems, strict=True))[:count], name, leave=False
    ):
        fun = functools.partial(valley, stiffness=stiffness, shift=shift)
        points.append(SOLVERS[name](fun, np.zeros(N), lower, upper, SETTINGS))
    return points, (time.perf_counter() - began) * COUNT / count, 0


def least_value(stiffness, shift, lower, upper):
    def gradient(x, *arguments):  # by the complex step, which is exact
        return [valley(x + 1e-30j * step, *arguments).imag / 1e-30 for step in np.eye(N)]

    bounds, options = optimize.Bounds(lower, upper), {"ftol": 0, "gtol": 1e-10}
    return optimize.minimize(
        valley, np.zeros(N), (stiffness, shift), jac=gradient, bounds=bounds, options=options
    ).fun


def decay(p, observed, xp=jnp):
    return p[0] * xp.exp(-p[1] * np.linspace(0, 5, 40)) + p[2] - observed


def fits():
    rng = np.random.default_rng(0)
    observed = np.array([decay(p, 0, np) for p in rng.uniform(0.5, 2, (COUNT, 3))])
    observed += 0.02 * rng.normal(size=observed.shape)
    points, seconds, compiling = batched(
        lambda data: dfno.solve_least_squares(decay, jnp.ones(3), (data,)).x, [observed]
    )
    began = time.perf_counter()
    theirs = [optimize.least_squares(decay, np.ones(3), args=(data, np)).x for data in observed]
    loop = time.perf_counter() - began
    same = np.mean(np.abs(points - theirs).max(axis=1) < 1e-3)
    print(
        f"least squares: {seconds:.2f} s, after {compiling:.0f} s to compile; "
        f"{seconds / loop:.2f} of a loop over SciPy, whose answer it has on {same:.1%}"
    )


def valleys(devices):
    problems = make_problems()
    least = np.array([least_value(*problem) for problem in zip(*problems, strict=True)])

    def gaps(points):
        values = [valley(*inputs) for inputs in zip(points, *problems[:2], strict=False)]
        return values - least[: len(values)]

    runs = {
        "dfno_jax, float64": batched(ours, problems, devices=devices),
        "NLopt BOBYQA": looped("NLopt BOBYQA", problems, COUNT),
    }
    if devices == 1:
        runs["dfno_jax, float32"] = batched(ours, problems, "float32")
        runs["optimistix Nelder-Mead"] = batched(nelder_mead, problems)
        runs["COBYQA"] = looped("COBYQA", problems, COUNT // 16)
    print(f"{'':24}{'seconds':>9}{'over NLopt':>12}{'solved':>9}{'to compile':>12}")
    for name, (points, seconds, compiling) in runs.items():
        solved = np.mean(gaps(points) / gaps(np.zeros_like(points)) <= TOLERANCE)
        ratio = seconds / runs["NLopt BOBYQA"][1]
        print(f"{name:24}{seconds:9.2f}{ratio:12.2f}{solved:9.1%}{compiling:12.0f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=1, help="shard the batch over this many")
    devices = parser.parse_args().devices
    jax.config.update("jax_num_cpu_devices", devices)
    warnings.simplefilter("ignore")
    print(f"JAX {jax.__version__} on {devices} of {jax.devices()[0].device_kind}")
    valleys(devices)
    if devices == 1:
        fits()
