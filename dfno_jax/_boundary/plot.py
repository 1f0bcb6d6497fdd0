"""A picture of a run."""

from typing import Any

import jax
import numpy as np

from dfno_jax._boundary.layout import Layout

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("plot() needs matplotlib: install it, or the extra 'plot'.") from error

MOST_PANELS = 12  # beyond this the variables share one
COLUMNS = 3


def draw(
    title: str, layout: Layout, history: Any, sign: float, lower: np.ndarray, upper: np.ndarray
) -> Figure:
    values, labels = history.fun, layout.labels()
    points = np.hstack([leaf.reshape(len(values), -1) for leaf in jax.tree.leaves(history.x)])

    panels = len(labels) if len(labels) <= MOST_PANELS else 1
    columns = 2 if panels == 4 else min(panels, COLUMNS)
    rows = -(-panels // columns)
    figure = plt.figure(figsize=(9, 3.4 + 1.9 * rows), layout="constrained")
    grid = figure.add_gridspec(rows + 1, columns, height_ratios=[1.7] + [1] * rows)
    top = figure.add_subplot(grid[0, :])
    leaders = _draw_values(top, values, sign)
    top.set_title(title)

    for panel in range(panels):
        axes = figure.add_subplot(grid[1 + panel // columns, panel % columns], sharex=top)
        if panels == len(labels):
            bounds = lower[panel], upper[panel]
            _draw_path(axes, points[:, panel], leaders, np.isfinite(values), bounds)
            axes.set_title(labels[panel], fontsize="medium", parse_math=False)
        else:
            _draw_paths_together(axes, points, leaders, lower, upper)
    figure.supxlabel("evaluations", fontsize="medium")
    return figure


def _draw_values(axes: Axes, values: np.ndarray, sign: float) -> np.ndarray:
    """Returns the index of the best call so far, after each call."""
    calls, finite = np.arange(1, len(values) + 1), np.isfinite(values)
    costs = np.where(finite, sign * values, np.inf)
    least = np.minimum.accumulate(costs)
    leaders = np.maximum.accumulate(np.where(costs <= least, calls - 1, 0))
    best = np.where(np.isfinite(least), sign * least, np.nan)

    # A penalty far outside the range of the best values would flatten the picture.
    ordinary = finite & (abs(values) <= 1e3 * np.nanmax(abs(best), initial=1e-300))
    axes.plot(calls[ordinary], values[ordinary], ".", color="0.7", markersize=4, label="evaluated")
    axes.step(calls, best, where="post", label="best so far")
    if not finite.all():
        height = np.full((~finite).sum(), 0.97)
        along_top = axes.get_xaxis_transform()
        axes.plot(calls[~finite], height, "x", color="C3", transform=along_top, label="failed")
    shown = values[ordinary]
    if shown.size and shown.min() >= 0 and shown.max() > 100 * shown.min():
        axes.set_yscale("log", nonpositive="mask")
    axes.set_ylabel("objective")
    axes.legend(loc="best")
    return leaders


def _draw_path(
    axes: Axes,
    path: np.ndarray,
    leaders: np.ndarray,
    finite: np.ndarray,
    bounds: tuple[float, float],
) -> None:
    calls = np.arange(1, len(path) + 1)
    axes.plot(calls[finite], path[finite], ".", color="0.7", markersize=3)
    axes.plot(calls[~finite], path[~finite], "x", color="C3", markersize=4)
    axes.step(calls, path[leaders], where="post")
    for bound in filter(np.isfinite, bounds):
        axes.axhline(bound, color="0.2", linestyle="--", linewidth=0.8)


def _draw_paths_together(
    axes: Axes, points: np.ndarray, leaders: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> None:
    low = np.where(np.isfinite(lower), lower, points.min(axis=0))
    high = np.where(np.isfinite(upper), upper, points.max(axis=0))
    shares = (points[leaders] - low) / np.where(high > low, high - low, 1)
    axes.step(np.arange(1, len(points) + 1), shares, where="post", linewidth=0.8)
    axes.set_yticks([0, 1], ["lower", "upper"])
    axes.set_title("each variable within its bounds, or its range", fontsize="medium")
