"""256 calibrations of a stochastic simulator, whose gradient is zero almost everywhere.

An epidemic passes among 200 people for 40 days, by coin tosses. Each calibration seeks the rates
of contact and of recovery and the share of first cases whose mean course, over 4 fixed sets of
tosses, comes nearest its data. Every solver gets 200 evaluations. The error is the distance between
the expected courses at the answer and at the truth, in people, as a median over the calibrations.
"""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from evosax.algorithms import CMA_ES
from peers import Settings, run_nlopt

import dfno_jax as dfno

COUNT, PEOPLE, DAYS, REPEATS, BUDGET, POPULATION = 256, 200, 40, 4, 200, 8
LOWER, UPPER = np.array([0.05, 0.02, 0.01]), np.array([1.0, 0.5, 0.3])
START, STEP = np.full(3, 0.5), 0.2  # in the unit cube


def course(position, key, repeats=REPEATS):
    """The mean number of people who are ill on each day."""
    contact, recovery, first = LOWER + (UPPER - LOWER) * position.clip(0, 1)
    tosses = jax.random.uniform(key, (DAYS + 1, repeats, PEOPLE), jnp.float32)

    def day(people, toss):
        healthy, ill = people
        caught = healthy & (toss < contact * ill.mean(axis=1, keepdims=True))
        ill = caught | (ill & (toss > recovery))
        return (healthy & ~caught, ill), ill.sum() / repeats

    return jax.lax.scan(day, (tosses[0] >= first, tosses[0] < first), tosses[1:])[1]


def misfit(position, observed, key):
    return jnp.mean((course(position, key) - observed) ** 2)


def ours(observed, key):
    options = {"lower": 0.0, "upper": 1.0, "noisy": True, "max_evals": BUDGET}
    return dfno.solve(misfit, START, (observed, key), **options).x


def ours_on_residuals(observed, key):
    options = {"lower": 0.0, "upper": 1.0, "noisy": True, "max_evals": BUDGET}
    return dfno.solve_least_squares(lambda x: course(x, key) - observed, START, **options).x


def cma_es(observed, key):
    strategy = CMA_ES(POPULATION, jnp.array(START))
    settings = strategy.default_params.replace(std_init=STEP)

    def generation(state, draw):
        points, state = strategy.ask(draw, state, settings)
        values = jax.vmap(misfit, (0, None, None))(points, observed, key)
        return strategy.tell(draw, points, values, state, settings)[0], None

    state = strategy.init(key, jnp.array(START), settings)
    return jax.lax.scan(generation, state, jax.random.split(key, BUDGET // POPULATION))[0].mean


def nelder_mead(observed, key):
    """Its limit is on steps, some of which take several evaluations."""
    solution = optimistix.minimise(
        lambda x, _: misfit(jnp.stack(x), observed, key),
        optimistix.NelderMead(rtol=1e-4, atol=1e-4, adelta=STEP),
        tuple(jnp.array(START)),
        max_steps=BUDGET,
        throw=False,
    )
    return jnp.stack(solution.value)


def batched(solver, *inputs):
    """The points, the seconds to compile, and the seconds to run."""
    began = time.perf_counter()
    compiled = jax.jit(jax.vmap(solver)).lower(*inputs).compile()
    ready = time.perf_counter()
    return np.asarray(compiled(*inputs)), ready - began, time.perf_counter() - ready


def looped(data, keys):
    began = time.perf_counter()
    compiled = jax.jit(misfit).lower(START, data[0], keys[0]).compile()
    ready, settings = time.perf_counter(), Settings(BUDGET, STEP, 1e-4)
    points = [
        run_nlopt(lambda x, one=one: compiled(x, *one), START, 0 * START, 2 * START, settings)
        for one in zip(data, keys, strict=True)
    ]
    return np.array(points), ready - began, time.perf_counter() - ready


def main():
    truths = np.random.default_rng(0).uniform(0.15, 0.85, (COUNT, 3))
    keys, others = jax.random.split(jax.random.key(0), (2, COUNT))
    expected = jax.jit(lambda points: jax.lax.map(lambda x: course(x, others[0], 100), points))
    data = expected(truths)
    runs = {
        "dfno_jax": lambda: batched(ours, data, keys),
        "dfno_jax, on residuals": lambda: batched(ours_on_residuals, data, keys),
        "evosax CMA-ES": lambda: batched(cma_es, data, keys),
        "optimistix Nelder-Mead": lambda: batched(nelder_mead, data, keys),
        "a loop over NLopt": lambda: looped(data, keys),
    }
    print(f"{'':24}{'error':>7}{'worst tenth':>13}{'to compile':>12}{'to run':>8}")
    for name, run in runs.items():
        points, compiling, seconds = run()
        errors = np.sqrt(np.mean((expected(points) - data) ** 2, axis=1))
        median, worst = np.quantile(errors, [0.5, 0.9])
        print(f"{name:24}{median:7.2f}{worst:13.2f}{compiling:12.1f}{seconds:8.1f}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    main()
