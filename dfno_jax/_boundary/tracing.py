"""A function as a program apart from its data, so that new data need no new compilation."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from dfno_jax._boundary.layout import is_traced
from dfno_jax._core.numerics import namespace

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclass(frozen=True)
class Program:
    """Two that do the same operations are equal."""

    key: str
    jaxpr: Any = field(compare=False, repr=False)
    fixed: dict[int, Any] = field(compare=False, repr=False)  # constants that are not data
    is_complex: tuple[bool, ...] = field(compare=False, repr=False)

    def __call__(self, data: tuple[Any, ...], *arguments: Any) -> Any:
        pairs = zip(data, self.is_complex, strict=True)
        constants = [jax.lax.complex(*array) if both else array for array, both in pairs]
        for place, constant in self.fixed.items():
            constants.insert(place, constant)
        count = len(self.jaxpr.constvars)
        return jax.core.eval_jaxpr(self.jaxpr, constants[:count], *constants[count:], *arguments)[0]


def trace(function: Callable[..., Any], *examples: Any) -> tuple[Program, tuple[Any, ...]]:
    """The program of a function that gives one array, and the real arrays that it closes over."""
    closed = jax.make_jaxpr(function)(*examples)
    jaxpr, numbers = _without_numbers(closed.jaxpr)
    constants = [*closed.consts, *numbers]
    fixed = {place: each for place, each in enumerate(constants) if not _is_data(each)}
    arrays = [each if is_traced(each) else np.asarray(each) for each in filter(_is_data, constants)]
    is_complex = tuple(array.dtype.kind == "c" for array in arrays)
    data = tuple(
        namespace(array).stack([array.real, array.imag]) if both else array
        for array, both in zip(arrays, is_complex, strict=True)
    )
    digest = hashlib.sha256(str(jaxpr).encode())
    for constant in (*fixed.values(), *_inner_constants(jaxpr)):
        digest.update(_bytes_of(constant))
    return Program(digest.hexdigest(), jaxpr, fixed, is_complex), data


def _is_data(constant: Any) -> bool:
    """The host packs data into float64, which holds neither a key nor every 64-bit word."""
    dtype = jax.typeof(constant).dtype
    return isinstance(dtype, np.dtype) and dtype != np.uint64


def _without_numbers(jaxpr: Any) -> tuple[Any, list[Any]]:
    """With a leading argument for each float written into it, such as the mean of some data."""

    def is_float(operand: Any) -> bool:
        return isinstance(operand, Literal) and np.result_type(operand.val).kind == "f"

    literals = [operand for step in jaxpr.eqns for operand in filter(is_float, step.invars)]
    numbers = [np.asarray(literal.val, literal.aval.dtype) for literal in literals]
    variables = jax.make_jaxpr(lambda *_: None)(*numbers).jaxpr.invars
    unused = iter(variables)
    steps = [
        step.replace(invars=[next(unused) if is_float(each) else each for each in step.invars])
        for step in jaxpr.eqns
    ]
    return jaxpr.replace(invars=[*variables, *jaxpr.invars], eqns=steps), numbers


def _inner_constants(jaxpr: Any) -> Iterator[Any]:
    """Those that its text leaves out or rounds."""
    for step in jaxpr.eqns:
        yield from (operand.val for operand in step.invars if isinstance(operand, Literal))
        for inner in jax.tree.leaves(list(step.params.values())):
            yield from getattr(inner, "consts", ())
            if hasattr(inner := getattr(inner, "jaxpr", inner), "eqns"):
                yield from _inner_constants(inner)


def _bytes_of(constant: Any) -> bytes:
    if is_traced(constant):
        return str(id(constant)).encode()
    if not isinstance(jax.typeof(constant).dtype, np.dtype):
        constant = jax.random.key_data(constant)
    return np.asarray(constant).tobytes()
