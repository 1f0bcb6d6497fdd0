"""The core, compiled for being called from a Python loop.

A jitted call costs microseconds for each array that goes in or out, which is most of a small
step. So the run travels as one float64 vector, and the problem as another.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from dfno_jax._boundary.layout import Layout
from dfno_jax._core import control, start, transition
from dfno_jax._core.numerics import namespace, select
from dfno_jax._core.state import Method, Problem, Run
from dfno_jax._core.status import Status
from dfno_jax._drivers.host.compiler import compile_for_host, host_device


class Packing(NamedTuple):
    """How a pytree of mixed dtypes lies in a float64 vector, which holds each exactly."""

    layout: Layout
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: Any) -> "Packing":
        return cls(Layout.of(tree), tuple(leaf.dtype for leaf in jax.tree.leaves(tree)))

    def unpack(self, vector: Any) -> Any:
        leaves = jax.tree.leaves(self.layout.unflatten(vector))
        typed = [leaf.astype(dtype) for leaf, dtype in zip(leaves, self.dtypes, strict=True)]
        return self.layout.structure.unflatten(typed)


def _pack(tree: Any) -> Any:
    leaves = [leaf.astype(np.float64) for leaf in jax.tree.leaves(tree)]
    if namespace(leaves) is np:
        return np.concatenate(leaves, axis=None)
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


def _tell(run: Run, point: Array, value: Array, problem: Problem, method: Method) -> Run:
    """Record, unless the round is complete already; and iterate if that comes next."""
    recorded = transition.record(run, point, value, problem, method)
    run = select(transition.is_due(run), run, recorded)
    iterate = functools.partial(transition.iterate, problem=problem, method=method)
    # A branch costs a small problem more than the few iterations that it would skip.
    if method.round_size == 1 and method.slots < 100:
        return select(transition.awaits_iteration(run), iterate(run), run)
    return lax.cond(transition.awaits_iteration(run), iterate, lambda run: run, run)


class Programs:
    """The compiled functions for one size and method. Each is compiled when first needed."""

    def __init__(self, problem: Packing, run: Packing, method: Method) -> None:
        self.problem, self.run, self.method = problem, run, method

    @functools.cached_property
    def tell(self) -> Callable[..., tuple[Array, Array]]:
        return self._compile(_tell)

    @functools.cached_property
    def adopt(self) -> Callable[..., tuple[Array, Array]]:
        return self._compile(transition.adopt)

    def _compile(self, change: Callable[..., Run]) -> Callable[..., tuple[Array, Array]]:
        def packed(
            run_vector: Array, problem_vector: Array, evaluation: Array
        ) -> tuple[Array, Array]:
            problem = self.problem.unpack(problem_vector)
            point, value = evaluation[:-1], problem.sign * evaluation[-1]
            run = change(self.run.unpack(run_vector), point, value, problem, self.method)
            return _pack(run), _pack(News.of(run, problem, self.method))

        (n,) = self.problem.layout.shapes[0]
        sizes = self.run.layout.size, self.problem.layout.size, n + 1
        return compile_for_host(packed, sizes, self.method.slots)


_programs = functools.cache(Programs)


class Stepper(NamedTuple):
    """One immutable state of a run, in float64 whatever JAX's global setting is."""

    problem: Problem
    news: News
    programs: Programs
    problem_vector: Array
    run_vector: Array

    @classmethod
    def begin(cls, problem: Problem, method: Method) -> "Stepper":
        with np.errstate(all="ignore"):
            return cls.of(start.begin(problem, method), problem, method)

    @classmethod
    def of(cls, run: Run, problem: Problem, method: Method) -> "Stepper":
        return cls._holding(run, problem, _programs(Packing.of(problem), Packing.of(run), method))

    @classmethod
    def _holding(cls, run: Run, problem: Problem, programs: Programs) -> "Stepper":
        news = News.unpack(_pack(News.of(run, problem, programs.method)), programs.method)
        with jax.enable_x64(True):
            vectors = jax.device_put((_pack(problem), _pack(run)), host_device())
        return cls(problem, news, programs, *vectors)

    @property
    def run(self) -> Run:
        """A fresh copy, in NumPy arrays."""
        return self.programs.run.unpack(np.asarray(self.run_vector))

    def tell(self, point: np.ndarray, value: float) -> "Stepper":
        """Record an evaluation, even after the run has ended, and plan if a round is complete."""
        with jax.enable_x64(True):
            stepper = self._after(self.programs.tell, point, value)
            while stepper.news.waiting:
                stepper = stepper._plan()
        return stepper

    def _plan(self) -> "Stepper":
        """The next stage of `transition.plan`.

        Sizing and checking take a few rounds of a run. NumPy does those in less time than it
        would take to compile them.
        """
        run = self.run
        stage = next(stage for is_next, stage in transition.STAGES if is_next(run))
        if stage is transition.iterate:
            return self._after(self.programs.tell, np.asarray(run.best.point), 0.0)
        with np.errstate(all="ignore"):
            return self.with_run(stage(run, self.problem, self.programs.method))

    def adopt(self, point: np.ndarray, value: float) -> "Stepper":
        with jax.enable_x64(True):
            return self._after(self.programs.adopt, point, value)

    def _after(
        self, program: Callable[..., tuple[Array, Array]], point: np.ndarray, value: float
    ) -> "Stepper":
        run_vector, news = program(
            self.run_vector, self.problem_vector, np.concatenate([point, [value]])
        )
        return Stepper(
            self.problem,
            News.unpack(np.asarray(news), self.programs.method),
            self.programs,
            self.problem_vector,
            run_vector,
        )

    def with_run(self, run: Run) -> "Stepper":
        return self._holding(run, self.problem, self.programs)

    def with_problem(self, **changes: Any) -> "Stepper":
        return self._holding(self.run, self.problem._replace(**changes), self.programs)

    def upcoming(self, size: int) -> np.ndarray:
        """Up to `size` points that are wanted next."""
        if size == self.programs.method.batch_size:
            return self.news.points
        points, wanted = transition.upcoming(self.run, self.problem, size)
        return np.asarray(points[wanted])
