"""Which step to take, how large the region is, and when the run ends."""

from dfno_jax._core.control.batch import fill, round_size
from dfno_jax._core.control.decision import Choice, decide
from dfno_jax._core.control.failures import is_failure, note_outcome
from dfno_jax._core.control.progress import slow_gain, track
from dfno_jax._core.control.radius import judge
from dfno_jax._core.control.recovery import safeguard
from dfno_jax._core.control.resolution import tolerance
from dfno_jax._core.control.restarts import supervise
from dfno_jax._core.control.sampling import note_anchor, sample_if_hidden
from dfno_jax._core.control.stopping import budget_left, conclude, status

__all__ = [
    "Choice",
    "budget_left",
    "conclude",
    "decide",
    "fill",
    "is_failure",
    "judge",
    "note_anchor",
    "note_outcome",
    "round_size",
    "safeguard",
    "sample_if_hidden",
    "slow_gain",
    "status",
    "supervise",
    "tolerance",
    "track",
]
