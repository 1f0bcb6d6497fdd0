"""The stages SLOPES and HALVES, which measure the slopes of the outputs by differences.

The first moves are along the variables, and as long as makes each change the outputs by a set
share. One more point shows their error. If that hides some direction, the next moves are along the
singular directions just measured, each as long as its own response asks. So no length is a share of
x, and neither its origin nor its unit matters.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from dfno_jax._core.check import line, rulings
from dfno_jax._core.check.inquiry import LONGEST, Inquiry
from dfno_jax._core.check.rulings import Order, Ruling
from dfno_jax._core.model import calls_at
from dfno_jax._core.numerics import (
    divisor,
    first_that_holds,
    namespace,
    norm,
    number,
    safe_norm,
    select,
)
from dfno_jax._core.space import on_boundary, oriented, scatter, singles
from dfno_jax._core.state import Differences, Problem, Slopes, Stage

SHARE = 1e-4  # of the outputs' length; in a fit, that makes a move about 1e-3 standard errors
RESOLVED = 100.0  # a direction that changes the outputs by this many errors is known
HIDDEN = 3.0  # and one that changes them by fewer than this cannot be told from none
STRETCH = 1e5  # the most that one try lengthens a move by
MOST_TRIES = 4
ONWARD = 30.0  # moves: the radius in which the run goes on


class Spectrum(NamedTuple):
    """The singular values of the changes along some of the moves. `top` stands in for the rest."""

    basis: Array  # (n, n), as columns
    values: Array  # (n,)
    top: Array  # the longest change


def spectrum_of(changes: Array, counted: Array) -> Spectrum:
    """Leading batch axes are kept."""
    xp = namespace(changes, counted)
    changes = xp.where(xp.isfinite(changes), changes, 0)
    top = safe_norm(changes).max(axis=-1)
    rows = xp.where(counted[..., None], changes, 0) / divisor(top)[..., None, None]
    unit = xp.broadcast_to(
        xp.eye(rows.shape[-2], dtype=rows.dtype), (*counted.shape, rows.shape[-2])
    )
    stand_ins = xp.where(counted[..., None], 0, unit)
    basis, values, _ = xp.linalg.svd(xp.concatenate([rows, stand_ins], -1), full_matrices=False)
    return Spectrum(basis, values * top[..., None], top)


def inverse_of(moves: Array, problem: Problem) -> Array:
    """From a move of the free variables to its parts along the rows. Batch axes are kept."""
    xp = namespace(moves, problem)
    moves = xp.where(problem.free[..., None, :] & xp.isfinite(moves), moves, 0)
    sizes = divisor(abs(moves).max(axis=-2))
    rounding = float(np.finfo(moves.dtype).eps)
    return xp.linalg.pinv(moves / sizes[..., None, :], rtol=rounding) / sizes[..., None]


def enter(inquiry: Inquiry, differences: Differences) -> Ruling:
    xp, frame, problem = namespace(inquiry.check), inquiry.frame, inquiry.problem
    base, rounding = inquiry.check.base, problem.value_epsilon
    rates = safe_norm((frame.metric.T / frame.stride[:, None]) @ differences.kept.changes)
    level = safe_norm(xp.where(xp.isfinite(base.outputs), base.outputs, 0))
    # The terms of an output may cancel, and leave their rounding.
    terms = level + safe_norm(rates * base.point)
    aim = xp.maximum(SHARE * level, xp.maximum(rounding ** (2 / 3), 1e3 * rounding) * terms)
    longest = problem.radius_init * xp.maximum(10 * SHARE, 30 * xp.sqrt(rounding))
    lengths = xp.where((rates > 0) & (aim > 0), aim / (rates * frame.scale), np.inf)
    lengths = line.first_length(inquiry) if inquiry.lenient else lengths.clip(max=longest)

    edges, clear = singles(base.point, inquiry.visible(lengths * frame.scale), problem)
    if problem.rows is None:
        clear = problem.free & ~on_boundary(base.point, problem)
    trial = differences.trial._replace(moves=edges, clear=clear)
    inquiry = inquiry._replace(differences=differences._replace(trial=trial))
    shortest = xp.where(problem.free, lengths, np.inf).min()
    return rulings.enter(inquiry.having(length=shortest), Stage.SLOPES)


def moves(inquiry: Inquiry, trial: Slopes) -> Array:
    """The trial's moves, and then a blend of them all, mostly backward."""
    xp, problem, base = namespace(trial), inquiry.problem, inquiry.check.base.point
    along = oriented(base, trial.moves, problem)
    shares = (3 + scatter(problem.seed, inquiry.progress.evaluations, base)) / 4
    blend = xp.where(trial.clear, -shares, shares) @ along / xp.sqrt(problem.dimension)
    return xp.concatenate([along, blend[None]])


def halves(inquiry: Inquiry, trial: Slopes) -> Array:
    return namespace(trial).concatenate([trial.moves, inquiry.check.strides[None]]) / 2


def judge(inquiry: Inquiry, differences: Differences) -> Ruling:
    xp, check, problem = namespace(inquiry.check), inquiry.check, inquiry.problem
    n, second = len(problem.free), check.stage == int(Stage.HALVES)
    made, changes = _read(inquiry)
    # With the whole move, half of it gives a slope that is free of curvature.
    last = differences.trial
    made = xp.where(second, 4 * made - xp.concatenate([last.moves, check.strides[None]]), made)
    changes = xp.where(
        second, 4 * changes - xp.concatenate([last.changes, differences.blend[None]]), changes
    )

    missed = changes[n] - made[n] @ inverse_of(made[:n], problem) @ changes[:n]
    level = safe_norm(xp.where(xp.isfinite(check.base.outputs), check.base.outputs, 0))
    error = safe_norm(missed) + problem.value_epsilon * (level + safe_norm(changes).max())
    trial = Slopes(made[:n], changes[:n], last.clear, xp.where(error < np.inf, error, np.inf))
    differences = differences._replace(trial=trial, blend=changes[n])

    halfway = inquiry.having(stage=check.stage + 1, strides=made[n])
    halfway = rulings.carry_on(halfway._replace(differences=differences))
    unfelt = problem.free & inquiry.is_flat(safe_norm(trial.changes), level)
    flat = unfelt & inquiry.is_flat(inquiry.rises[:n], check.base.value)
    inquiry = inquiry.having(flat=xp.where(check.tries == 0, flat, check.flat & flat))
    ruling = _weigh(inquiry, differences, trial.clear & ~unfelt)
    return select((check.tries > 0) & ~second & (error < np.inf), halfway, ruling)


def _read(inquiry: Inquiry) -> tuple[Array, Array]:
    """The moves as they were made, and how they changed the outputs: NaN where one failed."""
    xp, base, rows = namespace(inquiry.check), inquiry.check.base, len(inquiry.problem.free) + 1
    points, counted = inquiry.points[:rows], inquiry.check.tested[:rows, None]
    changes = calls_at(inquiry.archive, points, inquiry.rises[:rows]).outputs - base.outputs[None]
    counted = counted & xp.isfinite(base.outputs)[None]
    return points - base.point[None], xp.where(counted, changes, 0)


def _weigh(inquiry: Inquiry, differences: Differences, counted: Array) -> Ruling:
    """Keep the better slopes, and try other moves while those could resolve more."""
    xp, check, problem = namespace(inquiry.check), inquiry.check, inquiry.problem
    kept, trial, n = differences.kept, differences.trial, len(counted)
    spectrum = spectrum_of(trial.changes, counted)
    clearness = xp.log(spectrum.values / divisor(HIDDEN * trial.error)) / float(
        np.log(RESOLVED / HIDDEN)
    )
    blur = xp.where(spectrum.top > 0, trial.error / spectrum.top, 1)
    rank = xp.where(RESOLVED * blur < 1, clearness.clip(0, 1).sum(), 0)
    old_blur = kept.error / divisor(safe_norm(kept.changes).max())
    better = (rank > differences.rank) | ((rank == differences.rank) & (blur < old_blur))
    better &= trial.error < np.inf

    # There cannot be more directions than outputs.
    most = n - (number(counted, rank).sum() - problem.observations).clip(min=0)
    in_vain = (check.tries > 0) & (rank <= differences.rank) & (blur < SHARE)
    too_long = (check.tries > 0) & (RESOLVED * blur > 1) & (blur > HIDDEN * old_blur)
    headroom = LONGEST * problem.radius_init / (10 * check.length)
    factor = (10 * RESOLVED * blur).clip(max=headroom).clip(min=1)
    drowned = (rank == 0) & ~too_long & (headroom < HIDDEN)
    done = (rank >= most) | in_vain | drowned | (check.tries >= MOST_TRIES) | inquiry.lenient
    factor = xp.where(trial.error < np.inf, xp.where(too_long, 1 / RESOLVED, factor), 0.5)

    differences = differences._replace(
        kept=select(better, trial, kept), rank=xp.where(better, rank, differences.rank)
    )
    inquiry = inquiry._replace(differences=differences)
    whitened = trial._replace(moves=factor * _whitened(trial, spectrum, counted))
    again = inquiry._replace(differences=differences._replace(trial=whitened))
    again = rulings.retry(again.having(length=factor * check.length), Stage.SLOPES)
    trusted = (differences.rank > 0) & rulings.is_early(inquiry)
    return first_that_holds(
        [
            (~done, again),
            (~trusted, line.enter(inquiry)),
            (check.flat.any(), rulings.enter(inquiry, Stage.LOOK_BACK)),
        ],
        _hand_over(inquiry, differences.kept),
    )


def _whitened(trial: Slopes, spectrum: Spectrum, counted: Array) -> Array:
    """Moves that would change the outputs alike, and in directions across one another."""
    xp, (basis, values, top) = namespace(trial), spectrum
    stretches = (top / divisor(xp.maximum(values, trial.error))).clip(1, STRETCH)
    blend = xp.where(counted[:, None] & counted[None], basis * stretches[None] @ basis.T, 0)
    return xp.where(counted[:, None], blend @ trial.moves, trial.moves)


def _hand_over(inquiry: Inquiry, kept: Slopes) -> Ruling:
    """With these points the model's slopes are right, and its next steps test the claim."""
    xp, frame = namespace(kept), inquiry.frame
    lengths = norm(frame.locate(frame.centre[None] + kept.moves)) * frame.radius
    resolution = xp.minimum(lengths.max(), inquiry.radii.resolution)
    one = xp.ones_like(resolution)
    reshaped = rulings.passed(inquiry, one, ONWARD * one, Order.RESHAPE)._replace(axes=kept.moves)
    mixed = inquiry.check.tries > 0
    return select(mixed, reshaped, rulings.passed(inquiry, resolution, ONWARD * lengths.max()))
