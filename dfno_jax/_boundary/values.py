"""What an objective returns."""

import math
import numbers
from typing import Any

import jax
import numpy as np

from dfno_jax._boundary.layout import Layout, as_array, as_float, is_numbers
from dfno_jax._core.numerics import namespace


def read_values(returned: Any, count: int | None = None) -> Any:
    """One real number as a 0-d array, or `count` of them as a vector. The dtype is kept."""
    if isinstance(returned, numbers.Number) and not isinstance(returned, complex | np.generic):
        returned = as_float(returned)
    wanted = "one real number" if count is None else f"{count} real numbers, one for each point"
    try:
        values = namespace(returned).asarray(returned)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind not in "biuf" and not jax.numpy.issubdtype(values.dtype, np.floating):
        kind = type(returned).__name__
        raise TypeError(f"The objective must give {wanted}, but gave {returned!r:.80} ({kind}).")
    if values.size != (count or 1):
        raise ValueError(f"The objective must give {wanted}, but gave shape {values.shape}.")
    if isinstance(returned, np.ma.MaskedArray) and np.ma.is_masked(returned):
        values = np.ma.filled(returned.astype(float), np.nan)
    return values.reshape(() if count is None else count)


def rounding(values: Any) -> float:
    """The relative precision of these values; 0 for exact ones."""
    inexact = jax.numpy.issubdtype(values.dtype, np.floating)
    return float(jax.numpy.finfo(values.dtype).eps) if inexact else 0.0


def read_residuals(
    returned: Any, count: int | None = None, shape: Layout | None = None
) -> tuple[Layout, Any]:
    """The layout of an array or a pytree of residuals, and all of them as one vector.

    They must be `count` many and have this `shape`, if those are given. The dtype is kept.
    """

    def read(leaf: Any) -> Any:
        if isinstance(leaf, np.ma.MaskedArray):
            leaf = np.ma.filled(leaf.astype(float), np.nan)
        return (
            leaf
            if isinstance(leaf, jax.Array) and rounding(leaf)
            else as_array(leaf, "The residuals")
        )

    tree = jax.tree.map(read, returned, is_leaf=is_numbers)
    layout = Layout.of(tree)
    if layout.size == 0:
        raise ValueError(f"There must be at least one residual, but got {returned!r:.80}.")
    if shape not in (None, layout):
        raise ValueError(
            f"The residuals must keep their shape, but changed from {_describe(shape)} to "
            f"{_describe(layout)}. To mark a failed evaluation, return NaN."
        )
    if count not in (None, layout.size):
        raise ValueError(f"Expected {count} residuals, but got shape {_describe(layout)}.")
    return layout, layout.flatten(tree, "The residuals")


def _describe(layout: Any) -> str:
    return str(layout.structure.unflatten(layout.shapes))


def read_outcome(returned: Any, residuals: int) -> Any:
    """The value as a 0-d array, or this many residuals as a vector."""
    if not residuals:
        return read_values(returned)
    if isinstance(returned, float) and not math.isfinite(returned):
        return np.full(residuals, np.nan)
    return read_residuals(returned, residuals)[1]
