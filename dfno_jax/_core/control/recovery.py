"""The last look at a choice, which makes sure that there is always a point worth asking."""

import jax.numpy as jnp
from jax import Array, lax

from dfno_jax._core.control.decision import Choice, is_new
from dfno_jax._core.control.search import is_blind, search_radius
from dfno_jax._core.numerics import code, identity, number, select
from dfno_jax._core.space import random_point, random_reach
from dfno_jax._core.state import Method, Model, Problem, Purpose, Run
from dfno_jax._core.status import Reason
from dfno_jax._core.step import Step


def safeguard(
    run: Run, choice: Choice, step: Step, problem: Problem, method: Method
) -> tuple[Run, Choice]:
    """Fall back on a random point when the model is blind or broken, or repeats itself.

    A broken model, one that has overflowed or could not be factorised, starts afresh in a
    round region.
    """
    progress, blind = run.progress, is_blind(run, problem)
    broken = ~jnp.isfinite(step.gain + run.model.value + choice.point).all()
    point, length, new = lax.cond(
        lost := blind | broken | ~is_new(choice.point, run, method),
        lambda: _random_point(run, choice, blind, problem, method),
        lambda: (choice.point, choice.length, jnp.bool_(True)),
    )
    unit, afresh = identity(point), blind | broken
    choice = Choice(
        point=point,
        purpose=code([(blind, Purpose.SEARCH), (lost, Purpose.GEOMETRY)], choice.purpose),
        length=length,
        region=select(afresh, run.region._replace(axes=unit, metric=unit), choice.region),
        exhausted=~afresh & (choice.exhausted | ~new),
        reason=code([(~new, Reason.POINT_PRECISION)], choice.reason),
    )
    progress = progress._replace(
        steps=progress.steps + number(~blind, progress.steps),
        searches=progress.searches + number(blind, progress.steps),
        breakdowns=jnp.where(broken & ~blind, progress.breakdowns + 1, 0),
    )
    return run._replace(model=select(broken, _blank(run), run.model), progress=progress), choice


def _random_point(
    run: Run, choice: Choice, blind: Array, problem: Problem, method: Method
) -> tuple[Array, Array, Array]:
    """The point, roughly its distance, and whether it is new."""
    region, centre = choice.region, run.model.centre
    length = jnp.where(blind, search_radius(run.progress.searches, problem), region.radius)
    reach = random_reach(length, region, blind, problem)
    reach = jnp.maximum(reach, 8 * problem.point_epsilon * jnp.abs(centre))
    point = random_point(centre, reach, run.progress.evaluations, problem)
    return point, length, is_new(point, run, method)


def _blank(run: Run) -> Model:
    model = run.model
    names = ("gradient", "hessian", "noise", "noise_share")
    zeros = {name: jnp.zeros_like(getattr(model, name)) for name in names}
    value = run.archive.values[run.archive.centre]
    return model._replace(value=value, knee=jnp.full_like(value, jnp.inf), **zeros)
