"""What the values along a line show of f: a parabola, a kink, a jump, or roughness."""

from typing import NamedTuple

import numpy as np
from jax import Array

from dfno_jax._core.check.context import CheckContext
from dfno_jax._core.numerics import magnitude, namespace

LINE_MULTIPLES = (1.0, -1.0, 3.0, -3.0)  # in lengths, along a random direction
# And along the last step's direction, which may be a single variable's.
DESCENT_MULTIPLES = (0.9, 0.03)
DESCENT_ROWS = slice(len(LINE_MULTIPLES), len(LINE_MULTIPLES) + len(DESCENT_MULTIPLES))
LENGTH_FACTOR = 10.0  # the factor between the lengths of two tries
PARABOLA_MISFIT = 0.5  # of the change along the line: how far it may depart from a parabola
JUMP_RATIO = 30.0  # one side of a jump changes this many times more than the other
# A tenth of the length gives a tenth of the change at a kink, and all of it in noise.
KINK_SHRINKAGE = 4.0
RIPPLE_RATIO = 30.0  # times the change: a model that predicts more has been fitted to a ripple
FLATTEST_BOWL = 200  # far over near rises: a quartic has 81
TIE_RATIO = 100  # sure changes: with such a rise ahead, a smooth f cannot tie beside the base
FAINT_CHANGES = 10  # visible ones: a line that changes f by fewer shows no shape


class Findings(NamedTuple):
    """At most one of the first six holds."""

    smooth: Array  # a parabola fits, or there is no line to test
    incomplete: Array  # an evaluation failed
    faint: Array  # too little changed to tell
    jump: Array
    kink: Array
    rough: Array  # noisy or rounded
    blocked: Array  # both evaluations on one side failed
    change: Array  # the largest
    height: Array  # of the jump


def examine(context: CheckContext) -> Findings:
    """From the rises near the base, at 1 and -1 lengths, and far from it, at 3 and -3."""
    xp, check, least = namespace(context.check), context.check, context.least_change
    rises = context.rises[: len(LINE_MULTIPLES)]
    near, far, change = rises[:2], rises[2:], magnitude(rises)
    shrunk = KINK_SHRINKAGE * change < check.change

    high = near.argmax()
    other_side = abs(far[1 - high])
    is_jump = (near[high] > JUMP_RATIO * other_side) & (other_side > least)
    is_jump &= far[high] < 2 * near[high]
    is_faint = change < FAINT_CHANGES * context.sure_change
    # Among measured errors, a faint line can look like a kink by chance.
    is_clear = (magnitude(near) > least) & ~(is_faint & context.errors.has_shown)

    # Right beside the base a kink changes little, noise as much as anywhere, and a rounding not.
    ahead, beside = abs(context.rises[DESCENT_ROWS])
    leaps = (beside >= least + xp.maximum(change, ahead) / LENGTH_FACTOR) & (beside < np.inf)
    ties = (
        check.tested[DESCENT_ROWS.stop - 1]
        & (beside == 0)
        & (ahead > TIE_RATIO * context.sure_change)
    )

    # Each verdict holds only if none before it does.
    cases = {
        "no line": ~check.tested[0],
        "incomplete": ~xp.isfinite(rises).all(),
        "jump": is_jump,
        "bowl": _is_parabola(context, near, far, change)
        & _is_no_ripple(context, rises, shrunk)
        & ~(ties | leaps),
        "faint": is_faint & ~check.shortened,
        "discontinuous": ties | leaps,
        "kink": check.shortened & shrunk & is_clear,
        "irregular twice": check.shortened,
        "irregular": xp.asarray(True),
    }
    first = xp.stack(list(cases.values())).argmax()
    found = {name: first == place for place, name in enumerate(cases)}
    is_rough = found["discontinuous"] | found["irregular twice"]
    has_penalty = context.penalties(DESCENT_ROWS.stop).any()  # scattered ones look like noise
    return Findings(
        smooth=found["no line"] | found["bowl"],
        incomplete=found["incomplete"] | (is_rough & has_penalty),
        faint=found["faint"],
        jump=found["jump"],
        kink=found["kink"],
        rough=is_rough & ~has_penalty,
        blocked=(xp.isinf(near) & xp.isinf(far)).any(),
        change=change,
        height=near[high],
    )


def _is_parabola(context: CheckContext, near: Array, far: Array, change: Array) -> Array:
    """From near to far, the mean rise grows ninefold on a parabola, threefold at a kink, and not at
    all in noise. More than ninefold is a flat minimum, such as a quartic's."""
    least = context.least_change
    even_misfit = far.mean() - 9 * near.mean()
    odd_misfit = (far[0] - far[1] - 3 * (near[0] - near[1])) / 2
    fits = (even_misfit > -PARABOLA_MISFIT * change) & (abs(odd_misfit) < PARABOLA_MISFIT * change)
    is_visible = (magnitude(near) > least) & (magnitude(near) > change / FLATTEST_BOWL)
    return fits & is_visible


def _is_no_ripple(context: CheckContext, rises: Array, shrunk: Array) -> Array:
    """One ripple of many looks like a bowl too, but the model has seen how steep it is closer in.

    Then only a shorter line is believed, on which the rise has shrunk as a parabola's does.
    """
    xp, check = namespace(context.check), context.check
    predicted = context.predicted(context.points[: len(LINE_MULTIPLES)])
    steep = magnitude(predicted) > RIPPLE_RATIO * magnitude(rises)
    # Beside a kink the far rises alone can pass by chance.
    mean_rise = xp.maximum(abs(rises[2:].mean()), 9 * abs(rises[:2].mean()))
    squared = shrunk & (LENGTH_FACTOR**2 * mean_rise < 2 * check.change)
    return xp.where(check.shortened, xp.where(steep, squared, shrunk), ~steep)
