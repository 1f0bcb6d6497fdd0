"""Which step to take, how large the region is, and when the run ends."""

from dfno_jax._core.control.batch import fill, round_size
from dfno_jax._core.control.context import IterationContext
from dfno_jax._core.control.decision import Choice, decide
from dfno_jax._core.control.failures import is_failure, least_penalty, note_outcome
from dfno_jax._core.control.progress import resumed, track
from dfno_jax._core.control.radius import Outcome, reach_of, rescaled, update_radius
from dfno_jax._core.control.recovery import safeguard
from dfno_jax._core.control.resolution import (
    AccuracyLimits,
    accuracy_limits,
)
from dfno_jax._core.control.stopping import budget_left, conclude, status

__all__ = [
    "AccuracyLimits",
    "Choice",
    "IterationContext",
    "Outcome",
    "accuracy_limits",
    "budget_left",
    "conclude",
    "decide",
    "fill",
    "is_failure",
    "least_penalty",
    "note_outcome",
    "reach_of",
    "rescaled",
    "resumed",
    "round_size",
    "safeguard",
    "status",
    "track",
    "update_radius",
]
