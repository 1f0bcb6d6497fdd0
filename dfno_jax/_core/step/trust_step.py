"""The trust-region step: the model's least value in the region and the feasible set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dfno_jax._core.model import Fit, decrease, decrease_at, derivatives_at, on_free
from dfno_jax._core.numerics import first_largest, identity, number, select, unit_sized
from dfno_jax._core.space import Frame, Slabs, admit, slabs_at
from dfno_jax._core.state import Method, Model, Problem
from dfno_jax._core.step.subproblem import Face, constrained_step
from dfno_jax._core.step.wall import Wall

NEWTON_STEPS = 4
BACKTRACK = (1.0, 0.4, 0.1, 0.01, 1e-4)  # shares of each that are tried on the model


class Step(NamedTuple):
    """A trust-region step, measured as it is after rounding."""

    point: Array  # (n,), in the user's units
    offset: Array  # (n,), in the region's coordinates
    gain: Array  # the decrease that the model predicts
    held: Array  # (n,): which variables are held on a bound
    wall: Wall
    walled: Array  # whether the wall holds it
    projector: Array  # (n, n)


def trust_step(model: Model, frame: Frame, wall: Wall, problem: Problem) -> Step:
    """Minimise the model over the region and the feasible set, on the safe side of the wall."""
    solve = _in_box if problem.rows is None else _among_rows
    point, held, face = solve(model, frame, wall, problem)
    point = admit(point, frame.stride, problem)
    offset = frame.locate(point)
    walled = face.sides[-1] != 0
    return Step(point, offset, decrease(model, offset), held, wall, walled, face.projector)


def _in_box(model: Model, frame: Frame, wall: Wall, problem: Problem) -> tuple[Array, Array, Face]:
    centre, reach = frame.centre, frame.reach
    movable = problem.free & (reach > problem.point_epsilon * jnp.abs(centre))
    below = jnp.where(movable, (problem.lower - centre) / reach, 0)
    above = jnp.where(movable, (problem.upper - centre) / reach, 0)
    downhill = -unit_sized(model.gradient) @ frame.metric
    pressed = ~movable | jnp.where(downhill > 0, above <= 0, below >= 0)
    sides = number(pressed & (downhill > 0), below) - number(pressed & ~(downhill > 0), below)

    slabs = _with_wall(Slabs(frame.normals, below, above), wall)
    face = constrained_step(model.gradient, model.hessian, slabs, jnp.append(sides, 0))
    sides = jnp.where(movable, face.sides[:-1], 0)
    point = jnp.where(movable, centre + frame.displace(face.step), centre)
    return _onto_bounds(point, sides, problem), sides != 0, face


def _among_rows(
    model: Model, frame: Frame, wall: Wall, problem: Problem
) -> tuple[Array, Array, Face]:
    slabs, _ = slabs_at(frame.centre, frame.displace(identity(frame.centre)).T, problem)
    slabs = Slabs(slabs.normals, slabs.below.clip(max=0), slabs.above.clip(min=0))
    face = constrained_step(model.gradient, model.hessian, _with_wall(slabs, wall))
    point = frame.centre + frame.displace(face.step)
    # Near a row, the move of any variable may be the one that leaves it.
    held = jnp.broadcast_to(jnp.any(face.sides[:-1] != 0), point.shape)
    face = face._replace(projector=on_free(face.projector, problem))
    return _onto_bounds(point, face.sides[: len(point)], problem), held, face


def _with_wall(slabs: Slabs, wall: Wall) -> Slabs:
    return Slabs(
        jnp.vstack([slabs.normals, wall.normal]),
        jnp.append(slabs.below, -2),
        jnp.append(slabs.above, wall.distance),
    )


def _onto_bounds(point: Array, sides: Array, problem: Problem) -> Array:
    return jnp.where(sides < 0, problem.lower, jnp.where(sides > 0, problem.upper, point))


def model_step(fit: Fit, wall: Wall, problem: Problem, method: Method) -> Step:
    """The trust-region step of either kind of model.

    Modelled residuals give a quartic, which Newton's method minimises by quadratic steps.
    """
    if fit.residuals is None:
        return trust_step(fit.model, fit.frame, wall, problem)
    each, frame = fit.residuals, fit.frame

    def improve(last: Step, _: None) -> tuple[Step, None]:
        gradient, hessian = derivatives_at(each, last.offset, problem, method)
        model = fit.model._replace(gradient=gradient - hessian @ last.offset, hessian=hessian)
        step = trust_step(model, frame, wall, problem)
        shares = np.array(BACKTRACK, step.gain.dtype)[:, None]
        points = admit(
            step.point[None] + (1 - shares) * (last.point - step.point)[None], frame.stride, problem
        )
        offsets = frame.locate(points)
        gains = jax.vmap(lambda offset: decrease_at(each, offset, problem, method))(offsets)
        best = first_largest(jnp.where(jnp.isfinite(gains), gains, -jnp.inf))
        step = step._replace(point=points[best], offset=offsets[best], gain=gains[best])
        return select((step.gain > last.gain) | (last.gain == -jnp.inf), step, last), None

    zero, no = jnp.zeros_like(frame.centre), jnp.zeros_like(problem.free)
    still = Step(frame.centre, zero, zero[0] - jnp.inf, no, wall, no[0], identity(zero))
    return lax.scan(improve, still, length=NEWTON_STEPS)[0]
