"""Small numerical tools that the parts share."""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")
Count = TypeVar("Count", int, Array)
Inputs = ParamSpec("Inputs")


def namespace(*trees: object) -> ModuleType:
    """`jax.numpy` if any leaf is JAX's, else `numpy`, which has nothing to compile."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(trees)) else np


def full_precision(function: Callable[Inputs, Tree]) -> Callable[Inputs, Tree]:
    """Ask for exact matrix products. By default a GPU keeps ten bits of a float32's mantissa."""

    @functools.wraps(function)
    def precise(*args: Inputs.args, **kwargs: Inputs.kwargs) -> Tree:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` for two pytrees of one structure."""

    def pick(one: Array, other: Array) -> Array:
        return one if one is other else lax.select(condition, one, other)

    return jax.tree.map(pick, chosen, otherwise)


def code(cases: Sequence[tuple[Array, int]], otherwise: Array | int) -> Array:
    """The integer of the first case that holds."""
    xp = namespace(cases)
    chosen = np.int32(otherwise) if isinstance(otherwise, int) else otherwise
    for holds, candidate in reversed(cases):
        chosen = xp.where(holds, np.int32(candidate), chosen)
    return cast(Array, chosen)


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def tiny(array: Array) -> float:
    return float(jnp.finfo(array.dtype).tiny)


def huge(array: Array) -> float:
    """The largest magnitude to compute with: it leaves room for a few sums."""
    return float(jnp.finfo(array.dtype).max) / 64


def magnitude(array: Array) -> Array:
    """The size of the largest entry."""
    return jnp.abs(array).max()


def divisor(size: Array) -> Array:
    """A size that is safe to divide by. Adding a tiny number is not: XLA multiplies divisors."""
    return jnp.where(size > 0, size, 1)


def unit_sized(array: Array) -> Array:
    """Scaled to a largest entry of 1. Do this before squaring anything in the units of f."""
    return array / divisor(magnitude(array))


def normalised(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Two arrays over their largest entry, and that entry."""
    size = divisor(jnp.maximum(magnitude(first), magnitude(second)))
    return first / size, second / size, size


def norm(vectors: Array) -> Array:
    """Euclidean lengths along the last axis."""
    return jnp.sqrt(jnp.sum(vectors * vectors, axis=-1))


def normalise(vectors: Array) -> Array:
    return vectors / divisor(norm(vectors))[..., None]


def number(condition: Array, like: Array) -> Array:
    """A mask or a count in the dtype of `like`, as strict dtype promotion asks."""
    return condition.astype(like.dtype)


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


def put(array: Array, index: Array, entry: Array | float) -> Array:
    """`array.at[index].set(entry)` as a select, which fuses and stays fast under `vmap`."""
    chosen = lax.broadcasted_iota(index.dtype, array.shape, 0) == index
    return jnp.where(chosen, jnp.broadcast_to(entry, array.shape), array)


def first_largest(scores: Array) -> Array:
    """`argmax` as int32, whether or not x64 is on."""
    return lax.argmax(scores, 0, jnp.int32)


def scatter(seed: Array, draw: Array, like: Array) -> Array:
    """A repeatable vector spread over (-1, 1), different for each seed and draw.

    A few rounds of multiplying and shifting suffice to pick directions. The generator of
    `jax.random` would add a good part to every user's compile time.
    """
    bits = jnp.arange(like.size, dtype=jnp.uint32)
    for word in (seed, draw, seed, draw):
        bits = (bits + word.astype(jnp.uint32) + 1) * jnp.uint32(2654435761)
        bits ^= bits >> 15
    return (number(bits >> 9, like) + 0.5) / 2**22 - 1
