"""The stages LINE and OTHER_SIDE, which test f itself: is it smooth here, and is there any descent?

A line shows whether f is smooth. The last step's direction shows descent that an overrated
curvature hides. A single variable shows descent off a bound, a wrong size, or a plateau.
"""

import numpy as np
from jax import Array

from dfno_jax._core import tolerances
from dfno_jax._core.check import errors, kinks, results
from dfno_jax._core.check.context import LONGEST_LINE, CheckContext
from dfno_jax._core.check.results import CheckResult
from dfno_jax._core.check.smoothness import (
    DESCENT_MULTIPLES,
    DESCENT_ROWS,
    LENGTH_FACTOR,
    LINE_MULTIPLES,
    Findings,
    examine,
)
from dfno_jax._core.numerics import (
    cast_like,
    divisor,
    first_that_holds,
    magnitude,
    namespace,
    select,
    unit_sized,
    zeros_like,
)
from dfno_jax._core.space import (
    both_ways,
    coordinate_moves,
    longest_axis,
    on_boundary,
    oriented,
    scatter,
)
from dfno_jax._core.state import Problem, Stage
from dfno_jax._core.status import Reason, Status

LINE_LENGTH = 3e-3  # of the first radius
MOST_LINES = 12
MOST_BLOCKED = 3  # tries with a failing side, after which the point is on an edge

PREDICTION_ERROR = 0.08  # of a rise: a model that errs by more may be overrating a flat direction
SIDE_ERROR = 0.5  # of a rise: if the model errs by more, it may have chosen the uphill side
LINE_ROOT_ROUNDINGS = 100  # times the root of epsilon, to which values locate a minimum
METRIC_WEIGHT = 20  # the line follows the region's axes by this much more than the sizes
ACCEPTABLE_SLOW_GAINS = 10  # within a size of an acceptable point
EXPLAINED_CHANGES = 5  # visible ones: a line that scatters by more shows larger errors than known
SMALL_JUMP = 1e-2  # of f, and of all that it has fallen: a smaller jump is an error, and no wall
RETRY_SHARE = 0.9  # of the length, after scattered failures


def enter(context: CheckContext) -> CheckResult:
    check = context.check
    cleared = context.having(
        length=first_length(context),
        blocked=zeros_like(check.blocked),
        shortened=zeros_like(check.shortened),
    )
    return results.enter(cleared, Stage.LINE)


def least_length(problem: Problem) -> Array:
    """Well beyond what the rounding of f can locate."""
    share = LINE_ROOT_ROUNDINGS * problem.value_epsilon**0.5
    return problem.radius_init * share.clip(LINE_LENGTH, LONGEST_LINE)


def first_length(context: CheckContext) -> Array:
    xp, frame, problem = namespace(context.check), context.frame, context.problem
    length = least_length(problem)
    # Errors hide whatever lies inside the region that the run has been sampling.
    sampled = context.radii.radius * longest_axis(frame.axes, problem)
    is_coarse = context.is_rough | (problem.objective_tol > 0)
    return xp.where(is_coarse, xp.maximum(length, sampled), length)


def nearby(context: CheckContext) -> Array:
    """A point a little way along the line, from which a table can grow."""
    length = (
        context.radii.radius.clip(min=LINE_LENGTH * context.problem.radius_init) / LENGTH_FACTOR**2
    )
    return context.check.base.point + _coordinate_moves(context.having(length=length)).mean(axis=0)


def moves(context: CheckContext) -> Array:
    """The rows of `LINE_MULTIPLES`, of `DESCENT_MULTIPLES`, and one for each variable."""
    xp, frame, problem = namespace(context.check), context.frame, context.problem
    base, gradient = context.check.base.point, context.model.gradient
    length = context.visible(context.check.length * frame.scale)

    def move(direction: Array) -> Array:
        return length * unit_sized(xp.where(problem.free, frame.axes @ direction, 0))

    # Each try keeps the direction, so that their changes can be compared.
    draw = scatter(problem.seed, context.progress.steps, base)
    draw += xp.sign(draw)
    # A small part ignores the metric, which roughness can mislead.
    line = move(draw) + length * xp.where(problem.free, xp.roll(draw, 1), 0) / METRIC_WEIGHT
    farthest = max(LINE_MULTIPLES)
    line = both_ways(base, farthest * line, farthest * length, problem) / farthest
    descent = xp.where(magnitude(context.round.offset) > 0, context.round.offset, -gradient)
    descent = both_ways(base, move(unit_sized(descent)), length, problem)
    along = [multiple * line for multiple in LINE_MULTIPLES]
    along += [multiple * descent for multiple in DESCENT_MULTIPLES]
    return xp.concatenate([xp.stack(along), _coordinate_moves(context)])


def _coordinate_moves(context: CheckContext) -> Array:
    """A move along each variable, to the side that the model thinks the lower."""
    xp, frame, problem = namespace(context.check), context.frame, context.problem
    base, slopes = context.check.base.point, unit_sized(context.model.gradient) @ frame.inverse_axes
    lengths = context.check.length * frame.scale
    # A long line could step over a minimum just inside a bound.
    lengths = xp.where(
        on_boundary(base, problem),
        xp.minimum(lengths, frame.widths.clip(min=LINE_LENGTH * problem.radius_init * frame.scale)),
        lengths,
    )
    edges = coordinate_moves(base, context.visible(lengths), problem)[0]
    return oriented(base, xp.where((slopes > 0)[:, None], -edges, edges), problem)


def other_side(context: CheckContext) -> Array:
    """A rise on one side shows a minimum only if the model, which chose that side, predicted it."""
    return namespace(context.check).where(
        context.check.doubtful[:, None], -_coordinate_moves(context), 0
    )


def judge_other_side(context: CheckContext) -> CheckResult:
    return select(_descends(context), results.extrapolate(context), _after_misprediction(context))


def judge(context: CheckContext) -> CheckResult:
    check, found = context.check, examine(context)
    context = context.having(
        flat=_flat_variables(context),
        steepness=_steepness(context),
        blocked=check.blocked + cast_like(found.blocked, check.blocked),
        smooth=check.smooth | found.smooth,
    )
    # The line has said all that it can. Under constraints the Lagrangian is often flat.
    is_longest = check.length >= LONGEST_LINE * context.problem.radius_init
    settled = found.smooth | (
        found.faint & (is_longest | context.errors.has_shown | (context.merit_state is not None))
    )
    is_explained = context.errors.has_shown & (
        found.change < EXPLAINED_CHANGES * context.least_change
    )
    settled |= found.rough & (is_explained | context.is_noisy)
    descends = _descends(context) & (settled | found.faint | found.incomplete)
    out_of_tries = (context.check.blocked >= MOST_BLOCKED) | (check.tries >= MOST_LINES)
    return first_that_holds(
        [
            (descends, results.extrapolate(context)),
            (settled, _when_smooth(context)),
            (found.incomplete & out_of_tries, results.end(context, Status.RESCUE_FAILED)),
            (found.rough | found.kink | found.jump, _when_irregular(context, found)),
        ],
        _try_again(context, found),
    )


def _variable_rows(context: CheckContext) -> slice:
    return slice(DESCENT_ROWS.stop, DESCENT_ROWS.stop + len(context.problem.free))


def _steepness(context: CheckContext) -> Array:
    rows = _variable_rows(context)
    lengths = abs(context.points[rows] - context.check.base.point[None]).diagonal()
    return namespace(lengths).nan_to_num(abs(context.rises[rows]) / divisor(lengths), posinf=0)


def _flat_variables(context: CheckContext) -> Array:
    """None under constraints: the Lagrangian may be flat in a variable that they determine."""
    rises, problem = context.rises[_variable_rows(context)], context.problem
    flat = problem.free & tolerances.is_flat(rises, context.check.base.value, problem)
    return flat & (context.merit_state is None)


def _when_smooth(context: CheckContext) -> CheckResult:
    """No value was lower. The claim stands, unless the round has shown the model to be wrong."""
    check, rows = context.check, _variable_rows(context)
    objections = []
    # A model of outputs has had its slopes measured, and one of rough values is never exact.
    if context.differences is None and not context.is_noisy:
        # The long line of a tolerance meets more than a parabola.
        is_long = context.problem.objective_tol > 0
        mispredicted = _mispredicted(context, SIDE_ERROR).any()
        mispredicted |= ~is_long & _mispredicted(context, PREDICTION_ERROR).any()
        mispredicted &= ~context.errors.has_shown
        doubtful = _mispredicted(context, SIDE_ERROR)[rows] & ~check.flat
        doubtful &= (check.claim != Status.RUNNING) & (context.merit_state is None)
        other_side = results.enter(context.having(doubtful=doubtful), Stage.OTHER_SIDE)
        objections = [
            (_has_wrong_sizes(context, context.rises[rows]), _resize(context)),
            (mispredicted & doubtful.any(), other_side),
            (mispredicted, _after_misprediction(context)),
        ]
    return first_that_holds(objections, results.test_plateau_or_accept(context))


def _when_irregular(context: CheckContext, found: Findings) -> CheckResult:
    jump_height = namespace(found).where(found.jump, found.height, 0)
    irregular = context.having(
        change=found.change,
        jump_height=jump_height,
        far_point=context.points[0],
    )
    # At a kink, single variables may yet gain the last digit.
    at_zero = found.kink & kinks.is_zero(irregular, LENGTH_FACTOR)
    scale = abs(context.check.base.value).clip(max=context.model.total_decrease)
    is_error = (
        found.jump & (found.height < SMALL_JUMP * scale) & (found.height > context.least_change)
    )
    unexplained = errors.irregular(irregular)
    if context.merit_state is None:
        explained = errors.from_jump(unexplained, found.height)
    else:  # the multipliers may make a constraint's rounding look like anything; one table tells
        is_error = ~context.check.sought_errors
        explained = errors.enter_table(context.having(sought_errors=is_error), context.points[0])
    return first_that_holds(
        [
            (at_zero, results.end(context, Status.CONVERGED, Reason.ZERO)),
            (found.rough, errors.enter_table(unexplained, context.points[0])),
            (is_error & (not context.is_noisy), explained),
        ],
        results.enter(irregular, Stage.REPEAT),
    )


def _mispredicted(context: CheckContext, share: float) -> Array:
    """Which values of the round differ from the model's by more than this share of its rise."""
    rises, predicted = context.rises, context.predicted(context.points)
    wrong = abs(rises - predicted) > share * abs(predicted) + context.least_change
    return wrong & context.check.tested & (rises < np.inf)


def _after_misprediction(context: CheckContext) -> CheckResult:
    """For a claim that fresh points bear out, though the model did not predict their values."""
    check = context.check
    converged, acceptable = (check.claim == each for each in (Status.CONVERGED, Status.ACCEPTABLE))
    return first_that_holds(
        [
            (converged & ~check.refuted, _refine(context)),
            (acceptable & _has_sped_up(context), _widen(context)),
        ],
        results.test_plateau_or_accept(context),
    )


def excused_gain(context: CheckContext) -> Array:
    """Over the line's length. An acceptable point has less than ten slow gains within a size."""
    xp, check = namespace(context.check), context.check
    slow = ACCEPTABLE_SLOW_GAINS * check.length * context.slow_gain(check.base.value)
    excused = xp.where(check.claim == Status.CONVERGED, 0, slow)
    return excused + tolerances.tolerated_gain(context.problem)


def _descends(context: CheckContext) -> Array:
    """Whether a value is so much lower than the base's that the claim falls."""
    xp, check, excused = namespace(context.check), context.check, excused_gain(context)
    zero = tolerances.zero_level(context.model, context.frame, context.problem)
    # A penalty may have inflated the model's curvature, so the line must bear that level out.
    borne_out = tolerances.zero_level_on_line(context.rises[:2])
    excused += xp.where(check.stage == Stage.LINE, xp.minimum(zero, borne_out), zero)
    return context.reduction > xp.maximum(context.least_change, excused)


def _has_wrong_sizes(context: CheckContext, alone: Array) -> Array:
    """Whether one variable's move outweighs f itself, and drowns another's.

    Then the sizes were found in another landscape, and no model in them can tell what is left.
    """
    xp, check, problem = namespace(alone), context.check, context.problem
    is_visible, value = problem.free & ~check.flat & xp.isfinite(alone), abs(check.base.value)
    largest = magnitude(xp.where(is_visible, alone, 0))
    is_lost = is_visible & tolerances.is_lost_beside(alone, largest, problem)
    gained = check.base.value < check.stalled_at - value
    gained &= value > tolerances.zero_level(context.model, context.frame, problem)
    return is_lost.any() & (largest > value) & gained & problem.finds_sizes


def _resize(context: CheckContext) -> CheckResult:
    return results.request_restart(
        context.having(stalled_at=context.best.value), results.Action.RESIZE
    )


def _refine(context: CheckContext) -> CheckResult:
    """All is well but the model's curvature. If the best point stays put, this check stands."""
    refuted, resolution = context.having(refuted=~context.check.refuted), context.radii.resolution
    again = [(context.check.flat.any(), results.resume(refuted, resolution, resolution))]
    return first_that_holds(again, results.passed(refuted, resolution, resolution))


def _has_sped_up(context: CheckContext) -> Array:
    """Whether the run has gained more than slow steps would, since it last stalled."""
    first_value, stalled_at = context.progress.first_value, context.check.stalled_at
    return tolerances.has_sped_up(first_value, stalled_at, context.best.value)


def _widen(context: CheckContext) -> CheckResult:
    """With a wrong model, slow steps say nothing about how much is left to gain."""
    length = context.check.length
    return results.resume(context.having(stalled_at=context.best.value), length, length)


def _try_again(context: CheckContext, found: Findings) -> CheckResult:
    """Longer if the values were too faint, and shorter if they were irregular or blocked."""
    xp, check = namespace(context.check), context.check
    longer = xp.minimum(LENGTH_FACTOR * check.length, LONGEST_LINE * context.problem.radius_init)
    scattered = found.incomplete & ~found.blocked
    # A slightly other length avoids the points that have just failed.
    shorter = xp.where(scattered, RETRY_SHARE * check.length, check.length / LENGTH_FACTOR)
    return results.retry(
        context.having(
            length=xp.where(found.faint, longer, shorter),
            shortened=xp.where(found.incomplete, check.shortened, ~found.faint),
            change=xp.where(found.incomplete & check.shortened, check.change, found.change),
        )
    )
