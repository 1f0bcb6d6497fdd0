"""Running the objective inside the compiled program: one step, or the whole run."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from dfno_jax._boundary.layout import Layout, PyTree
from dfno_jax._boundary.problem import Posed
from dfno_jax._boundary.result import Result
from dfno_jax._boundary.values import rounding
from dfno_jax._core.start import first_rows
from dfno_jax._core.state import Method, Problem
from dfno_jax._core.transition import is_due, plan, upcoming
from dfno_jax._drivers.compiled import stepwise
from dfno_jax._drivers.compiled.derivatives import with_derivatives
from dfno_jax._drivers.compiled.objective import Bundle, evaluate_batch, evaluate_if, read_args
from dfno_jax._drivers.compiled.stepwise import State


def step(state: State, fun: Callable[..., Any], args: Any = ()) -> State:
    """Ask for `batch_size` points, evaluate the traceable `fun(x, *args)` there, and tell."""
    objective = Bundle.of((fun, read_args(args)))
    evaluate = functools.partial(evaluate_if, objective=objective, layout=state._layout)
    points, wanted = _upcoming(state._run, state._problem, state._method.batch_size)
    return stepwise.tell_batch(state, evaluate_batch(evaluate, wanted, points))


_upcoming = jax.jit(upcoming, static_argnames="size")


def solve(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    **options: Any,
) -> Result:
    """Minimise the traceable `fun(x, *args)` within the bounds, as one XLA program.

    It composes with `jit`, `vmap` and `scan`. `result.x` and `result.fun` can be differentiated
    with respect to `args` and the bounds. For the options, see `Options`.

    >>> def nearest(target):
    ...     return solve(lambda x, target: (x - target) ** 2, 0.5, (target,), lower=0, upper=1).x
    >>> print(jax.vmap(nearest)(jnp.array([-1.0, 0.25, 3.0])).round(2))
    [0.   0.25 1.  ]
    """
    problem, method, layout, valid = stepwise.pose_in_place(x0, lower, upper, options)
    return _solve(Bundle.of((fun, read_args(args))), problem, valid, method, layout)


@functools.partial(jax.jit, static_argnames=("method", "layout"))
def _solve(
    objective: Bundle, problem: Problem, valid: Array, method: Method, layout: Layout
) -> Result:
    # Tracing the objective, once, turns every array that it depends on into a parameter.
    call = functools.partial(evaluate_if, objective=objective, layout=layout)
    traced = jax.make_jaxpr(call)(valid, problem.start)
    program, parameters = traced.jaxpr, list(traced.consts)

    def evaluate(wanted: Array, point: Array, *parameters: Array) -> Array:
        return jax.core.eval_jaxpr(program, parameters, wanted, point)[0]

    constants = lax.stop_gradient(parameters)
    state = stepwise.begin(Posed(lax.stop_gradient(problem), method, layout, valid))
    state = _run_to_end(state, lambda wanted, point: evaluate(wanted, point, *constants))

    result = state.result
    x, value = with_derivatives(
        lambda point, parameters: evaluate(jnp.bool_(True), point, *parameters),
        (state._run.best.point, result.fun),
        (problem.lower, problem.upper),
        parameters,
    )
    return replace(result, x=layout.unflatten(x), fun=value)


def _run_to_end(state: State, evaluate: Callable[[Array, Array], Array]) -> State:
    def evaluate_next(state: State, size: int) -> State:
        points, wanted = upcoming(state._run, state._problem, size)
        call = functools.partial(evaluate_batch, evaluate, wanted, points)
        shape = jax.eval_shape(call)
        values = lax.cond(wanted.any(), call, lambda: jnp.zeros(shape.shape, shape.dtype))
        return stepwise.record(state, points, values, wanted, rounding(values))

    # Planning comes first in the loop, so that it is compiled once and also follows the last round.
    def advance(state: State) -> State:
        state = replace(state, _run=plan(state._run, state._problem, method))
        return evaluate_next(state, method.batch_size)

    method = state._method
    state = evaluate_next(state, first_rows(state._layout.size, method))
    return lax.while_loop(lambda state: is_due(state._run) | ~state.done, advance, state)
