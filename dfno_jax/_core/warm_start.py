"""Learning from evaluations that the method did not choose."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from dfno_jax._core.frame import frame_at
from dfno_jax._core.numerics import full_precision, namespace, norm, select
from dfno_jax._core.state import Method, Problem, Purpose, Run
from dfno_jax._core.status import Status
from dfno_jax._core.transition import learn, record


@full_precision
def adopt(run: Run, point: Array, value: Array, problem: Problem, method: Method) -> Run:
    """Store an evaluation and refit, in a region as wide as the points round the centre.

    Fed from the worst value to the best, the Hessian and the metric grow much as they would
    have in a run that made these evaluations.
    """
    run = record(run, point, value, problem, method)
    frame = frame_at(run.archive, run.region, problem)
    distances = norm(frame.locate(run.archive.points)) * frame.radius
    neighbours = jnp.sort(jnp.where(run.archive.used, distances, jnp.inf))
    spacing = neighbours[problem.free_count // 2 + 1]
    radius = jnp.clip(spacing, 10 * problem.radius_final, problem.radius_init)
    run = run._replace(region=run.region._replace(radius=radius, resolution=radius))
    learnt, _ = learn(run, problem, method)
    return select(jnp.isfinite(learnt.model.hessian).all(), learnt, run)


def reopen(run: Run, point: Any) -> Run:
    """Make this the one point of a new first round. Probes fill in what the model then lacks."""
    xp, none = namespace(run), 0 * run.round.told
    points = xp.broadcast_to(point, run.round.points.shape)
    queue = run.round._replace(
        points=points, size=none + 1, told=none, purpose=none + Purpose.START
    )
    return run._replace(round=queue, progress=run.progress._replace(verdict=none + Status.RUNNING))
