"""The core, compiled for being called from a Python loop."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from dfno_jax._core import control, transition
from dfno_jax._core.numerics import select
from dfno_jax._core.state import Call, Method, Problem, Run
from dfno_jax._core.status import Status
from dfno_jax._drivers.host.compiler import compile_for_host, needs_shield, shielded
from dfno_jax._drivers.host.packing import Packing, pack
from dfno_jax._drivers.host.threads import limiter

THREADED = 1000  # stored points, from which a factorisation gains from threads


class News(NamedTuple):
    """The little that the host needs after each evaluation."""

    status: Any
    steps: Any
    best: Any
    radius: Any
    waiting: Any  # whether a stage that is not compiled must open the next round
    count: Any  # how many of the points are wanted
    points: Any

    @classmethod
    def of(cls, run: Run, problem: Problem, method: Method) -> "News":
        points, wanted = transition.upcoming(run, problem, method.batch_size)
        steps, best = run.progress.steps + run.progress.searches, problem.sign * run.best.value
        return cls(
            control.status(run, problem),
            steps,
            best,
            run.region.radius,
            transition.is_due(run),
            wanted.sum(),
            points,
        )

    @classmethod
    def unpack(cls, vector: np.ndarray, method: Method) -> "News":
        status, steps, best, radius, waiting, count = vector[:6].tolist()
        points = vector[6:].reshape(method.batch_size, -1)[: int(count)]
        return cls(Status(int(status)), int(steps), best, radius, bool(waiting), int(count), points)


def _tell(run: Run, call: Call, problem: Problem, method: Method) -> Run:
    """Record, unless the round is complete already; and iterate if that comes next."""
    run = transition.record(run, call, problem, method, ~transition.is_due(run))
    iterate = functools.partial(transition.iterate, problem=problem, method=method)
    # A branch costs a small problem more than the few iterations that it would skip.
    if method.round_size == 1 and method.slots < 100 and method.residuals < 1000:
        return select(transition.awaits_iteration(run), iterate(run), run)
    return lax.cond(transition.awaits_iteration(run), iterate, lambda run: run, run)


class Programs:
    """The compiled functions for one size and method. Each is compiled when first needed."""

    def __init__(self, problem: Packing, run: Packing, method: Method, device: Any) -> None:
        self.problem, self.run, self.method, self.device = problem, run, method, device

    def tell(self, *vectors: Any) -> tuple[Array, News]:
        return self._call(_tell, *vectors)

    def adopt(self, *vectors: Any) -> tuple[Array, News]:
        return self._call(transition.adopt, *vectors)

    def _call(self, change: Callable[..., Run], *vectors: Any) -> tuple[Array, News]:
        with shielded() if needs_shield() else jax.enable_x64(True):
            program = _compiled(self, change)
            with limiter if self.method.slots < THREADED else contextlib.nullcontext():
                run_vector, news = program(*vectors)
                return run_vector, News.unpack(np.asarray(news), self.method)


programs_for = functools.cache(Programs)


@functools.cache
def _compiled(programs: Programs, change: Callable[..., Run]) -> Callable[..., tuple[Array, Array]]:
    method, (n,) = programs.method, programs.problem.layout.shapes[0]

    def packed(run_vector: Array, problem_vector: Array, evaluation: Array) -> tuple[Array, Array]:
        problem, residuals = programs.problem.unpack(problem_vector), evaluation[n + 1 :]
        call = Call(
            evaluation[:n], problem.sign * evaluation[n], residuals if method.residuals else None
        )
        run = change(programs.run.unpack(run_vector), call, problem, method)
        return pack(run), pack(News.of(run, problem, method))

    sizes = programs.run.layout.size, programs.problem.layout.size, n + 1 + method.residuals
    return compile_for_host(packed, sizes, method.slots, programs.device)
