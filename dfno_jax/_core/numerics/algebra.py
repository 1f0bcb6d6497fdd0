"""Dense linear algebra, in the forms that compile to the fewest kernels."""

import jax.numpy as jnp
from jax import Array, lax


def identity(like: Array) -> Array:
    return jnp.eye(like.shape[-1], dtype=like.dtype)


def diagonal(matrix: Array) -> Array:
    """As a slice, which fuses. `jnp.diagonal` is a gather, with kernels of its own to compile."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def add_diagonal(matrix: Array, entries: Array) -> Array:
    return matrix + identity(matrix) * entries[None]


def cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and eigenvectors as columns."""
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


def solve_lower(factor: Array, sides: Array, *, transposed: bool = False) -> Array:
    """Solve with a lower triangular matrix or its transpose, for a vector or for columns."""
    columns = sides.reshape(len(sides), -1)
    solved = lax.linalg.triangular_solve(
        factor, columns, left_side=True, lower=True, transpose_a=transposed
    )
    return solved.reshape(sides.shape)


def after(first: Array, second: Array) -> Array:
    """The second array, but not before the first is ready.

    On a CPU, a batch of LAPACK calls waits for the pool of threads that it runs in. Two at once can
    fill that pool, and wait for ever. So each must depend on the last. XLA drops its own barriers
    too early for that, and cannot see that this condition never holds.
    """
    if not isinstance(first, Array):
        return second
    return jnp.where(jnp.abs(first.ravel()[0]) + 1 == 0, 0, second)
