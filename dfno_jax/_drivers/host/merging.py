"""Merging runs of small operations into single kernels.

XLA's CPU runtime takes longer to launch a small operation than to run it. A call with the right
attributes becomes one kernel, but may not hold a call of LAPACK. So a function is traced, and each
stretch between two of those is wrapped in such a call. No arithmetic changes.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

LIBRARY_CALLS = {"cholesky", "eigh", "triangular_solve", "qr", "lu", "svd", "sort"}
FEWEST = 4  # operations that are worth merging

Values = dict[Any, Any]  # of a program's variables


def merged(function: Callable[..., Any]) -> Callable[..., list[Array]]:
    """The same function of arrays, with its results in a list."""
    return lambda *inputs: _run(jax.make_jaxpr(function)(*inputs), *inputs)


def _run(closed: Any, *inputs: Any) -> list[Array]:
    program = closed.jaxpr
    values = dict(
        zip([*program.constvars, *program.invars], [*closed.consts, *inputs], strict=True)
    )
    stretches = [
        (own, list(steps)) for own, steps in itertools.groupby(program.eqns, _calls_library)
    ]
    for index, (own, steps) in enumerate(stretches):
        if own or len(steps) < FEWEST:
            _evaluate(steps, values)
        else:
            later = [step.invars for _, rest in stretches[index + 1 :] for step in rest]
            values |= _as_one_kernel(steps, values, set(_variables(program.outvars, *later)))
    return _look_up(program.outvars, values)


def _as_one_kernel(steps: list[Any], values: Values, needed: set[Any]) -> Values:
    inputs = [name for name in _variables(*(step.invars for step in steps)) if name in values]
    outputs = [name for step in steps for name in step.outvars if name in needed]

    @jax.jit
    def kernel(*arrays: Array) -> list[Array]:
        return _look_up(outputs, _evaluate(steps, dict(zip(inputs, arrays, strict=True))))

    results = kernel(*_look_up(inputs, values))
    # Marking one result marks the call that gives it.
    marked = [
        set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        for first in results[:1]
    ]
    return dict(zip(outputs, marked + results[1:], strict=True))


def _evaluate(steps: list[Any], values: Values) -> Values:
    for step in steps:
        parameters = step.params
        if _calls_library(step):  # then merge within its loops and branches
            parameters = {name: _merge_within(each) for name, each in parameters.items()}
        results = step.primitive.bind(*_look_up(step.invars, values), **parameters)
        values.update(
            zip(
                step.outvars, results if step.primitive.multiple_results else [results], strict=True
            )
        )
    return values


def _merge_within(parameter: Any) -> Any:
    if type(parameter) is tuple:
        return tuple(map(_merge_within, parameter))
    if not hasattr(parameter, "eqns"):
        return parameter
    return jax.make_jaxpr(functools.partial(_run, parameter))(*parameter.in_avals)


def _calls_library(step: Any) -> bool:
    parts = (
        part for each in step.params.values() for part in (each if type(each) is tuple else [each])
    )
    inner = (inside for part in parts for inside in getattr(part, "eqns", ()))
    return step.primitive.name in LIBRARY_CALLS or any(map(_calls_library, inner))


def _variables(*lists: Sequence[Any]) -> list[Any]:
    names = (name for names in lists for name in names if not isinstance(name, core.Literal))
    return list(dict.fromkeys(names))


def _look_up(names: Sequence[Any], values: Values) -> list[Any]:
    return [name.val if isinstance(name, core.Literal) else values[name] for name in names]
