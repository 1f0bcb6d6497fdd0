"""Where points may lie: the feasible set, and the trust region within it."""

from dfno_jax._core.space.feasible import (
    admit,
    along_variables,
    both_ways,
    differences,
    is_feasible,
    is_fixed,
    on_boundary,
    room,
    toward_room,
)
from dfno_jax._core.space.frame import Frame, frame_at, roomier
from dfno_jax._core.space.random import random_point, random_reach, scatter

__all__ = [
    "Frame",
    "admit",
    "along_variables",
    "both_ways",
    "differences",
    "frame_at",
    "is_feasible",
    "is_fixed",
    "on_boundary",
    "random_point",
    "random_reach",
    "room",
    "roomier",
    "scatter",
    "toward_room",
]
