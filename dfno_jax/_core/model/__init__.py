"""From evaluations to a quadratic model, and to a region that is shaped like it."""

from dfno_jax._core.model.archive import automatic_capacity, holds, insert, spread
from dfno_jax._core.model.noise import is_settled, least_curvature
from dfno_jax._core.model.quadratic import Fit, decrease, variation
from dfno_jax._core.model.update import learn

__all__ = [
    "Fit",
    "automatic_capacity",
    "decrease",
    "holds",
    "insert",
    "is_settled",
    "learn",
    "least_curvature",
    "spread",
    "variation",
]
