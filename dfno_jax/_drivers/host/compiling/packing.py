"""A pytree as one float64 vector.

A jitted call costs microseconds for each array that goes in or out, which is most of a small step.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from dfno_jax._boundary.layout import Layout
from dfno_jax._core.numerics import namespace


class Packing(NamedTuple):
    """How a pytree of mixed dtypes lies in a float64 vector, which holds each exactly."""

    layout: Layout
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: Any) -> "Packing":
        return cls(Layout.of(tree), tuple(leaf.dtype for leaf in jax.tree.leaves(tree)))

    def unpack(self, vector: Any) -> Any:
        pairs = zip(self.layout.split(vector), self.dtypes, strict=True)
        typed = [leaf if dtype == np.float64 else leaf.astype(dtype) for leaf, dtype in pairs]
        return self.layout.structure.unflatten(typed)


def pack(tree: Any) -> Any:
    leaves = jax.tree.leaves(tree)
    if namespace(leaves) is np:
        return np.concatenate(leaves, axis=None, dtype=np.float64)
    leaves = [leaf.astype(np.float64) for leaf in leaves]
    pieces = []
    for are_scalars, group in itertools.groupby(leaves, lambda leaf: leaf.ndim == 0):
        members = list(group)
        pieces += [_gather(members)] if are_scalars else [leaf.ravel() for leaf in members]
    return lax.concatenate(pieces, 0)


def _gather(scalars: list[Array]) -> Array:
    """`jnp.stack`, in a form that XLA compiles to one kernel instead of one for each scalar."""
    places = lax.iota(np.int32, len(scalars))
    vector = lax.broadcast(scalars[0], places.shape)
    for place, scalar in enumerate(scalars[1:], 1):
        vector = lax.select(
            lax.eq(places, np.int32(place)), lax.broadcast(scalar, places.shape), vector
        )
    return vector
