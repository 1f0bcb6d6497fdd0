"""The ways in which a run goes on from a round of the check."""

from typing import Any

from jax import Array

from dfno_jax._core.check.points import look_back_points
from dfno_jax._core.numerics import code, namespace, norm, number, select, to_top
from dfno_jax._core.space import admit, frame_at, random_point
from dfno_jax._core.state import Problem, Purpose, Run, open_round
from dfno_jax._core.status import Reason

ONWARD = 4.0  # times the move that refuted the claim


def end(run: Run, status: Array | int, reason: Reason | None = None) -> Run:
    progress, none = run.progress, 0 * run.progress.verdict
    cause = progress.reason if reason is None else none + int(reason)
    return run._replace(progress=progress._replace(verdict=none + code([], status), reason=cause))


def retry(run: Run, **changes: Any) -> Run:
    """Test the claim again, with these changes to the check."""
    run = run._replace(check=run.check._replace(**changes))
    return open_round(run, run.round.points, 0, Purpose.RETRY)


def look_back(run: Run, problem: Problem) -> Run:
    base, points = run.check.base.point[None], look_back_points(run, problem)
    earlier = namespace(run).concatenate([base, points[:-1]])
    new = (points != earlier).any(axis=1) & (points != base).any(axis=1)
    looking = open_round(run, *to_top(points, new), Purpose.LOOK_BACK)
    return select(new.any(), looking, end(run, run.check.claim))


def refit(run: Run, resolution: Array, radius: Array) -> Run:
    """Let the model learn from the check's points, and step again."""
    none = 0 * run.progress.dwell
    run = run._replace(
        region=run.region._replace(radius=radius, resolution=resolution),
        progress=run.progress._replace(slow_steps=none, dwell=none, probes=none),
        failures=run.failures._replace(streak=none),
        check=run.check._replace(flat=namespace(run).zeros_like(run.check.flat)),
    )
    return open_round(run, run.round.points, 0, Purpose.GEOMETRY)


def go_on(run: Run, problem: Problem) -> Run:
    """Take the move that refuted the claim farther, in a region that is wide enough for it."""
    frame = frame_at(run.archive, run.region, problem)
    base = run.check.base.point
    point = admit(base + ONWARD * (frame.centre - base), frame.stride, problem)
    length = ONWARD * norm(frame.locate(base)) * frame.radius
    radius = length.clip(run.region.resolution, problem.radius_init)
    count = number((point != frame.centre).any(), run.round.size)
    return open_round(refit(run, radius, radius), point[None], count, Purpose.GEOMETRY)


def restart(run: Run, radius: Array, problem: Problem) -> Run:
    """Start again in a round region, without the Hessian that led here."""
    region, model = run.region, run.model
    unit = namespace(run).eye(len(region.axes), dtype=radius.dtype)
    run = run._replace(
        region=region._replace(axes=unit, metric=unit),
        model=model._replace(gradient=0 * model.gradient, hessian=0 * unit),
    )
    point = random_point(run.best.point, radius * region.scale, run.progress.evaluations, problem)
    return open_round(refit(run, radius, radius), point[None], 1, Purpose.GEOMETRY)
