"""A picture of a run. Both its gaps and its distances shrink by orders of magnitude, so both are
drawn on a log scale."""

from typing import Any

import jax
import numpy as np

from dfno_jax._boundary.layout import Layout

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("plot() needs matplotlib: install it, or the extra 'plot'.") from error

MOST_PANELS = 12  # beyond this the variables share one
MOST_MARKERS = 500  # more residuals are drawn as a line
COLUMNS = 3


def draw(title: str, result: Any, layout: Layout, sign: float, box: tuple[Any, Any]) -> Figure:
    values, labels, x = result.history.fun, layout.labels(), layout.flatten(result.x, "x")
    points = np.hstack(
        [leaf.reshape(len(values), -1) for leaf in jax.tree.leaves(result.history.x)]
    )
    panels = len(labels) if len(labels) <= MOST_PANELS else 0
    columns = 2 if panels == 4 else min(max(panels, 1), COLUMNS)
    rows, fitted = -(-panels // columns), result.residuals is not None
    heights = [1.7] + [1] * (rows + fitted)
    figure = plt.figure(figsize=(10, 1.9 * sum(heights)), layout="constrained")
    figure.suptitle(title)
    grid = figure.add_gridspec(len(heights), 2 * columns, height_ratios=heights)

    top = figure.add_subplot(grid[0, :columns])
    leaders = _draw_values(top, sign * values, sign * result.fun, result.noise)
    top.xaxis.set_major_locator(MaxNLocator(integer=True))
    paths = _trailing_mean(points) if result.noise > 0 else points[leaders]
    distances = abs(paths - x) / layout.flatten(result.scale, "scale")
    _draw_distances(figure.add_subplot(grid[0, columns:], sharex=top), distances, labels[:panels])
    for panel in range(panels):
        row, column = divmod(panel, columns)
        axes = figure.add_subplot(grid[1 + row, 2 * column : 2 * column + 2], sharex=top)
        bounds = box[0][panel], box[1][panel]
        _draw_path(
            axes, points[:, panel], paths[:, panel], np.isfinite(values), bounds, f"C{panel}"
        )
        axes.set_title(f"{labels[panel]} = {x[panel]:.6g}", fontsize="medium", parse_math=False)
    if fitted:
        _draw_residuals(figure.add_subplot(grid[-1, :]), result.residuals)
    return figure


def _draw_values(axes: Axes, costs: np.ndarray, final: float, noise: float) -> np.ndarray:
    """Returns the index of the best call so far, after each call."""
    calls, finite = np.arange(1, len(costs) + 1), np.isfinite(costs)
    gaps = np.where(finite, costs - final, np.inf)
    least = np.minimum.accumulate(gaps)
    leaders = np.maximum.accumulate(np.where(gaps <= least, calls - 1, 0))
    best = np.where(np.isfinite(least), least, np.nan)

    # A penalty far outside the range of the best values would flatten the picture.
    ordinary = finite & (gaps <= 1e3 * np.nanmax(best, initial=noise))
    axes.plot(calls[ordinary], gaps[ordinary], ".", color="0.7", markersize=4, label="evaluated")
    if noise > 0:
        axes.axhspan(-noise, noise, color="C0", alpha=0.2, label="noise")
        axes.set_yscale("symlog", linthresh=3 * noise)
    else:
        axes.step(calls, best, where="post", color="k", label="best so far")
        if (gaps[ordinary] > 0).any():
            axes.set_yscale("log", nonpositive="mask")
    if not finite.all():
        height, along_top = np.full((~finite).sum(), 0.97), axes.get_xaxis_transform()
        axes.plot(calls[~finite], height, "x", color="C3", transform=along_top, label="failed")
    axes.set(xlabel="evaluations", ylabel="gap to the final value")
    axes.legend(loc="best", fontsize="small")
    return leaders


def _trailing_mean(points: np.ndarray) -> np.ndarray:
    """Under noise the lowest draw is luck, and the calls lie round the estimate."""
    ends = np.arange(1, len(points) + 1)
    starts, sums = 2 * ends // 3, np.vstack([0 * points[0], points.cumsum(axis=0)])
    return (sums[ends] - sums[starts]) / (ends - starts)[:, None]


def _draw_distances(axes: Axes, distances: np.ndarray, labels: list[str]) -> None:
    calls = np.arange(1, len(distances) + 1)
    lines = axes.step(calls, distances, where="post", linewidth=1)
    if (distances > 0).any():
        axes.set_yscale("log", nonpositive="mask")
    axes.set(xlabel="evaluations", ylabel="distance to the final x, in sizes")
    if labels:
        legend = axes.legend(
            lines, labels, loc="lower left", fontsize="small", ncols=1 + len(labels) // 7
        )
        for text in legend.get_texts():
            text.set_parse_math(False)


def _draw_path(
    axes: Axes,
    called: np.ndarray,
    path: np.ndarray,
    finite: np.ndarray,
    bounds: tuple[float, float],
    colour: str,
) -> None:
    """The panel spans the best point's own movement, and shows a bound only if that is near."""
    calls = np.arange(1, len(path) + 1)
    axes.plot(calls[finite], called[finite], ".", color="0.7", markersize=3)
    axes.plot(calls[~finite], called[~finite], "x", color="C3", markersize=4)
    axes.step(calls, path, where="post", color=colour, linewidth=1)
    low, high = path.min(), path.max()
    limits = (low - (high - low) / 8, high + (high - low) / 8) if high > low else axes.get_ylim()
    for bound in filter(np.isfinite, bounds):
        axes.axhline(bound, color="0.2", linestyle="--", linewidth=0.8)
    axes.set_ylim(*limits)


def _draw_residuals(axes: Axes, tree: Any) -> None:
    residuals = np.concatenate(jax.tree.leaves(tree), axis=None)
    axes.plot(residuals, "." if residuals.size <= MOST_MARKERS else "-", linewidth=0.5)
    axes.axhline(0, color="0.2", linewidth=0.8)
    axes.set(xlabel="residual, in flattened order", ylabel="at x")
