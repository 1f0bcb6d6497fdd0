"""Which step to take, how large the region is, and when the run ends."""

from dfno_jax._core.control.batch import fill, round_size
from dfno_jax._core.control.decision import Choice, decide
from dfno_jax._core.control.failures import is_failure, note_outcome
from dfno_jax._core.control.progress import has_left_a_penalty, resumed, slow_gain, track
from dfno_jax._core.control.radius import Outcome, judge, reach_of, rescaled
from dfno_jax._core.control.recovery import safeguard
from dfno_jax._core.control.resolution import (
    ROUNDINGS,
    Floor,
    floor,
    is_negligible,
    real_gain,
    tolerance,
)
from dfno_jax._core.control.scene import Scene
from dfno_jax._core.control.stopping import budget_left, conclude, status

__all__ = [
    "ROUNDINGS",
    "Choice",
    "Floor",
    "Outcome",
    "Scene",
    "budget_left",
    "conclude",
    "decide",
    "fill",
    "floor",
    "has_left_a_penalty",
    "is_failure",
    "is_negligible",
    "judge",
    "note_outcome",
    "reach_of",
    "real_gain",
    "rescaled",
    "resumed",
    "round_size",
    "safeguard",
    "slow_gain",
    "status",
    "tolerance",
    "track",
]
