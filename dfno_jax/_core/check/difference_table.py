"""The errors in values along a line: what a polynomial leaves of them, after Moré and Wild."""

import numpy as np
from jax import Array

from dfno_jax._core.numerics import cast_like, namespace, normalise, safe_norm

# Of the line. They are unevenly spaced, so that no rounding falls in step with them.
TABLE_SHARES = np.array([0.13, 0.31, 0.46, 0.67, 0.82, 1.0])
# One more call goes right beside one of those. A pole or a kink misfits too, but is continuous.
TWIN_ROW = 3
TWIN_SHARE = 1e-3
ALL_SHARES = np.append(TABLE_SHARES, TABLE_SHARES[TWIN_ROW] + TWIN_SHARE)
TWIN_MISFITS = 20  # an error changes the twin by at least its size over this, or else not at all
GAP_MISFITS = 5  # likewise for neighbours
GRID_SHARE = 0.01  # of a step: values that are no farther from a grid lie on it
DEGREES = (2, 3, 4)
# What a higher degree cuts by these factors is smooth. With few points left, chance can cut much.
DEGREE_GAINS = (1, 6, 25)


def misfits_of(values: Array, usable: Array) -> Array:
    """For (points, k, r) values, how long an error each degree leaves in each of k vectors.

    It is infinite where too few points are usable.
    """
    xp, weights = namespace(values, usable), cast_like(usable, values)
    left = xp.where(usable[:, None, None], values - values[usable.argmax()][None], 0)
    places, misfits = (2 * TABLE_SHARES - 1).astype(values.dtype), []
    basis: list[Array] = []
    # By Gram and Schmidt, since LAPACK calls would have to wait for one another.
    for degree in range(max(DEGREES) + 1):
        column = weights * places**degree
        for earlier in basis:
            column -= (column @ earlier) * earlier
        basis.append(column := normalise(column))
        left -= column[:, None, None] * xp.einsum("p,pkr->kr", column, left)[None]
        if degree in DEGREES:
            freedom = weights.sum() - degree - 1
            misfit = safe_norm(safe_norm(left).T) / xp.sqrt(freedom.clip(min=1))
            misfits.append(xp.where(freedom > 0, misfit, np.inf))
    return xp.stack(misfits)


def most_error_in(misfits: Array) -> Array:
    return (np.array(DEGREE_GAINS, misfits.dtype)[:, None] * misfits).min(axis=0)


def error_in(misfits: Array) -> Array:
    """What a parabola leaves, or 0 if that is smooth."""
    return namespace(misfits).where(misfits[0] <= most_error_in(misfits), misfits[0], 0)


def error_of_rounding(values: Array) -> Array:
    """For each column, that of a rounding to its least step between neighbours. 0 if all tie."""
    xp = namespace(values)
    gaps = abs(xp.diff(values, axis=0))
    step = xp.where(gaps > 0, gaps, np.inf).min(axis=0)
    return xp.where(step < np.inf, step / 12**0.5, 0)


def error_of_grid(values: Array) -> Array:
    """For each column, that of a rounding to the grid that its values lie on; or 0."""
    xp, gaps = namespace(values), abs(namespace(values).diff(values, axis=0))
    steps = xp.concatenate([gaps, abs(gaps[:, None] - gaps[None]).reshape(-1, gaps.shape[1])])
    step = xp.where(steps > GRID_SHARE**2 * gaps.max(axis=0)[None], steps, np.inf).min(axis=0)
    counts = gaps / step[None]
    is_grid = (abs(counts - counts.round()) < GRID_SHARE).all(axis=0) & (step < np.inf)
    return xp.where(is_grid, step / 12**0.5, 0)


def twin_ties(values: Array) -> Array:
    """Whether the twin, in the last row, gives the very numbers of the call beside it."""
    return values[-1] == values[TWIN_ROW]


def is_staircase(values: Array) -> Array:
    """Whether the twin ties though no neighbours do. No smooth function does that."""
    return twin_ties(values).all(axis=-1) & (_gaps(values) > 0).all(axis=0)


def has_flat_stretch(rises: Array) -> Array:
    """Whether f ties somewhere, yet changes at the twin and keeps to no grid, as a hinge does.

    Noise would not tie, and a rounding that is so coarse would tie at the twin.
    """
    xp = namespace(rises)
    in_order = xp.pad(rises[np.argsort(ALL_SHARES)], (1, 0))  # from the base on
    ties = (xp.diff(in_order) == 0).any()
    is_off_grid = xp.isfinite(rises).all() & (error_of_grid(in_order[:, None])[0] == 0)
    return ties & ~twin_ties(rises) & is_off_grid


def is_borne_out(errors: Array, values: Array) -> Array:
    """Whether the twin leaps by each of k errors or ties; and most gaps leap."""
    leaps = ~(TWIN_MISFITS * safe_norm(values[-1] - values[TWIN_ROW]) < errors)
    is_small = GAP_MISFITS * _gaps(values) < errors[None]
    return (leaps | twin_ties(values).all(axis=-1)) & (2 * is_small.sum(axis=0) < len(is_small))


def _gaps(values: Array) -> Array:
    return safe_norm(values[1:-1] - values[:-2])
