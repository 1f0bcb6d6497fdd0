"""The trust-region step: the model's least value in the region and the feasible set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dfno_jax._core.model import decrease
from dfno_jax._core.numerics import number, unit_sized
from dfno_jax._core.space import Frame, admit
from dfno_jax._core.state import Model, Problem
from dfno_jax._core.step.subproblem import Slabs, constrained_step
from dfno_jax._core.step.wall import Wall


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
