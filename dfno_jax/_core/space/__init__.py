"""Where points may lie: the feasible set, and the trust region within it."""

from dfno_jax._core.space.feasible import (
    admit,
    along_variables,
    both_ways,
    differences,
    free_face,
    is_feasible,
    is_fixed,
    largest_violation,
    on_boundary,
    room,
    toward_room,
)
from dfno_jax._core.space.frame import Frame, frame_at, roomier
from dfno_jax._core.space.polytope import Slabs, eliminate, movers, project
from dfno_jax._core.space.presolve import feasible_start, reduce_by_equalities, unreduced
from dfno_jax._core.space.random import random_point, random_reach, scatter
from dfno_jax._core.space.rows import all_rows, edges, held_sides, slabs_at

__all__ = [
    "Frame",
    "Slabs",
    "admit",
    "all_rows",
    "along_variables",
    "both_ways",
    "differences",
    "edges",
    "eliminate",
    "feasible_start",
    "frame_at",
    "free_face",
    "held_sides",
    "is_feasible",
    "is_fixed",
    "largest_violation",
    "movers",
    "on_boundary",
    "project",
    "random_point",
    "random_reach",
    "reduce_by_equalities",
    "room",
    "roomier",
    "scatter",
    "slabs_at",
    "toward_room",
    "unreduced",
]
