"""The trust region at one centre: between the user's points and the unit ball."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dfno_jax._core.numerics import namespace, norm
from dfno_jax._core.space.feasible import admit
from dfno_jax._core.state import Archive, Problem, Region

CRAMPED = 0.7  # a side that keeps less than this share of the other's length is given up


class Frame(NamedTuple):
    """The coordinates u in which the region is the unit ball."""

    centre: Array  # (n,)
    stride: Array  # (n,): radius * scale
    axes: Array  # (n, n)
    metric: Array  # (n, n)
    radius: Array

    @property
    def reach(self) -> Array:
        """How far each variable can move inside the region."""
        return self.stride * norm(self.axes)

    @property
    def normals(self) -> Array:
        """Row i is the unit direction in u along which variable i grows fastest."""
        return self.axes / norm(self.axes)[:, None]

    def locate(self, points: Array) -> Array:
        """The coordinates u of a point, or of each row."""
        centre, stride = (
            namespace(points).broadcast_to(v, points.shape) for v in (self.centre, self.stride)
        )
        return ((points - centre) / stride) @ self.metric.T

    def displace(self, steps: Array) -> Array:
        """The move in the user's units for a step u, or for each row."""
        return namespace(steps).broadcast_to(self.stride, steps.shape) * (steps @ self.axes.T)


def frame_at(archive: Archive, region: Region) -> Frame:
    centre = archive.points[archive.centre]
    return Frame(centre, region.radius * region.scale, region.axes, region.metric, region.radius)


def roomier(bases: Array, steps: Array, frame: Frame, problem: Problem) -> Array:
    """Each base plus its step u; or minus it, if the box leaves much more of that."""
    moves = frame.displace(steps)
    ahead, behind = admit(bases + moves, problem), admit(bases - moves, problem)
    room = [norm(frame._replace(centre=bases).locate(side)) for side in (ahead, behind)]
    return jnp.where((room[0] >= CRAMPED * room[1])[..., None], ahead, behind)
