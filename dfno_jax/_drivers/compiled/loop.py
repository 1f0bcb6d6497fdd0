"""A whole run as one loop of XLA."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from dfno_jax._boundary.values import rounding
from dfno_jax._core import control
from dfno_jax._core.start import first_rows
from dfno_jax._core.state import Method, Problem, Run
from dfno_jax._core.status import Status
from dfno_jax._core.transition import is_due, plan, upcoming
from dfno_jax._drivers.compiled import stepwise
from dfno_jax._drivers.compiled.objective import evaluate_batch

Evaluate = Callable[[Array, Array, list[Array]], Array]  # of wanted, a point and parameters


def run_to_end(
    run: Run, problem: Problem, method: Method, evaluate: Evaluate, parameters: list[Array]
) -> tuple[Run, Problem]:
    def evaluate_next(run: Run, problem: Problem, size: int) -> tuple[Run, Problem]:
        points, wanted = upcoming(run, problem, size)
        call = functools.partial(
            evaluate_batch, lambda on, x: evaluate(on, x, parameters), wanted, points
        )
        shape = jax.eval_shape(call)
        values = lax.cond(wanted.any(), call, lambda: jnp.zeros(shape.shape, shape.dtype))
        return stepwise.record(run, problem, method, points, values, wanted, rounding(values))

    # Planning comes first in the loop, so that it is compiled once and also follows the last round.
    def advance(carry: tuple[Run, Problem]) -> tuple[Run, Problem]:
        return evaluate_next(plan(*carry, method), carry[1], method.batch_size)

    def goes_on(carry: tuple[Run, Problem]) -> Array:
        return is_due(carry[0]) | (control.status(*carry) == int(Status.RUNNING))

    return lax.while_loop(
        goes_on, advance, evaluate_next(run, problem, first_rows(len(problem.start), method))
    )
