"""Evaluations on CUTEst's unconstrained and bound-constrained problems, beside four peers.

It takes every such problem that `optiprofiler` ships with 2 to 10 variables and at most 20 terms
at its default size, except those in `TUNED_ON`.

A problem counts as solved to tolerance t once a point with
f <= f_best + t (f(x0) - f_best) has been evaluated, where f_best is the least value that any
run found (More and Wild, 2009). Under noise, f is the value without it.
"""

import argparse
import csv
import importlib
import multiprocessing
import os
import sys
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from optiprofiler.problem_libs import s2mpj
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load
from peers import SOLVERS, Settings
from tqdm import tqdm

BUDGET = 100  # times n + 1; a miss counts as twice that
TOLERANCES = np.array([1e-1, 1e-3, 1e-5, 1e-7])
NOISES = {"clean": 0.0, "noisy": 0.01}  # the standard deviation, as a share of the value
OURS, BASELINE = "dfno_jax", "NLopt BOBYQA"

# The functions that the method's constants were chosen on, under any of their CUTEst names.
TUNED_ON = """
    ARGLINA ARGLINB ARGLINC ARGTRIGLS ARWHEAD BARD BDQRTIC BOX2 BOX3 BROWNAL BROWNDEN BROYDN3DLS
    CHEBYQAD CHNROSNB CHNRSNBM CUBE ERRINROS ERRINRSM EXTROSNB FLETCHCR FREUROTH GENROSE GENROSEB
    HEART6LS HEART8LS HELIX HS1 HS2 JENSMP KOWOSB MANCINO MEYER3 MGH09LS MGH10LS MGH10SLS MGH17LS
    MGH17SLS NONDIA OSBORNEA OSBORNEB PENALTY1 POWELLBC POWELLSG ROSENBR ROSENBRTU VARDIM WATSON
""".split()  # noqa: SIM905


class Spent(BaseException):
    """Ends a solver that would go past the budget."""


def problem_names(most_variables, most_terms):
    folder = Path(s2mpj.__file__).parent
    sys.path.append(str(folder / "src"))

    def terms(name):
        """CUTEst's groups and elements, which set the time that an evaluation takes."""
        native = getattr(importlib.import_module(f"python_problems.{name}"), name)()
        return len(getattr(native, "objgrps", [])) + len(getattr(native, "elftype", []))

    with open(folder / "probinfo_python.csv", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["ptype"] in ("u", "b")]
    names = [
        row["problem_name"]
        for row in rows
        if 2 <= int(row["dim"]) <= most_variables and row["isfeasibility"] == "0"
    ]
    return [name for name in names if name not in TUNED_ON and terms(name) <= most_terms]


def run_all(name):
    """n, and each run's noise-free values. Every solver sees only the variables that are free."""
    warnings.simplefilter("ignore")
    problem = s2mpj_load(name)
    start, free = problem.x0.clip(problem.xl, problem.xu), problem.xl < problem.xu
    x0, lower, upper = start[free], problem.xl[free], problem.xu[free]
    radius = min(0.1 * max(1, abs(x0).max()), 0.49 * (upper - lower).min())

    def run(solver, noise):
        values, rng = [problem.fun(start)], np.random.default_rng(zlib.crc32(name.encode()))
        settings = Settings(BUDGET * (x0.size + 1), radius, min(1e-8, radius / 100), noise > 0)

        def fun(x):
            if len(values) > settings.budget:
                raise Spent
            point = start.copy()
            point[free] = np.clip(x, lower, upper)
            values.append(problem.fun(point))
            return values[-1] * (1 + noise * rng.normal())

        try:
            SOLVERS[solver](fun, x0.copy(), lower, upper, settings)
        except Spent:
            pass
        except Exception as error:  # the run keeps what it had reached
            print(f"{solver} raised {error!r} on {name}")
        return np.where(np.isfinite(values), values, np.inf)

    return x0.size, {
        (kind, solver): run(solver, noise) for kind, noise in NOISES.items() for solver in SOLVERS
    }


def costs(results, kind, solver):
    """Evaluations over n + 1 to reach each tolerance; infinite for a miss. A row a problem."""
    rows = []
    for n, runs in results.values():
        values, least = runs[kind, solver], min(run.min() for run in runs.values())
        reached = values[1:, None] <= least + TOLERANCES * (values[0] - least)
        rows.append(np.where(reached.any(axis=0), (reached.argmax(axis=0) + 1) / (n + 1), np.inf))
    return np.array(rows)


def report(results, kind):
    logs = {solver: np.log(costs(results, kind, solver).clip(max=2 * BUDGET)) for solver in SOLVERS}
    print(f"\n{kind}, {len(results)} problems; evaluations over {BASELINE}'s at {TOLERANCES}")
    for solver in SOLVERS:
        ratios, solved = (
            logs[solver] - logs[BASELINE],
            np.isfinite(costs(results, kind, solver)).sum(axis=0),
        )
        print(
            f"{solver:14} all {np.exp(ratios.mean()):.2f}",
            np.exp(ratios.mean(axis=0)).round(2),
            "solved",
            solved,
        )
    lag = logs[OURS].mean(axis=1) - np.min(
        [logs[peer].mean(axis=1) for peer in SOLVERS if peer != OURS], axis=0
    )
    worst = [f"{list(results)[row]} {np.exp(lag[row]):.1f}" for row in np.argsort(-lag)[:8]]
    print(f"some peer is ahead on {np.sum(lag > 0)}; by the largest factors on", ", ".join(worst))


def draw(results, kind, path):
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    budgets = np.geomspace(1, BUDGET, 300)
    for panel, column in zip(panels, (1, 3) if kind == "clean" else (0, 1), strict=True):
        for solver in SOLVERS:
            shares = (costs(results, kind, solver)[:, column, None] <= budgets).mean(axis=0)
            panel.semilogx(budgets, shares, label=solver, linewidth=2.5 if solver == OURS else 1.2)
        panel.set(
            xlabel="evaluations / (n + 1)",
            title=f"{kind}, tolerance {TOLERANCES[column]:g}",
            xlim=(1, BUDGET),
            ylim=(0, 1),
        )
        panel.grid(alpha=0.3)
    panels[0].set_ylabel(f"share of {len(results)} problems solved")
    panels[1].legend(loc="upper left")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variables", type=int, default=10, help="the most in a problem")
    parser.add_argument("--terms", type=int, default=20, help="the most in a problem")
    parser.add_argument("--pictures", type=Path, default=Path(__file__).parents[1] / "docs")
    arguments = parser.parse_args()
    names = problem_names(arguments.variables, arguments.terms)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the processes fill the cores
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        outcomes = tqdm(pool.map(run_all, names), total=len(names), unit="problem")
        results = dict(zip(names, outcomes, strict=True))
    for kind in NOISES:
        report(results, kind)
        draw(results, kind, arguments.pictures / f"profiles-{kind}.png")


if __name__ == "__main__":
    main()
