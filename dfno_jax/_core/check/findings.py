"""What the values along the check's line show."""

from typing import NamedTuple

import numpy as np
from jax import Array

from dfno_jax._core.numerics import magnitude, namespace, tiny
from dfno_jax._core.space import frame_at
from dfno_jax._core.state import Problem, Run

ROUNDINGS = 30.0  # a smaller change in f is no change
DEVIATIONS = 4.0  # nor is one within this many of the noise
FAINT = 0.6  # irregularity under epsilon to this power of f is the rounding of a long calculation
CANCELLATION = 1e3  # as is this many roundings of the values that f has come down from
STRAIGHT = 0.5  # of the change along the line: how far it may depart from a parabola
JUMP = 30.0  # one side of a jump changes this many times more than the other
SHRUNK = 4.0  # a tenth of the length gives a tenth of the change at a kink, and all of it in noise
FORETOLD = 0.08  # of a rise: a model that errs by more may be overrating a flat direction
OVERRATED = 30.0  # times the change: a model that foretells more has been fitted to a ripple
STAIR = 1e6  # ten times the length changes no smooth function this many times more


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


def resolution_of(run: Run, problem: Problem) -> Array:
    """The least change in f that means anything."""
    rounding = ROUNDINGS * problem.value_epsilon * abs(run.check.base.value)
    return rounding + DEVIATIONS * run.model.noise + tiny(rounding)


def negligible(run: Run, problem: Problem) -> Array:
    """The most that rounding inside the objective could explain."""
    xp, value, rounding = namespace(run), run.check.base.value, problem.value_epsilon
    fall = xp.maximum(run.model.ceiling - value, 0)
    return rounding**FAINT * abs(value) + CANCELLATION * rounding * fall


def examine(rises: Array, tested: Array, run: Run, problem: Problem) -> Findings:
    """From the rises at 1, -1, 3 and -3 lengths.

    Their even part grows ninefold on a parabola, threefold at a kink, and not at all in noise.
    """
    xp, check, least = namespace(run), run.check, resolution_of(run, problem)
    near, far = rises[:2], rises[2:]
    complete, change = xp.isfinite(rises).all(), magnitude(rises)
    even, odd = far.mean() - 9 * near.mean(), (far[0] - far[1] - 3 * (near[0] - near[1])) / 2
    # More than ninefold is a flat minimum, such as a quartic's.
    bowl = (even > -STRAIGHT * change) & (abs(odd) < STRAIGHT * change)
    bowl &= (magnitude(near) > least) & (magnitude(near) > change / 200)
    shrunk = SHRUNK * change < check.change
    # One ripple of many may look like a bowl. But closer in, the model has seen how steep it is.
    steep = magnitude(_foretold(run, problem)[: len(rises)]) > OVERRATED * change
    bowl &= xp.where(check.shortened, shrunk, ~steep)
    grown = (check.tries > 0) & ~check.shortened & xp.isfinite(check.change)
    stair = grown & (change > STAIR * xp.maximum(check.change, least / ROUNDINGS))

    high = near.argmax()
    low = abs(far[1 - high])
    jump = (near[high] > JUMP * low) & (low > least) & (far[high] < 2 * near[high])
    faint = (change < 10 * xp.maximum(least, negligible(run, problem))) & ~check.shortened
    kink = check.shortened & shrunk & (magnitude(near) > least)

    cases = [~tested, ~complete, stair, jump, bowl, faint, kink, check.shortened]
    first = xp.stack([*cases, xp.asarray(True)]).argmax()
    return Findings(
        smooth=(first == 0) | (first == 4),
        incomplete=first == 1,
        faint=first == 5,
        jump=first == 3,
        kink=first == 6,
        rough=(first == 2) | (first == 7),
        blocked=(xp.isinf(near) & xp.isinf(far)).any(),
        change=change,
        height=near[high],
    )


def is_foretold(run: Run, problem: Problem) -> Array:
    """Whether the model gave every value of the round, to within a small part of its rise."""
    xp, queue, foretold = namespace(run), run.round, _foretold(run, problem)
    error = abs(queue.values - run.model.value - foretold)
    wrong = error > FORETOLD * abs(foretold) + resolution_of(run, problem)
    counted = (xp.arange(len(error), dtype=np.int32) < queue.size) & xp.isfinite(queue.values)
    return ~(wrong & counted).any()


def _foretold(run: Run, problem: Problem) -> Array:
    """The model's rise at each point of the round."""
    model = run.model
    frame = frame_at(run.archive, run.region._replace(radius=model.radius), problem)
    steps = frame._replace(centre=model.centre).locate(run.round.points)
    slopes = steps @ model.gradient
    return slopes + ((steps @ model.hessian * steps).sum(axis=1) - slopes / model.knee * slopes) / 2
