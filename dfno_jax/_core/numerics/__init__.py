"""Small numerical tools that every part uses."""

from dfno_jax._core.numerics.algebra import (
    add_diagonal,
    cholesky,
    diagonal,
    eigh,
    identity,
    solve_lower,
)
from dfno_jax._core.numerics.arrays import (
    Count,
    code,
    divisor,
    first_largest,
    magnitude,
    namespace,
    norm,
    normalise,
    normalised,
    number,
    put,
    select,
    unit_sized,
)
from dfno_jax._core.numerics.precision import epsilon, full_precision, huge, tiny

__all__ = [
    "Count",
    "add_diagonal",
    "cholesky",
    "code",
    "diagonal",
    "divisor",
    "eigh",
    "epsilon",
    "first_largest",
    "full_precision",
    "huge",
    "identity",
    "magnitude",
    "namespace",
    "norm",
    "normalise",
    "normalised",
    "number",
    "put",
    "select",
    "solve_lower",
    "tiny",
    "unit_sized",
]
