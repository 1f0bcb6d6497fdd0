"""What comes before the first model."""

from dfno_jax._core.start.blank import begin
from dfno_jax._core.start.first_points import first_rows
from dfno_jax._core.start.warm import reopen

__all__ = ["begin", "first_rows", "reopen"]
