"""The ways in which a run goes on after a round of the check."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jax import Array

from dfno_jax._core.check.context import CheckContext
from dfno_jax._core.numerics import (
    first_code,
    first_that_holds,
    full_like,
    norm,
    select,
    zeros_like,
)
from dfno_jax._core.state import Check, Curvature, Differences, Errors, Stage
from dfno_jax._core.status import Reason, Status

EXTRAPOLATION = 4.0  # times the move that refuted the claim
RESTART_RADIUS = 0.3  # of the first radius, after a kink, a jump or a plateau


class Action(IntEnum):
    TEST = 0  # the check needs another round
    END = 1
    RESUME = 2  # the model learns from the check's points, and steps again
    EXTRAPOLATE = 3  # likewise, after a point farther along the move that gained
    FORGET = 4  # like RESUME, but without the Hessian that led here
    RESHAPE = 5  # likewise, along axes that the check has measured
    RESTART = 6  # likewise, in a round region
    RESIZE = 7  # likewise, and with fresh sizes
    RETURN = 8  # likewise, from the best feasible point


class CheckResult(NamedTuple):
    """The check's new state, and what it asks of the rest of the run."""

    check: Check
    errors: Errors
    differences: Differences | None
    curvature: Curvature | None
    action: Array
    status: Array
    reason: Array
    radius: Array
    resolution: Array
    failure_threshold: Array  # values from here up count as failures
    axes: Array | None  # (n, n), as rows, for RESHAPE; its radii are in those


def claimed(check: Check, claim: Array) -> Check:
    """With this `Status` to test. `RUNNING` stands for a mere suspicion: by itself, of a kink."""
    return check._replace(
        claim=claim,
        poll_lengths=zeros_like(check.poll_lengths),
        promised=zeros_like(check.promised),
    )


def _result(context: CheckContext, action: Action, stage: Stage | None = None) -> CheckResult:
    check = context.check
    return CheckResult(
        check if stage is None else check._replace(stage=full_like(check.stage, stage)),
        context.errors,
        context.differences,
        context.curvature,
        full_like(check.stage, action),
        full_like(check.claim, Status.RUNNING),
        context.progress.reason,
        context.radii.radius,
        context.radii.resolution,
        context.failures.threshold,
        None if context.curvature is None else context.frame.axes,
    )


def next_round(context: CheckContext) -> CheckResult:
    return _result(context, Action.TEST)


def enter(context: CheckContext, stage: Stage) -> CheckResult:
    return _result(context.having(tries=zeros_like(context.check.tries)), Action.TEST, stage)


def retry(context: CheckContext, stage: Stage | None = None) -> CheckResult:
    return _result(context.having(tries=context.check.tries + 1), Action.TEST, stage)


def end(context: CheckContext, status: Array | Status, reason: Reason | None = None) -> CheckResult:
    result = _result(context, Action.END, Stage.IDLE)
    is_limit = context.errors.has_shown & (context.model.noise > 0)
    is_limit &= (result.reason != Reason.OBJECTIVE_TOL) & (result.reason != Reason.ZERO)
    cause = first_code([(is_limit, Reason.DIGITS)], result.reason)
    cause = cause if reason is None else full_like(cause, reason)
    return result._replace(
        status=full_like(result.status, status) if isinstance(status, Status) else status,
        reason=cause,
    )


def resume(
    context: CheckContext, resolution: Array, radius: Array, action: Action = Action.RESUME
) -> CheckResult:
    """The claim has fallen."""
    cleared = context.having(flat=zeros_like(context.check.flat))
    return _result(cleared, action, Stage.IDLE)._replace(radius=radius, resolution=resolution)


def passed(context: CheckContext, resolution: Array, radius: Array) -> CheckResult:
    """The run takes more steps. If they stay here, its next claim needs no check."""
    return _result(context, Action.RESUME, Stage.PASSED)._replace(
        radius=radius, resolution=resolution
    )


def to_last_steps(context: CheckContext) -> CheckResult:
    """Likewise, with the radii as they are. Among rough values such steps could wander for ever, so
    a run that has gained nothing since it last took them ends."""
    stalled, radii = context.having(stalled_at=context.best.value), context.radii
    wanders = context.errors.has_shown & ~context.has_gained(context.least_change)
    onward = passed(stalled, radii.resolution, radii.radius)
    return select(wanders, end(context, context.check.claim), onward)


def extrapolate(context: CheckContext) -> CheckResult:
    """Take the move that refuted the claim farther, in a region that is wide enough for it."""
    frame, centre = context.frame, context.samples.points[context.samples.centre]
    length = norm(frame._replace(centre=centre).locate(context.check.base.point)) * frame.radius
    radius = (EXTRAPOLATION * length).clip(context.radii.resolution, context.problem.radius_init)
    return resume(context, radius, radius, Action.EXTRAPOLATE)


def go_on(context: CheckContext) -> CheckResult:
    """With the radii as they are."""
    return resume(context, context.radii.resolution, context.radii.radius)


def request_restart(context: CheckContext, action: Action = Action.RESTART) -> CheckResult:
    radius = RESTART_RADIUS * context.problem.radius_init
    return resume(context, radius, radius, action)


def is_early(context: CheckContext) -> Array:
    """Whether the claim came before the accuracy wanted, so as to have the slopes measured."""
    measures = np.bool_(context.differences is not None and not context.is_noisy)
    return (context.check.claim == Status.CONVERGED) & measures


def accept(context: CheckContext) -> CheckResult:
    claim = context.check.claim
    return first_that_holds(
        [
            (claim == Status.RUNNING, go_on(context)),  # it was only a suspicion
            (is_early(context), to_last_steps(context)),
        ],
        end(context, claim),
    )


def test_plateau_or_accept(context: CheckContext) -> CheckResult:
    return select(context.check.flat.any(), enter(context, Stage.PLATEAU), accept(context))
