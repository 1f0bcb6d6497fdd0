"""What a run does when two calls at one point can differ. Only `transition` and `start` call it."""

from dfno_jax._core.noise.level import fit
from dfno_jax._core.noise.regime import assumed_curvature, begin, steer, under_noise
from dfno_jax._core.noise.sampling import note_anchor

__all__ = ["assumed_curvature", "begin", "fit", "note_anchor", "steer", "under_noise"]
