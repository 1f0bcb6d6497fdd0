"""Counting the evaluations that solvers need, and reporting them as ratios and data profiles.

A problem counts as solved to tolerance t once a point with
f <= f_best + t (f(x0) - f_best) has been evaluated, where f_best is the least value that any
run found (More and Wild, 2009). `results` maps a problem's name to its number of variables and
its runs. A run is the true value at the start and then at each call, under (kind, solver).
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

BUDGET = 100  # times n + 1; a miss counts as twice that
TOLERANCES = np.array([1e-1, 1e-3, 1e-5, 1e-7])
OURS = "dfno_jax"


def in_parallel(function, cases):
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the peers: the processes fill the cores
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        outcomes = tqdm(pool.map(function, cases), total=len(cases), unit="problem")
        return dict(zip(cases, outcomes, strict=True))


def solvers_of(results, kind):
    _, runs = next(iter(results.values()))
    return [solver for each, solver in runs if each == kind]


def costs(results, kind, solver):
    """Evaluations over n + 1 to reach each tolerance; infinite for a miss. A row a problem."""
    rows = []
    for n, runs in results.values():
        values, least = runs[kind, solver], min(run.min() for run in runs.values())
        reached = values[1:, None] <= least + TOLERANCES * (values[0] - least)
        rows.append(np.where(reached.any(axis=0), (reached.argmax(axis=0) + 1) / (n + 1), np.inf))
    return np.array(rows)


def report(results, kind, baseline):
    solvers = solvers_of(results, kind)
    logs = {solver: np.log(costs(results, kind, solver).clip(max=2 * BUDGET)) for solver in solvers}
    print(f"\n{kind}, {len(results)} problems; evaluations over {baseline}'s at {TOLERANCES}")
    for solver in solvers:
        ratios, solved = (
            logs[solver] - logs[baseline],
            np.isfinite(costs(results, kind, solver)).sum(axis=0),
        )
        print(
            f"{solver:20} all {np.exp(ratios.mean()):.2f}",
            np.exp(ratios.mean(axis=0)).round(2),
            "solved",
            solved,
        )
    lag = logs[OURS].mean(axis=1) - np.min(
        [logs[peer].mean(axis=1) for peer in solvers if peer != OURS], axis=0
    )
    worst = [f"{list(results)[row]} {np.exp(lag[row]):.1f}" for row in np.argsort(-lag)[:8]]
    print(f"some peer is ahead on {np.sum(lag > 0)}; by the largest factors on", ", ".join(worst))


def draw(results, kind, path):
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    budgets = np.geomspace(1, BUDGET, 300)
    for panel, column in zip(panels, (1, 3) if kind == "clean" else (0, 1), strict=True):
        for solver in solvers_of(results, kind):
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
