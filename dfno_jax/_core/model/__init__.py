"""From evaluations to a quadratic model, and to a region that is shaped like it."""

from dfno_jax._core.model.archive import automatic_capacity, find_slot, insert, spread
from dfno_jax._core.model.design import on_free
from dfno_jax._core.model.loss import LOSSES, loss_weights, total_loss
from dfno_jax._core.model.noise import is_settled, least_curvature
from dfno_jax._core.model.quadratic import Fit, decrease, variation
from dfno_jax._core.model.residuals import decrease_at, derivatives_at
from dfno_jax._core.model.update import learn

__all__ = [
    "LOSSES",
    "Fit",
    "automatic_capacity",
    "decrease",
    "decrease_at",
    "derivatives_at",
    "find_slot",
    "insert",
    "is_settled",
    "learn",
    "least_curvature",
    "loss_weights",
    "on_free",
    "spread",
    "total_loss",
    "variation",
]
