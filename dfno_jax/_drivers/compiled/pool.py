"""A batch of loops that end at different times.

Under plain `vmap` every member is stepped until the last has ended. Here a fixed number of lanes
take turns at the members that have not.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dfno_jax._core.numerics import loop_while

LANES = 32  # members that a CPU steps at once; more leave its cache, and fewer pay for dispatch
Tree = TypeVar("Tree")

DONE = np.iinfo(np.int32).max


def run_pooled(
    shift: Callable[[Tree, Any], Tree],
    rank: Callable[[Tree, Any], Array],
    members: Tree,
    inputs: Any,
    batched: Any,
) -> Tree:
    """Apply `shift` to each member, with its inputs, until its `rank` is `DONE`.

    `batched` says which leaves of the inputs differ among the members. The lowest ranks go first.
    Each device's share of the batch has its own lanes, so that a sharded batch stays in place.
    """
    size = jax.tree.leaves(members)[0].shape[0]
    # Lanes need a size that is known, which an exported program may lack.
    pooled = jax.default_backend() == "cpu" and not jax.export.is_symbolic_dim(size)
    groups = jax.device_count() if pooled and size % jax.device_count() == 0 else 1
    share = size // groups
    axes = 0, jax.tree.map(lambda each: 0 if each else None, batched)
    shift_all, rank_all = jax.vmap(shift, axes), jax.vmap(rank, axes)

    def group(leaf: Array) -> Array:
        return leaf.reshape(groups, len(leaf) // groups, *leaf.shape[1:])

    def take_turn(members: Tree) -> Tree:
        if not pooled or share <= LANES:
            return shift_all(members, inputs)
        chosen = jnp.argsort(group(rank_all(members, inputs)), axis=1)[:, :LANES]

        def take(leaf: Array) -> Array:
            taken = jax.vmap(operator.getitem)(group(leaf), chosen)
            return taken.reshape(groups * LANES, *leaf.shape[1:])

        def put_back(leaf: Array, new: Array) -> Array:
            put = jax.vmap(lambda old, rows, new: old.at[rows].set(new, unique_indices=True))
            return put(group(leaf), chosen, group(new)).reshape(leaf.shape)

        own = jax.tree.map(lambda leaf, each: take(leaf) if each else leaf, inputs, batched)
        return jax.tree.map(put_back, members, shift_all(jax.tree.map(take, members), own))

    return loop_while(lambda members: (rank_all(members, inputs) != DONE).any(), take_turn, members)
