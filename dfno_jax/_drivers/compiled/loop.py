"""A whole run as one loop of XLA."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dfno_jax._boundary.logarithms import outward
from dfno_jax._boundary.values import rounding
from dfno_jax._core.method import Method
from dfno_jax._core.numerics import branch, loop_while, repeat, varying_like
from dfno_jax._core.start import first_rows
from dfno_jax._core.state import Problem, Run
from dfno_jax._core.transition import SURVEYS, awaits_iteration, is_due, iterate, plan, upcoming
from dfno_jax._drivers.compiled import stepwise
from dfno_jax._drivers.compiled.objective import evaluate_batch
from dfno_jax._drivers.compiled.pool import DONE, run_pooled

SHIFT = 8  # iterations of a batch for each turn of the other phases, which few members need

Evaluate = Callable[[Array, Array, list[Array]], Array]  # of wanted, a point and parameters
Pair = tuple[Run, Problem]


def run_to_end(first: Pair, method: Method, evaluate: Evaluate, parameters: list[Array]) -> Pair:
    def evaluate_next(pair: Pair, parameters: list[Array], size: int) -> Pair:
        points, wanted = upcoming(*pair, size)
        call = functools.partial(
            evaluate_batch,
            lambda on, x: evaluate(on, x, parameters),
            wanted,
            outward(points, pair[1]),
        )
        shape = jax.eval_shape(call)
        values = branch(wanted.any(), call, lambda: jnp.zeros(shape.shape, shape.dtype))
        return stepwise.record(*pair, method, points, values, wanted, rounding(values))

    # These are jitted so as to be traced once, for a single run and for a batch.
    @jax.jit
    def complete_round(pair: Pair, parameters: list[Array]) -> Pair:
        return loop_while(
            _awaits_values, lambda pair: evaluate_next(pair, parameters, method.batch_size), pair
        )

    @jax.jit
    def shift(pair: Pair, parameters: list[Array]) -> Pair:
        def step(pair: Pair) -> Pair:
            run, problem = pair
            run = branch(awaits_iteration(run), lambda: iterate(run, problem, method), lambda: run)
            return complete_round((run, problem), parameters)

        return repeat(SHIFT, step, (plan(*pair, method, SURVEYS), pair[1]))

    @jax.custom_batching.custom_vmap
    def finish(pair: Pair, parameters: list[Array]) -> Pair:
        return loop_while(
            lambda pair: _rank(pair) != DONE, lambda pair: shift(pair, parameters), pair
        )

    @finish.def_vmap
    def finish_batch(
        size: int, batched: list[Any], pair: Pair, parameters: list[Array]
    ) -> tuple[Pair, Any]:
        pairs = jax.tree.map(
            lambda leaf, each: leaf if each else jnp.broadcast_to(leaf, (size, *leaf.shape)),
            pair,
            batched[0],
        )
        return run_pooled(shift, _rank, pairs, parameters, batched[1]), jax.tree.map(
            lambda _: True, pair
        )

    first = varying_like(first, first)
    size = first_rows(len(first[1].start), method)
    return finish(evaluate_next(first, parameters, size), parameters)


def _awaits_values(pair: Pair) -> Array:
    return upcoming(*pair, 1)[1][0]


def _rank(pair: Pair) -> Array:
    """Planning also follows the last evaluation, since it may give a verdict."""
    return jnp.where(is_due(pair[0]) | _awaits_values(pair), pair[0].progress.evaluations, DONE)
