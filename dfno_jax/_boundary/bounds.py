"""Bounds in each form that users write them."""

from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from dfno_jax._boundary.layout import Layout, PyTree, as_array, read_start
from dfno_jax._core.numerics import namespace

NO_BOUND = 1e20  # magnitudes from here up mean that there is none


def split_bounds(bounds: Any, lower: PyTree, upper: PyTree, x0: PyTree) -> tuple[PyTree, PyTree]:
    """`lower` and `upper`, from SciPy's `Bounds` or a pair for each variable if those are given."""
    if bounds is None:
        return lower, upper
    if lower is not None or upper is not None:
        raise ValueError("Give either bounds, or lower and upper, but not both.")
    layout, _ = read_start(x0)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        sides = [
            np.resize(side, layout.size) if np.size(side) == 1 else side
            for side in (bounds.lb, bounds.ub)
        ]
    else:
        try:
            pairs = [(low, high) for low, high in bounds]
        except (TypeError, ValueError):
            raise ValueError(
                "bounds must be scipy.optimize.Bounds, or one (low, high) pair for each "
                "variable. To give two arrays or two numbers, use lower and upper."
            ) from None
        sides = [[pair[0] for pair in pairs], [pair[1] for pair in pairs]]
    low, high = as_array(sides[0], "bounds", -np.inf), as_array(sides[1], "bounds", np.inf)
    if low.size != layout.size or high.size != layout.size:
        raise ValueError(f"bounds has {low.size} entries, but x0 has {layout.size} variables.")
    return layout.unflatten(low.ravel()), layout.unflatten(high.ravel())


def read_box(lower: PyTree, upper: PyTree, layout: Layout, dtype: DTypeLike) -> tuple[Any, Any]:
    """Flat bounds in `dtype`, infinite where there are none."""
    low, high = layout.flatten(lower, "lower", -np.inf), layout.flatten(upper, "upper", np.inf)
    low, high = open_up(low, -np.inf, dtype), open_up(high, np.inf, dtype)
    # Python numbers take the start's dtype, as everywhere in JAX. Wider arrays are meant exactly.
    if any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves((lower, upper))):
        return round_inward(low, high, dtype)
    return low.astype(dtype), high.astype(dtype)


def open_up(side: Any, infinity: float, dtype: DTypeLike) -> Any:
    if side.dtype.kind != "f" or side.dtype.itemsize < 4:
        side = side.astype(dtype)
    return namespace(side).where(side * float(np.sign(infinity)) >= NO_BOUND, infinity, side)


def round_inward(lower: Any, upper: Any, dtype: DTypeLike) -> tuple[Any, Any]:
    """Bounds in `dtype` that lie within the given ones, wherever there are such."""
    xp = namespace(lower, upper)
    low, high = lower.astype(dtype), upper.astype(dtype)
    # `nextafter` has no derivative, so its result is added as a constant.
    fixed_low, fixed_high = (low, high) if xp is np else jax.lax.stop_gradient((low, high))
    with np.errstate(invalid="ignore"):
        raised = low + (xp.nextafter(fixed_low, xp.full_like(low, np.inf)) - fixed_low)
        lowered = high + (xp.nextafter(fixed_high, xp.full_like(high, -np.inf)) - fixed_high)
    inner_low = xp.where(low.astype(lower.dtype) < lower, raised, low)
    inner_high = xp.where(high.astype(upper.dtype) > upper, lowered, high)
    possible = inner_low <= inner_high
    return xp.where(possible, inner_low, low), xp.where(possible, inner_high, high)
