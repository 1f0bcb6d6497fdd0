"""What an objective returns."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import numpy as np

from dfno_jax._boundary.caller import quoted
from dfno_jax._boundary.layout import Layout, PyTree, as_array, as_float, is_numbers, join
from dfno_jax._core.numerics import namespace


def read_values(returned: Any, count: int | None = None) -> Any:
    """One real number as a 0-d array, or `count` of them as a vector. The dtype is kept."""
    if isinstance(returned, numbers.Number) and not isinstance(returned, complex | np.generic):
        returned = as_float(returned)
    wanted = "one real number" if count is None else f"{count} real numbers, one for each point"
    try:
        values = namespace(returned).asarray(returned)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind not in "biuf" and not jax.numpy.issubdtype(values.dtype, np.floating):
        kind = type(returned).__name__
        raise TypeError(f"The objective must give {wanted}, but gave {quoted(returned)} ({kind}).")
    if values.size != (count or 1):
        raise ValueError(f"The objective must give {wanted}, but gave shape {values.shape}.")
    if isinstance(returned, np.ma.MaskedArray) and np.ma.is_masked(returned):
        values = np.ma.filled(returned.astype(float), np.nan)
    return values.reshape(() if count is None else count)


def rounding(values: Any) -> float:
    """The relative precision of these values; 0 for exact ones."""
    inexact = jax.numpy.issubdtype(values.dtype, np.inexact)
    return float(jax.numpy.finfo(values.dtype).eps) if inexact else 0.0


class Schema(NamedTuple):
    """How an array or a pytree of outputs lies in a real vector. A complex number takes two."""

    layout: Layout
    is_complex: tuple[bool, ...]

    @classmethod
    def flat(cls, size: int) -> "Schema":
        return cls(Layout.of(np.empty(size, bool)), (False,))

    @property
    def parts(self) -> Layout:
        pairs = zip(self.layout.shapes, self.is_complex, strict=True)
        return self.layout._replace(shapes=tuple(shape + (2,) * both for shape, both in pairs))

    @property
    def size(self) -> int:
        return self.parts.size

    def unflatten(self, flat: Any) -> PyTree:
        """Leading axes are kept, and any padding is left out."""
        pairs = zip(self.parts.split(flat), self.is_complex, strict=True)
        return self.layout.structure.unflatten(
            [_joined(leaf[..., 0], leaf[..., 1]) if both else leaf for leaf, both in pairs]
        )

    def __str__(self) -> str:
        shapes = self.layout.structure.unflatten(self.layout.shapes)
        return f"{shapes}{', complex' * any(self.is_complex)}"


class Reading(NamedTuple):
    schema: Schema
    flat: Any  # in the dtype that they came in; NaN where masked
    masked: np.ndarray | None  # which those are, if any


def read_outputs(returned: Any, noun: str = "residual") -> Reading:
    """An array or a pytree of arrays, real or complex, as one real vector."""
    given, structure = jax.tree.flatten(returned, is_leaf=is_numbers)
    pairs = [_real_parts(leaf, f"The {noun}s") for leaf in given]
    shapes = tuple(leaf.shape[: leaf.ndim - both] for leaf, both in pairs)
    schema = Schema(Layout(structure, shapes), tuple(both for _, both in pairs))
    if schema.size == 0:
        raise ValueError(f"There must be at least one {noun}, but got {quoted(returned)}.")
    flat = join([leaf for leaf, _ in pairs])
    if not any(map(np.ma.is_masked, given)):
        return Reading(schema, flat, None)
    masks = [
        np.repeat(
            np.ma.getmaskarray(leaf) if np.ma.is_masked(leaf) else np.zeros(shape, bool), 1 + both
        )
        for leaf, shape, both in zip(given, shapes, schema.is_complex, strict=True)
    ]
    masked = np.concatenate(masks)
    return Reading(schema, np.where(masked, np.nan, flat), masked)


def _real_parts(leaf: Any, name: str) -> tuple[Any, bool]:
    """The numbers, with any real and imaginary parts on a last axis; and whether there are."""
    leaf = leaf.data if isinstance(leaf, np.ma.MaskedArray) else leaf
    xp = namespace(leaf)
    if xp.iscomplexobj(leaf if hasattr(leaf, "dtype") else xp.asarray(leaf)):
        leaf = xp.asarray(leaf)
        return xp.stack([leaf.real, leaf.imag], axis=-1), True
    return leaf if isinstance(leaf, jax.Array) and rounding(leaf) else as_array(leaf, name), False


def _joined(real: Any, imaginary: Any) -> Any:
    return real + 1j * imaginary if namespace(real) is np else jax.lax.complex(real, imaginary)


def require_count(schema: Schema, count: int | None, noun: str = "residual") -> None:
    if count not in (None, schema.size):
        twice = " A complex one counts twice." * any(schema.is_complex)
        raise ValueError(f"Expected {count} {noun}s, but got shape {schema}.{twice}")


def is_failed(returned: Any) -> bool:
    """Whether this is the one NaN that may stand for all outputs."""
    return isinstance(returned, float) and not math.isfinite(returned)


def read_outcome(returned: Any, count: int) -> Any:
    """The value as a 0-d array, or this many outputs as a vector."""
    if not count:
        return read_values(returned)
    if is_failed(returned):
        return np.full(count, np.nan)
    schema, flat, _ = read_outputs(returned)
    require_count(schema, count)
    return flat
