"""From a model to a point: the trust-region step, and the geometry step."""

from dfno_jax._core.step.ellipsoid import ellipsoid_step
from dfno_jax._core.step.geometry import GeometryStep, geometry_step, has_blind_spot, least_known
from dfno_jax._core.step.subproblem import constrained_step
from dfno_jax._core.step.trust_step import Step, known_slabs, onto_bounds, trust_step
from dfno_jax._core.step.wall import Wall, find_wall, is_wary

__all__ = [
    "GeometryStep",
    "Step",
    "Wall",
    "constrained_step",
    "ellipsoid_step",
    "find_wall",
    "geometry_step",
    "has_blind_spot",
    "is_wary",
    "known_slabs",
    "least_known",
    "onto_bounds",
    "trust_step",
]
