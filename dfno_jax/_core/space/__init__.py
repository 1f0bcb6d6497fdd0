"""Where points may lie: the feasible set, and the trust region within it."""

from dfno_jax._core.space.feasible import admit
from dfno_jax._core.space.frame import Frame, frame_at, roomier
from dfno_jax._core.space.random import random_point, random_reach

__all__ = ["Frame", "admit", "frame_at", "random_point", "random_reach", "roomier"]
