"""Data that carries labels, as pandas' does. It is matched to `x0` by label, not by position."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from dfno_jax._boundary.caller import quoted

Labels = tuple[tuple[Hashable, ...], ...]  # for each axis; empty for a plain array


def labels_of(leaf: Any) -> Labels:
    if not (hasattr(leaf, "axes") and hasattr(leaf, "iloc")):
        return ()
    return tuple(tuple(axis) for axis in leaf.axes)


def in_order(value: Any, wanted: Labels, name: str) -> Any:
    """The value in the order of these labels, if both have any."""
    if len(wanted) == 1 and isinstance(value, Mapping):
        entries = list(value.values())
        return [entries[place] for place in places(tuple(value), wanted[0], name)]
    given = labels_of(value)
    if not given or len(given) != len(wanted):
        return value
    return np.asarray(value)[
        np.ix_(*(places(*pair, name) for pair in zip(given, wanted, strict=True)))
    ]


def places(given: tuple[Hashable, ...], wanted: tuple[Hashable, ...], name: str) -> list[int]:
    """Where each wanted label lies among the given ones."""
    # pandas numbers what has no labels.
    numbered = tuple(range(len(given)))
    unlabelled = (
        set(given) != set(wanted) and len(given) == len(wanted) and numbered in (given, wanted)
    )
    if given == wanted or unlabelled:
        return list(numbered)
    for complaint, odd in (
        ("has labels that x0 lacks", [label for label in given if label not in wanted]),
        ("lacks labels of x0", [label for label in wanted if label not in given]),
        (
            "cannot be matched to x0, as labels repeat",
            [a for a in given if (given + wanted).count(a) > 2],
        ),
    ):
        if odd:
            raise ValueError(f"{name} {complaint}: {quoted(odd)}.")
    return [given.index(label) for label in wanted]
