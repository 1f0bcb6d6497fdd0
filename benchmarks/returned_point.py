"""Under noise, how good is the point that each solver returns?

The gap is the true value there less the least one, in standard deviations of the noise at the
minimum, after 100 (n + 1) evaluations. The table shows its median over the seeds. CMA-ES, SPSA and
Py-BOBYQA are told the variables' size, which is 1; `dfno_jax` is told only that there is noise.
"""

import warnings

import cma
import numpy as np
import pybobyqa
import statsmodels.api as sm
from profiles import in_parallel
from scipy import linalg, optimize, special, stats

import dfno_jax as dfno

SEEDS = 7
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def pulses():
    """Three pulses should flip a qubit at three detunings. The error is counted in 200 shots."""

    def misses(angles):
        states = np.tile([1.0 + 0j, 0], (3, 1))
        for x, y in angles.reshape(3, 2):
            turns = [linalg.expm(-0.5j * np.tensordot([x, y, z], PAULI, 1)) for z in (-0.5, 0, 0.6)]
            states = np.einsum("kij,kj->ki", turns, states)
        return 0.05 + 0.9 * np.mean(abs(states[:, 0]) ** 2)

    return misses, lambda x, rng: rng.binomial(200, misses(x)) / 200, np.tile([0.8, 0.1], 3)


def newsvendor():
    """The stock of five goods, against 50 days of simulated demand."""
    demand, shortage = np.linspace(0.8, 1.6, 5), np.array([2, 5, 3, 8, 1.5])

    def mean(stock):
        z = (stock - demand) / 0.4
        return np.sum(0.4 * (z + (1 + shortage) * (stats.norm.pdf(z) - z * special.ndtr(-z))))

    def draw(stock, rng):
        left = stock - rng.normal(demand, 0.4, (50, 5))
        return np.maximum(left, -shortage * left).sum(axis=1).mean()

    return mean, draw, np.ones(5)


def minibatch():
    """A logistic loss on 256 rows at a time of the 1996 American National Election Study."""
    data = sm.datasets.anes96.load_pandas().data
    design = sm.add_constant(
        stats.zscore(
            data[["selfLR", "ClinLR", "DoleLR", "age", "educ", "income", "TVnews"]].to_numpy()
        )
    )
    signed = design * (2 * data["vote"].to_numpy() - 1)[:, None]

    def draw(weights, rng):
        return np.logaddexp(0, -signed[rng.integers(len(signed), size=256)] @ weights).mean()

    return lambda weights: np.logaddexp(0, -signed @ weights).mean(), draw, np.zeros(8)


def coupling():
    """Aligning a beam on a fibre, by counting photons. Far off, there are none."""

    def mean(x):
        return -300 * np.exp(-np.sum((np.cumsum(x - [0.4, -0.3, 0.5])) ** 2) * 2)

    return mean, lambda x, rng: -float(rng.poisson(-mean(x))), np.zeros(3)


def controller():
    """Two gains of a second-order plant, by the log of its cost in one disturbed episode."""

    def mean(gains):
        stiffness, damping = np.exp(np.clip(gains, -20, 20))
        return np.log(
            (1 + 0.3 * stiffness**2) / (stiffness * damping) + 0.2 / damping + 0.3 * damping
        )

    return mean, lambda x, rng: mean(x) + 0.05 * rng.standard_t(3), np.array([-1.0, -1.0])


PROBLEMS = {each.__name__: each for each in (pulses, newsvendor, minibatch, coupling, controller)}


def by_dfno(fun, x0, budget, rng):
    return dfno.minimize(fun, x0, noisy=True, max_evals=budget, progress=False).x


def by_cma(fun, x0, budget, rng):
    strategy = cma.CMAEvolutionStrategy(
        x0, 0.3, {"seed": int(rng.integers(1, 10**9)), "verbose": -9}
    )
    while strategy.countevals + strategy.popsize <= budget:
        strategy.tell(*strategy.ask_and_eval(fun))
    return strategy.result.xfavorite


def by_spsa(fun, x0, budget, rng):
    """With the usual exponents, and a gain that makes the first steps about 0.2 long."""
    x, sizes = x0.copy(), []
    for pair in range(budget // 2):
        step = max(pair - 9, 1)
        direction, width = 2 * rng.integers(2, size=len(x)) - 1, 0.2 * step**-0.101
        slope = (fun(x + width * direction) - fun(x - width * direction)) / (2 * width)
        if pair < 10:
            sizes.append(abs(slope))
        else:
            x -= np.clip(0.2 * step**-0.602 * slope / np.mean(sizes), -0.5, 0.5) * direction
    return x


def by_pybobyqa(fun, x0, budget, rng):
    return pybobyqa.solve(
        fun, x0, rhobeg=0.3, maxfun=budget, objfun_has_noise=True, do_logging=False
    ).x


SOLVERS = {"dfno_jax": by_dfno, "CMA-ES": by_cma, "SPSA": by_spsa, "Py-BOBYQA": by_pybobyqa}


def gaps(name):
    warnings.simplefilter("ignore")
    mean, draw, x0 = PROBLEMS[name]()
    best, rng = optimize.minimize(mean, x0), np.random.default_rng(0)
    deviation = np.std([draw(best.x, rng) for _ in range(500)])

    def gap(solver, seed):
        rng = np.random.default_rng(seed)
        start = x0 + 0.1 * rng.normal(size=len(x0))
        x = solver(lambda x: draw(np.asarray(x), rng), start, 100 * (len(x0) + 1), rng)
        return (mean(x) - best.fun) / deviation

    return len(x0), [
        np.median([gap(solver, seed) for seed in range(SEEDS)]) for solver in SOLVERS.values()
    ]


if __name__ == "__main__":
    results = in_parallel(gaps, list(PROBLEMS))
    print(f"{'':16}", *(f"{label:>10}" for label in SOLVERS))
    for name, (n, row) in results.items():
        print(f"{name:10} n = {n}", *(f"{each:10.3f}" for each in row))
