"""What comes before the first model."""

from dfno_jax._core.start.blank import begin
from dfno_jax._core.start.first_points import first_rows
from dfno_jax._core.start.sizing import guess_sizes, is_sizing, resize
from dfno_jax._core.start.warm import as_noisy, reopen

__all__ = ["as_noisy", "begin", "first_rows", "guess_sizes", "is_sizing", "reopen", "resize"]
