"""The stage TABLE, which measures the errors of f, the outputs and the constraints.

A table of calls along a line shows them. It is made longer while its values tie.
"""

import numpy as np
from jax import Array

from dfno_jax._core import tolerances
from dfno_jax._core.check import results
from dfno_jax._core.check.context import CheckContext
from dfno_jax._core.check.difference_table import (
    ALL_SHARES,
    error_in,
    error_of_grid,
    error_of_rounding,
    has_flat_stretch,
    is_borne_out,
    is_staircase,
    misfits_of,
    most_error_in,
    twin_ties,
)
from dfno_jax._core.check.results import Action, CheckResult
from dfno_jax._core.constraints import excess
from dfno_jax._core.model import evaluations_at
from dfno_jax._core.numerics import (
    cast_like,
    divisor,
    first_that_holds,
    full_like,
    magnitude,
    namespace,
    normalise,
    safe_norm,
    select,
    zeros_like,
)
from dfno_jax._core.space import oriented, project, scatter
from dfno_jax._core.state import Errors, Stage
from dfno_jax._core.status import Reason, Status

ROWS = len(ALL_SHARES)  # the last is the twin
TABLE_STEPS = 4  # its first length
TABLE_GROWTH = 5.0  # while its values tie
MOST_TABLES = 8
MOST_FAILED_TABLES = 2
LONGEST_TABLE = 5  # first radii
MOST_TIES = 2  # among neighbours: with more, the parabola shows too little of the rounding
TREND_ERRORS = 12  # a table of rounded values must change by this many
LEAST_USABLE = 5  # of its calls: fewer cannot tell an error from a cubic
COARSE_SHARE = 3e-3  # of all that f has fallen: more noise than this is worth averaging
COARSE_OUTPUTS_SHARE = 0.03  # of f, which in a fit is about one unit of chi-square
COARSE_LIKELIHOOD = 0.5  # a standard error's worth
MOST_UNDERESTIMATE = 100  # visible changes: a line that scatters by more has met something else
SPIKE_GAPS = 8  # times the largest gap between neighbours
RAISE_FACTOR = 3
STALE_RADII = 4  # first radii
STALE_SHARE = 0.5  # of f: a rounding shrinks with the value, so below this it is measured again


def irregular(context: CheckContext) -> CheckContext:
    """For a table that must explain a line, or else end the run."""
    return context.having(is_irregular=full_like(context.check.is_irregular, True))


def enter_table(context: CheckContext, far_point: Array) -> CheckResult:
    """Along the move to this point. An error is NaN until its table has enough distinct values."""
    errors = context.errors
    unknown = errors._replace(functions=full_like(errors.functions, np.nan))
    return results.enter(context.having(far_point=far_point, trial=unknown), Stage.TABLE)


def table(context: CheckContext) -> Array:
    """To one side, so that a kink or a wall at the base does not count."""
    move = _table_move(context)[1]
    return ALL_SHARES.astype(move.dtype)[:, None] * move[None]


def _table_move(context: CheckContext) -> tuple[Array, Array]:
    """Whether the table can get no longer, and the move to its end."""
    check, problem = context.check, context.problem
    growth = TABLE_STEPS * TABLE_GROWTH ** cast_like(check.tries, check.length)
    wanted = growth * (check.far_point - check.base.point)
    room = LONGEST_TABLE * problem.radius_init / divisor(magnitude(wanted / context.frame.scale))
    move = oriented(check.base.point, room.clip(max=1) * wanted[None], problem)[0]
    return (magnitude(move) < magnitude(wanted)) | (check.tries >= MOST_TABLES), move


def judge_table(context: CheckContext) -> CheckResult:
    xp, check = namespace(context.check), context.check
    values, outputs = stored_at(context, context.points[:ROWS])
    is_penalty = context.penalties(ROWS)
    rises = xp.where(is_penalty, np.inf, context.rises[:ROWS])
    values = xp.where(is_penalty[:, None], np.nan, values)
    if context.merit_state is None and context.differences is None:
        values = rises[:, None]  # a small sample set cannot hold the whole table
    usable, gaps = xp.isfinite(values[:-1]).all(axis=1), abs(xp.diff(values[:-1], axis=0))
    is_tied = (gaps == 0).sum(axis=0) > MOST_TIES
    is_f, is_enough = np.arange(len(is_tied)) == 0, usable.sum() >= LEAST_USABLE

    # Each error is taken from the first table that shows it.
    functions, of_outputs = _measure(context, values, outputs, usable)
    is_new = xp.isnan(check.trial.functions) & is_enough
    if context.differences is None:
        # A sum of rounded terms strays the farther, the more of them change.
        is_level = magnitude(values[:-1, 0] - values[0, 0]) < TREND_ERRORS * functions[0]
        is_new &= ~(is_f & is_level & twin_ties(values) & ~_table_move(context)[0])
    trial = check.trial._replace(
        functions=xp.where(is_new & ~is_tied, functions, check.trial.functions),
        outputs=xp.where(is_new[0], of_outputs, check.trial.outputs),
        is_rounded=xp.where(
            is_new, is_tied | _looks_rounded(context, values, outputs), check.trial.is_rounded
        ),
    )

    # A constraint that is constant, or gives only yes or no, has no error to find.
    matters = is_f
    if context.merit_state is not None:
        distances = abs(excess(check.base.function_values[1:], *context.merit_state.aim))
        matters = is_f | xp.append(False, (context.merit_state.multipliers != 0) | (distances > 0))
    goes_on = (xp.isnan(trial.functions) & matters).any() & ~_table_move(context)[0]
    goes_on &= is_enough | (xp.isinf(rises).any() & (check.tries < MOST_FAILED_TABLES))
    # A table that ties throughout grows twice over, unless f is at a minimum and grows as a square.
    is_linear = context.differences is not None or context.merit_state is not None
    all_tie = ((gaps == 0).all(axis=0) & matters & xp.isnan(trial.functions)).any()
    tries = check.tries + cast_like(all_tie & is_linear, check.tries)
    # After failures, a slightly shorter one avoids those points.
    far_point = check.base.point + (check.far_point - check.base.point) / (TABLE_GROWTH + 1)
    far_point = xp.where(is_enough, check.far_point, far_point)
    again = results.retry(context.having(trial=trial, tries=tries, far_point=far_point))

    # If f still ties, its error is that of a rounding to its least step.
    of_ties = xp.where(is_f & is_tied, error_of_rounding(values[:-1]), 0)
    found = trial._replace(
        functions=xp.where(xp.isnan(trial.functions), of_ties, trial.functions),
        measured_at=check.base.value,
        place=check.base.point,
        span=safe_norm(context.offsets[ROWS - 2]) * context.frame.radius,
    )
    # A base that lies far under all of these may be one freak draw.
    is_spike = (
        (rises.min() > SPIKE_GAPS * abs(xp.diff(rises)).max())
        & (found.functions[0] > 0)
        & ~found.is_rounded[0]
    )
    # Noise would not tie with the base. Failures may have ended the table before a rounding showed.
    is_flat = (rises[0] == 0) & check.tested[0] & usable.all() & (found.functions[0] == 0)
    is_flat &= context.merit_state is None
    return select(goes_on, again, _assess(context.having(trial=found), is_spike, is_flat))


def _measure(
    context: CheckContext, values: Array, outputs: Array, usable: Array
) -> tuple[Array, Array]:
    """The errors of f and the constraints, and that of the outputs; 0 where they are smooth."""
    xp = namespace(values)

    def in_columns(columns: Array) -> tuple[Array, Array]:
        misfits = misfits_of(columns[:-1], usable)
        errors = xp.where(is_staircase(columns), misfits[0], error_in(misfits))
        return xp.where(is_borne_out(errors, columns), errors, 0), misfits

    functions, misfits = in_columns(values[:, :, None])
    if context.merit_state is not None:  # a margin must cover the whole rounding
        functions = xp.where(
            twin_ties(values), xp.maximum(functions, error_of_grid(values[:-1])), functions
        )
    if context.differences is None:
        # A table that has grown until it stopped tying bends, and a parabola leaves that too.
        most = xp.maximum(misfits[1], error_of_rounding(values[:-1]))
        functions = xp.where(twin_ties(values), functions.clip(max=most), functions)
        if context.merit_state is None:
            functions = xp.where(has_flat_stretch(values[:, 0]), 0, functions)
        return functions, context.errors.outputs
    outputs = xp.where(xp.isfinite(outputs).any(axis=0)[None], outputs, 0)  # a cost may skip some
    error = in_columns(outputs[:, None])[0][0]
    largest = safe_norm(xp.nan_to_num(outputs)).max()
    is_visible = error > tolerances.clear_rounding(largest, context.problem)
    # A cost may bend far more than its outputs, and has only their errors.
    of_cost = xp.where(is_visible, most_error_in(misfits)[:1], 0)
    return xp.concatenate([of_cost, functions[1:]]), xp.where(is_visible, error, 0)


def _looks_rounded(context: CheckContext, values: Array, outputs: Array) -> Array:
    """Whether the twin ties in f and in each constraint. For f, most outputs may tie instead."""
    if context.differences is None:
        return twin_ties(values)
    changes = abs(outputs[:-1] - outputs[-1:]).max(axis=0) > 0
    most_tie = 2 * (changes & twin_ties(outputs)).sum() > changes.sum()
    return namespace(values).append(most_tie, twin_ties(values)[1:])


def stored_at(context: CheckContext, points: Array) -> tuple[Array, Array]:
    """For each point, a row of f and the constraints, and one of outputs. NaN for a failed call."""
    xp, samples = namespace(context.check), context.samples
    if context.merit_state is None:
        samples = samples._replace(function_values=samples.values[:, None])
    calls = evaluations_at(samples, points, xp.zeros_like(points[:, 0]))
    return calls.function_values, calls.outputs


def _assess(context: CheckContext, is_spike: Array, is_flat: Array) -> CheckResult:
    """Coarse noise is for a noisy run to average, and so is a line that no error explains."""
    check, old, problem = context.check, context.errors, context.problem
    xp, found = namespace(check), check.trial
    values = abs(check.base.value)
    if context.merit_state is not None:  # at its limit, a constraint's terms have often cancelled
        values = abs(check.base.function_values) + abs(context.merit_state.slopes) @ abs(
            check.base.point
        )
    is_visible = found.functions > tolerances.clear_rounding(values, problem)
    found = found._replace(functions=xp.where(is_visible, found.functions, 0))
    is_news = (found.functions > 2 * old.functions).any() | are_stale(context)
    both = old._replace(
        functions=xp.maximum(old.functions, found.functions),
        span=xp.maximum(old.span, xp.maximum(found.span, context.radii.radius)),
    )
    found = found._replace(is_rounded=found.is_rounded | (old.is_rounded & old.has_shown))

    # Errors grow away from a minimum, where a line may meet larger ones than any table.
    was_low = old.has_shown & (check.change < MOST_UNDERESTIMATE * context.least_change)
    raised = context._replace(errors=old._replace(functions=RAISE_FACTOR * old.functions))
    # A smooth function seems irregular along a line whose sizes are wrong.
    is_smooth = (
        ~found.has_shown
        & ~old.has_shown
        & (context.best.value < check.base.value - context.large_gain)
    )
    stalled = context.having(stalled_at=context.best.value)
    noisy = results.end(context, Status.NO_PROGRESS, Reason.ROUGHNESS)
    return first_that_holds(
        [
            (is_spike, noisy),
            (is_news & _is_coarse(context, _noise_of_merit(context, found)), noisy),
            (is_news, _adopt(context.having(trial=found))),
            (
                ~check.is_irregular,
                results.go_on(context._replace(errors=select(old.has_shown, both, old))),
            ),
            (is_flat, _on_flat_stretch(context)),
            (was_low, results.go_on(raised)),
            (
                is_smooth & context.has_gained(context.large_gain),
                results.request_restart(stalled, Action.RESIZE),
            ),
        ],
        noisy,
    )


def _on_flat_stretch(context: CheckContext) -> CheckResult:
    """Its edge made the line irregular. The claim stands, unless some call was lower."""
    context = context.having(is_irregular=zeros_like(context.check.is_irregular))
    descends = context.reduction > context.least_change
    return select(descends, results.go_on(context), results.test_plateau_or_accept(context))


def _noise_of_merit(context: CheckContext, errors: Errors) -> Array:
    """No average would remove a rounding."""
    noises = namespace(errors).where(errors.is_rounded, 0, errors.functions)
    if context.merit_state is None:
        return noises[0]
    return noises[0] + abs(context.merit_state.multipliers) @ noises[1:]


def _is_coarse(context: CheckContext, error: Array) -> Array:
    """A likelihood has its own unit. And a model of many outputs averages their noise anyway."""
    if context.is_likelihood:
        return error > COARSE_LIKELIHOOD
    decrease = abs(context.model.reference_value - context.model.value)  # a start may be infeasible
    if context.differences is None:
        return error > COARSE_SHARE * decrease
    is_large = error > COARSE_OUTPUTS_SHARE * abs(context.check.base.value)
    return is_large & (error > COARSE_SHARE**2 * decrease)


def _adopt(context: CheckContext) -> CheckResult:
    """The run goes on in a region that is wide enough, and without the Hessian of the last one."""
    check, problem = context.check, context.problem
    adopted = context._replace(errors=check.trial)
    rise = tolerances.LEAST_CURVATURE_DEVIATIONS * check.trial.functions[0]
    wide = (rise / divisor(context.errors.curvature)) ** 0.5
    radius = wide.clip(max=problem.radius_init).clip(min=context.radii.radius)
    widened = results.resume(adopted, radius, radius, Action.FORGET)
    return first_that_holds(
        [
            (check.is_irregular, results.request_restart(adopted)),
            (radius > context.radii.radius, widened),
        ],
        results.go_on(adopted),
    )


def from_jump(context: CheckContext, height: Array) -> CheckResult:
    """Where an integrator changes its steps, say. The outputs have jumped too."""
    xp, errors, base = namespace(context.check), context.errors, context.check.base
    functions = xp.where(np.arange(len(errors.functions)) == 0, height / 2, errors.functions)
    found = errors._replace(functions=functions, measured_at=base.value, place=base.point)
    if context.differences is not None:
        outputs = stored_at(context, context.points[:2])[1]
        found = found._replace(outputs=safe_norm(xp.nan_to_num(outputs[0] - outputs[1])) / 2)
    return _adopt(context.having(trial=found))


def are_stale(context: CheckContext) -> Array:
    """Whether f has shrunk, or x has gone far, since the errors were measured."""
    errors, base = context.errors, context.check.base
    has_shrunk = abs(base.value) + context.least_change < STALE_SHARE * abs(errors.measured_at)
    travel = magnitude((base.point - errors.place) / context.frame.scale)
    return errors.has_shown & (has_shrunk | (travel > STALE_RADII * context.problem.radius_init))


def are_too_local(context: CheckContext) -> Array:
    """Whether the region has outgrown the table, and may meet larger errors than it did."""
    errors = context.errors
    has_outgrown = context.radii.radius > TABLE_STEPS * errors.span
    return errors.has_shown & has_outgrown & (context.differences is None)


def enter_wide_table(context: CheckContext) -> CheckResult:
    """Across the region."""
    xp, problem, base = namespace(context.check), context.problem, context.check.base.point
    draw = xp.where(problem.free, scatter(problem.seed, context.progress.evaluations, base), 0)
    radii = context.radii.radius / context.frame.radius
    move = context.frame.displace(radii * normalise(draw))
    return enter_table(context, project(base + move / 2, context.frame.unit_lengths, problem))
