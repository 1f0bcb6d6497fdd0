"""The check before success: a few fresh evaluations that could refute the claim.

A model that was fitted to the last points agrees with them, so it cannot vouch for itself. All of
this works on NumPy arrays as well as JAX's.
"""

from dfno_jax._core.check.challenge import challenge, is_claimed
from dfno_jax._core.check.points import challenge_rows, check_rows
from dfno_jax._core.check.verdict import is_checking, review

__all__ = ["challenge", "challenge_rows", "check_rows", "is_checking", "is_claimed", "review"]
