"""The last look at a choice, which makes sure that there is always a point worth asking."""

import jax.numpy as jnp

from dfno_jax._core import rescue
from dfno_jax._core.archive import spread
from dfno_jax._core.decision import Choice, is_new
from dfno_jax._core.frame import Frame
from dfno_jax._core.numerics import identity, number, select
from dfno_jax._core.state import Method, Problem, Purpose, Run
from dfno_jax._core.status import Limit


def safeguard(
    run: Run, choice: Choice, frame: Frame, problem: Problem, method: Method
) -> tuple[Run, Choice]:
    """Fall back on a random point when the model is blind or broken, or repeats itself.

    A model is blind when no evaluation has succeeded, or when the first points all have one
    value: the start may lie on a plateau. A broken one is rebuilt in a round region.
    """
    progress, model, stored = run.progress, run.model, run.archive
    count = stored.used.sum(dtype=jnp.int32)
    level = (count > problem.free.sum(dtype=jnp.int32)) & (
        spread(stored) <= problem.value_epsilon * jnp.abs(model.value)
    )
    blind = (count == 0) | (
        level & (progress.steps == 0) & (progress.scouts < rescue.scouts_per_sweep(problem))
    )
    broken = ~(
        jnp.isfinite(model.gradient).all()
        & jnp.isfinite(model.hessian).all()
        & jnp.isfinite(model.value)
        & jnp.isfinite(frame.metric).all()
    )
    random = blind | broken | ~is_new(choice.point, run, method)

    reach = jnp.where(
        broken, frame.stride, frame.reach * choice.region.radius / frame.radius
    ) / jnp.sqrt(problem.dimension)
    reach = jnp.maximum(reach, 8 * problem.point_epsilon * jnp.abs(frame.centre))
    reach = jnp.where(
        blind, rescue.scouting_radius(progress.scouts, problem) * problem.scale, reach
    )
    point = rescue.random_point(frame.centre, reach, progress.evaluations, problem)
    nowhere = random & ~blind & ~is_new(point, run, method)

    unit = identity(frame.metric)
    fallback = Choice(
        point=point,
        purpose=jnp.where(blind, jnp.int32(Purpose.SCOUT), jnp.int32(Purpose.PROBE)),
        region=select(blind | broken, run.region._replace(axes=unit, metric=unit), choice.region),
        exhausted=~blind & ~broken & (choice.exhausted | nowhere),
        limit=jnp.where(nowhere, jnp.int32(Limit.POINT_PRECISION), choice.limit),
    )
    blank = model._replace(
        value=stored.values[stored.centre],
        gradient=0 * unit[0],
        hessian=0 * unit,
        noise=0 * unit[0, 0],
        noise_share=0 * unit[0, 0],
    )
    progress = progress._replace(
        steps=progress.steps + number(~blind, count),
        scouts=progress.scouts + number(blind, count),
        breakdowns=jnp.where(broken & ~blind, progress.breakdowns + 1, 0),
    )
    return run._replace(model=select(broken, blank, model), progress=progress), select(
        random, fallback, choice
    )
