"""Nonlinear constraints: their models, their price, and the step that heeds them."""

from dfno_jax._core.limits.merit import (
    adopt_estimate,
    begin,
    consider,
    distance,
    excess,
    handicap,
    lagrangian,
    merit,
    merit_of,
    unmet,
)
from dfno_jax._core.limits.models import carried, fit, forgotten
from dfno_jax._core.limits.step import minimise

__all__ = [
    "adopt_estimate",
    "begin",
    "carried",
    "consider",
    "distance",
    "excess",
    "fit",
    "forgotten",
    "handicap",
    "lagrangian",
    "merit",
    "merit_of",
    "minimise",
    "unmet",
]
