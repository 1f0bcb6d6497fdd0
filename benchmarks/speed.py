"""The solver's own time beside its peers', on Rosenbrock's function in [-2, 2]^n.

python benchmarks/speed.py [steps rows noisy start lengths busy residuals saves large]
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
import warnings

import jax
import numpy as np
from peers import SOLVERS, Settings

import dfno_jax as dfno

CORES = os.cpu_count()
BARE = """
import jax, numpy as np
jax.jit(jax.numpy.linalg.solve)(np.eye(5), np.ones(5)).block_until_ready()
"""
PRELUDE = """
import dfno_jax, numpy as np
rosenbrock = lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
"""
FIRST_SOLVE = (
    PRELUDE
    + """
assert dfno_jax.minimize(rosenbrock, -np.ones(5), lower=-2, upper=2).success
"""
)
TIMED_SOLVE = (
    PRELUDE
    + """
for budget in (2, 2000):  # the first compiles
    result = dfno_jax.minimize(rosenbrock, -np.ones(20), lower=-2, upper=2, max_evals=budget)
print(result.timings.solver / result.nfev)
"""
)
RESIDUALS = (
    PRELUDE
    + """
import resource, sys, tempfile
times = np.linspace(0, 1, int(sys.argv[1]))
waves = lambda x: sum(np.sin(3 * k * times + x[k]) * (1 + x[k]) for k in range(10))
observed = waves(np.ones(10)) + 0.1 * np.cos(1e4 * times)
with tempfile.TemporaryDirectory() as folder:
    for options in ({"max_evals": 2}, {"checkpoint": folder + "/run"}, {}):  # the first compiles
        result = dfno_jax.least_squares(lambda x: waves(x) - observed, np.full(10, 0.6), **options)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(f"{times.size:,} residuals: {result.status.name} in {result.nfev} evaluations, of "
      f"{1e3 * result.timings.solver / result.nfev:.0f} ms each; peak memory {peak:.2f} GiB")
"""
)
LENGTHS = (
    PRELUDE
    + """
import time
seconds = []
for count in np.linspace(40, 250, 30).astype(int):
    times, began = np.linspace(0, 5, count), time.perf_counter()
    seen = 4 * np.exp(-0.9 * times) + 1 + np.cos(1e3 * times) / 20
    dfno_jax.least_squares(lambda p: p[0] * np.exp(-p[1] * times) + p[2] - seen, [3, 1, 0.5])
    seconds.append(time.perf_counter() - began)
print(f"30 fits with 40 to 250 residuals take {sum(seconds) / seconds[0]:.1f} times the first")
"""
)
LARGE = (
    PRELUDE
    + """
import resource, time
clock = []
result = dfno_jax.minimize(rosenbrock, -np.ones(1000), lower=-2, upper=2, max_evals=1031,
                           callback=lambda result: clock.append(time.perf_counter()))
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(f"n = 1,000: f falls from {result.history.fun[0]:.0f} to {result.fun:.0f} in {result.nit} "
      f"steps of {np.median(np.diff(clock)):.2f} s; peak memory {peak:.2f} GiB")
"""
)


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def seconds_per_evaluation(solver, n, settings):
    """Without the time spent in the objective."""
    spent, rng = [], np.random.default_rng(0)

    def fun(x):
        began = time.perf_counter()
        value = rosenbrock(x) + (0.01 * rng.normal() if settings.noisy else 0)
        spent.append(time.perf_counter() - began)
        return value

    began = time.perf_counter()
    SOLVERS[solver](fun, -np.ones(n), np.full(n, -2.0), np.full(n, 2.0), settings)
    return (time.perf_counter() - began - sum(spent)) / len(spent)


def compare(peers, n, settings, repeats):
    """The solvers take turns, so that a busy moment of the machine meets them all."""
    seconds_per_evaluation("dfno_jax", n, settings._replace(budget=2))  # compiles
    names = ["dfno_jax", *peers]
    times = np.array(
        [[seconds_per_evaluation(name, n, settings) for name in names] for _ in range(repeats)]
    )
    ours, ratios = np.median(times[:, 0]), np.median(times[:, :1] / times[:, 1:], axis=0)
    shares = (f"{ratio:.2f} of {peer}'s" for peer, ratio in zip(peers, ratios, strict=True))
    print(f"n = {n:3}: {1e6 * ours:6.0f} us per evaluation", *shares, sep=", ", flush=True)


def steps():
    for n, repeats in ((2, 15), (10, 9), (20, 5), (50, 3), (100, 1)):
        compare(["COBYQA", "NLopt BOBYQA"], n, Settings(budget=10 * n + 200), repeats)


def noisy():
    compare(["Py-BOBYQA"], 10, Settings(budget=500, noisy=True), repeats=3)
    compare(["COBYQA"], 100, Settings(budget=600, noisy=True), repeats=1)


def process_seconds(code, **environment):
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | environment)
    return time.perf_counter() - began


def start():
    compileall.compile_dir(dfno.__path__[0], quiet=1)  # as pip does, unless the install is editable

    def ratios():
        with tempfile.TemporaryDirectory() as folder:
            bare = process_seconds(BARE)
            return bare, *(
                process_seconds(FIRST_SOLVE, DFNO_JAX_CACHE=folder) / bare for _ in range(2)
            )

    bare, first, later = np.median([ratios() for _ in range(5)], axis=0)
    print(
        f"bare JAX process {bare:.2f} s; the very first solve takes {first:.2f} times that, "
        f"and a later process's {later:.2f}"
    )


def lengths():
    process_seconds(LENGTHS, DFNO_JAX_CACHE="off")


def rows():
    """Shares that add up to 1, and many inequalities, beside the same box alone."""

    def seconds(n, x0, constraints):
        aim = np.cos(np.arange(n)) / n + 1 / n / 2

        def run(budget):
            result = dfno.minimize(
                lambda x: np.cosh(n * (x - aim)).sum() + (n * x[0] * x[1]) ** 2,
                x0,
                lower=0,
                constraints=constraints,
                max_evals=budget,
            )
            return result.timings.solver / result.nfev

        run(n + 2)  # compiles
        return np.median([run(6 * n + 50) for _ in range(3)])

    rng = np.random.default_rng(0)
    cases = [(n, "shares", dfno.Linear(np.ones(n), 1, 1)) for n in (10, 40, 80)]
    matrix = rng.normal(size=(500, 50))
    cases.append(
        (
            50,
            "500 rows",
            dfno.Linear(matrix, upper=matrix.mean(axis=1) + rng.uniform(0.1, 0.2, 500)),
        )
    )
    for n, name, constraints in cases:
        box, among = (seconds(n, np.full(n, 1 / n), each) for each in (None, constraints))
        print(
            f"n = {n}, {name}: {1e3 * among:.2f} ms per evaluation, {among / box:.2f} of the box's",
            flush=True,
        )


def busy():
    def crowded_seconds(threads):
        command = [sys.executable, "-c", TIMED_SOLVE]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": str(threads)}
        solves = [
            subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) for _ in range(CORES)
        ]
        return np.mean([float(solve.communicate()[0]) for solve in solves])

    ratio = np.median([crowded_seconds(CORES) / crowded_seconds(1) for _ in range(3)])
    print(f"a solve on each core: a step takes {ratio:.2f} times as long as with one BLAS thread")


def residuals():
    for count in (25_000, 50_000, 100_000):
        subprocess.run([sys.executable, "-c", RESIDUALS, str(count)], check=True)


def saves():
    """A callback and a save at n = 10, early and late in a run of 5,000 evaluations."""
    rng, clock = np.random.default_rng(0), []
    endless = {
        "max_evals": 5000,
        "noisy": True,
        "num_points": 21,
        "max_restarts": 10**6,
        "max_failed_restarts": 10**6,
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, more in (
            ("a callback", {"callback": id}),
            ("a checkpoint", {"checkpoint": f"{folder}/run"}),
        ):
            clock.clear()
            dfno.minimize(
                lambda x: clock.append(time.perf_counter()) or x @ x + rng.normal(),
                np.ones(10),
                **endless,
                **more,
            )
            early, late = (
                1e3 * np.median(np.diff(part)) for part in (clock[100:400], clock[-300:])
            )
            print(
                f"with {name}: {early:.2f} ms for each evaluation early on, and {late:.2f} ms late"
            )


def large():
    process_seconds(LARGE)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (steps, rows, noisy, start, lengths, busy, residuals, saves, large)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="default: all")
    warnings.simplefilter("ignore")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {CORES} cores")
    for name in parser.parse_args().parts or parts:
        print(f"\n{name}", flush=True)
        parts[name]()
