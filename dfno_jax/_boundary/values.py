"""What an objective returns."""

import numbers
from typing import Any

import jax
import numpy as np

from dfno_jax._boundary.layout import as_float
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
    return 0.0 if values.dtype.kind in "biu" else float(jax.numpy.finfo(values.dtype).eps)
