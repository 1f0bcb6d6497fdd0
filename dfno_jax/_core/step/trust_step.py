"""The trust-region step: the model's least value in the region and the feasible set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dfno_jax._core.model import Fit, decrease, decrease_at, derivatives_at
from dfno_jax._core.numerics import first_largest, identity, number, select, unit_sized
from dfno_jax._core.space import Frame, admit
from dfno_jax._core.state import Method, Model, Problem
from dfno_jax._core.step.subproblem import Slabs, constrained_step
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
    """Minimise the model over the region and the box, on the safe side of the wall."""
    centre, reach = frame.centre, frame.reach
    movable = problem.free & (reach > problem.point_epsilon * jnp.abs(centre))
    below = jnp.where(movable, (problem.lower - centre) / reach, 0)
    above = jnp.where(movable, (problem.upper - centre) / reach, 0)
    downhill = -unit_sized(model.gradient) @ frame.metric
    pressed = ~movable | jnp.where(downhill > 0, above <= 0, below >= 0)
    sides = number(pressed & (downhill > 0), below) - number(pressed & ~(downhill > 0), below)

    slabs = Slabs(
        jnp.vstack([frame.normals, wall.normal]),
        jnp.append(below, -2),
        jnp.append(above, wall.distance),
    )
    face = constrained_step(model.gradient, model.hessian, slabs, jnp.append(sides, 0))

    sides = jnp.where(movable, face.sides[:-1], 0)
    point = jnp.where(movable, centre + frame.displace(face.step), centre)
    point = jnp.where(sides < 0, problem.lower, jnp.where(sides > 0, problem.upper, point))
    point = admit(point, problem)
    offset = frame.locate(point)
    return Step(
        point,
        offset,
        decrease(model, offset),
        sides != 0,
        wall,
        face.sides[-1] != 0,
        face.projector,
    )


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
        points = admit(step.point[None] + (1 - shares) * (last.point - step.point)[None], problem)
        offsets = frame.locate(points)
        gains = jax.vmap(lambda offset: decrease_at(each, offset, problem, method))(offsets)
        best = first_largest(jnp.where(jnp.isfinite(gains), gains, -jnp.inf))
        step = step._replace(point=points[best], offset=offsets[best], gain=gains[best])
        return select((step.gain > last.gain) | (last.gain == -jnp.inf), step, last), None

    zero, no = jnp.zeros_like(frame.centre), jnp.zeros_like(problem.free)
    still = Step(frame.centre, zero, zero[0] - jnp.inf, no, wall, no[0], identity(zero))
    return lax.scan(improve, still, length=NEWTON_STEPS)[0]
