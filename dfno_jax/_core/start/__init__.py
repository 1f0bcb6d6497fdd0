"""What comes before the first model."""

from dfno_jax._core.start.blank import begin
from dfno_jax._core.start.first_points import first_rows
from dfno_jax._core.start.sizing import begin_sizing, guess_sizes, resize, trial_points
from dfno_jax._core.start.warm import as_noisy, reopen

__all__ = [
    "as_noisy",
    "begin",
    "begin_sizing",
    "first_rows",
    "guess_sizes",
    "reopen",
    "resize",
    "trial_points",
]
