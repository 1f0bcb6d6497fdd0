"""From a model to a point: the trust-region step, and the geometry step."""

from dfno_jax._core.step.geometry import GeometryStep, geometry_step, has_blind_spot, least_known
from dfno_jax._core.step.trust_step import Step, model_step
from dfno_jax._core.step.wall import find_wall

__all__ = [
    "GeometryStep",
    "Step",
    "find_wall",
    "geometry_step",
    "has_blind_spot",
    "least_known",
    "model_step",
]
