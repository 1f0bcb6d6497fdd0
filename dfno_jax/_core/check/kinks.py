"""The stages REPEAT and SINGLES, for a line that showed a jump or a kink."""

from jax import Array

from dfno_jax._core.check import rulings
from dfno_jax._core.check.inquiry import STANDS, Inquiry
from dfno_jax._core.check.rulings import ONWARD, Ruling
from dfno_jax._core.control import slow_gain, tolerance
from dfno_jax._core.numerics import first_that_holds, magnitude, namespace, number, select
from dfno_jax._core.space import singles
from dfno_jax._core.state import Stage
from dfno_jax._core.status import Reason, Status

SHARP = 1e-6  # of the fall: a value under this, and under the kink's depth, counts as 0
MOST_POLLS = 50


def is_zero(inquiry: Inquiry, margin: float = 1) -> Array:
    """Whether f has come down to 0, as a norm does. No ridge stalls a run there but by chance."""
    value = inquiry.check.base.value
    fall = inquiry.progress.first_value - value
    small = value <= inquiry.check.change.clip(max=SHARP * fall / margin)
    return (inquiry.best.value >= 0) & small & (fall > 0)


def repeat(inquiry: Inquiry) -> Array:
    return 0 * inquiry.check.base.point[None]


def judge_repeat(inquiry: Inquiry) -> Ruling:
    """The base is the lowest of many draws, so under noise another draw there is higher."""
    check, rise = inquiry.check, abs(inquiry.rises[0])
    differs = (rise > inquiry.least_change + inquiry.negligible) & (rise < float("inf"))
    strides = namespace(check).where(inquiry.problem.free, check.length * inquiry.frame.scale, 0)
    noisy = rulings.end(inquiry, Status.NO_PROGRESS, Reason.ROUGHNESS)
    return first_that_holds(
        [(differs & (not inquiry.lenient), noisy), (check.height > 0, _stall(inquiry))],
        rulings.enter(inquiry.having(strides=strides), Stage.SINGLES),
    )


def polls(inquiry: Inquiry) -> Array:
    """Each variable that is still searching, forward and then backward."""
    xp, check = namespace(inquiry.check), inquiry.check
    edges = singles(check.base.point, inquiry.visible(check.strides), inquiry.problem)[0]
    edges = xp.where((check.strides > 0)[:, None], edges, 0)
    return xp.concatenate([edges, -edges])


def gains_of(inquiry: Inquiry) -> Array:
    """Which variables' polls found descent."""
    rises = inquiry.rises[: 2 * len(inquiry.problem.free)]
    return rises.reshape(2, -1).min(axis=0) < -inquiry.least_change


def judge_polls(inquiry: Inquiry) -> Ruling:
    """A search by coordinates. Kinks often lie along the variables, and do not hinder that.

    Along any other it would only zigzag. So it goes on while a variable has gained in every round,
    or while a real share of f is at stake.
    """
    xp, check, scale = namespace(inquiry.check), inquiry.check, inquiry.frame.scale
    gains = gains_of(inquiry)
    strides = xp.where(gains, ONWARD * check.strides, check.strides / ONWARD)
    strides = xp.where(strides > tolerance(scale, inquiry.problem) * scale / 10, strides, 0)
    unbroken = strides > 2 * check.length * scale * ONWARD ** number(check.tries, scale)
    hopeful = unbroken.any() | (
        (check.tries > 0) & (magnitude(inquiry.rises) > STANDS * abs(check.base.value))
    )
    hopeful &= (strides > 0).any() & (check.tries < MOST_POLLS)
    moved = inquiry._replace(check=check._replace(base=inquiry.best, strides=strides))
    at_zero = rulings.end(moved, Status.CONVERGED, Reason.ZERO)
    return first_that_holds(
        [(hopeful, rulings.retry(moved)), (is_zero(moved), at_zero)], _stall(moved)
    )


def _stall(inquiry: Inquiry) -> Ruling:
    """Restart if the run has gained since the last kink or jump, and otherwise end.

    Values beyond a jump count as failures from now on. A restart gains nothing if they did before.
    """
    xp, check, value = namespace(inquiry.check), inquiry.check, inquiry.best.value
    jump, penalty = check.height > 0, inquiry.failures.penalty
    least = xp.where(jump, 0, check.change) + slow_gain(inquiry.progress.first_value, value)
    known = jump & (penalty <= value + check.height)
    stalled = inquiry.having(stalled_at=value)
    ended = select(
        jump,
        rulings.end(stalled, Status.RESCUE_FAILED, Reason.JUMP),
        rulings.end(stalled, Status.NO_PROGRESS, Reason.KINK),
    )
    ruling = select(~known & (value < check.stalled_at - least), rulings.restart(stalled), ended)
    return ruling._replace(penalty=xp.where(jump, value + check.height / 2, penalty))
