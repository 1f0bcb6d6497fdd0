"""The solver as an object that asks for points and is told their values."""

import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from dfno_jax._boundary.bounds import split_bounds
from dfno_jax._boundary.layout import Layout, PyTree, is_traced, read_start
from dfno_jax._boundary.options import read_options
from dfno_jax._boundary.problem import pose
from dfno_jax._boundary.result import History, Result, Timings, summarise
from dfno_jax._core.status import Status
from dfno_jax._drivers.compiled.stepwise import State
from dfno_jax._drivers.host import checkpoint, resume
from dfno_jax._drivers.host.checkpoint import Checkpoint, FilePath
from dfno_jax._drivers.host.ledger import Evaluation, Ledger, read_known
from dfno_jax._drivers.host.precision import read_value
from dfno_jax._drivers.host.stepper import Stepper


class Optimizer:
    """A run whose evaluations you make: on a cluster, in a lab, in another program.

    It works in float64 and hands out fresh NumPy arrays. The arguments are those of `minimize`.

    >>> optimizer = Optimizer([0.0, 0.0], lower=0.0, upper=1.0, batch_size=2)
    >>> while not optimizer.done:
    ...     optimizer.tell([(x - 0.25) ** 2 + (y - 2) ** 2 for x, y in optimizer.ask()])
    >>> print(optimizer.result.x.round(6))
    [0.25 1.  ]
    """

    def __init__(
        self,
        x0: PyTree,
        *,
        lower: PyTree = None,
        upper: PyTree = None,
        bounds: Any = None,
        known: tuple[Any, Any] | None = None,
        **options: Any,
    ) -> None:
        self._began = time.perf_counter()
        self._ended: float | None = None
        if any(map(is_traced, jax.tree.leaves((x0, lower, upper, options)))):
            raise TypeError(
                "minimize and Optimizer cannot be traced. Under jit, vmap or grad, use solve."
            )
        chosen = read_options(options)
        lower, upper = split_bounds(bounds, lower, upper, x0)
        problem, self._method, self._layout, _ = pose(x0, lower, upper, chosen, np.float64)
        self._definition = resume.define(x0, lower, upper, chosen, self._layout)
        evaluations = read_known(known, self._layout)
        self._fresh = Stepper.begin(problem, self._method)
        self._ledger = Ledger(self._fresh, evaluations, adopted=[])
        self._interruption: Status | None = None
        self._asked_at: float | None = None
        self._objective_seconds = 0.0

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._interruption is not None or self._ledger.stepper.news.status != Status.RUNNING

    def ask(self) -> list[PyTree]:
        """From 1 to `batch_size` points to evaluate. Asking again gives the same ones."""
        points = self._outstanding(self._method.batch_size).values()
        self._asked_at = self._asked_at or time.perf_counter()
        return [self._layout.unflatten(point.copy()) for point in points]

    def tell(self, values: Iterable[Any]) -> None:
        """Give the values at the points of `ask`, in order. NaN marks a failed evaluation."""
        size, told_at = self._method.batch_size, time.perf_counter()
        self._accept(self._outstanding(size), values, size)
        if self._asked_at is not None:
            self._objective_seconds += told_at - self._asked_at
        self._asked_at = None

    @property
    def result(self) -> Result:
        """The result so far, in fresh NumPy arrays."""
        stepper, calls = self._ledger.snapshot()
        result = summarise(stepper.run, jax.tree.map(np.array, stepper.problem), self._layout)
        points = np.array([call.point for call in calls]).reshape(-1, self._layout.size)
        total = (self._ended or time.perf_counter()) - self._began
        return replace(
            result,
            fun=float(result.fun),
            nfev=int(result.nfev),
            nit=int(result.nit),
            status=self._interruption or Status(int(result.status)),
            radius=float(result.radius),
            noise=float(result.noise),
            history=History(
                self._layout.unflatten(points), np.array([call.value for call in calls], float)
            ),
            timings=Timings(total, self._objective_seconds, total - self._objective_seconds),
        )

    @property
    def state(self) -> State:
        """The run as the pure functions know it. It is float64, so they need x64 to go on."""
        stepper = self._ledger.stepper
        return State(
            jax.tree.map(np.array, stepper.problem), stepper.run, self._method, self._layout
        )

    def save(self, path: FilePath) -> None:
        """Write a checkpoint, atomically. Later releases will open it."""
        ledger = self._ledger
        checkpoint.write(
            path,
            Checkpoint(
                self._definition, ledger.known, ledger.history, ledger.adopted, ledger.arrived
            ),
        )

    @classmethod
    def load(cls, path: FilePath, *, like: PyTree = None, **options: Any) -> "Optimizer":
        """Resume from a checkpoint.

        Args:
            path: A file that `save` or `minimize(checkpoint=...)` wrote.
            like: A pytree like x0. Needed only if x0 held more than dicts, lists and tuples.
            **options: New values for `batch_size` or the options that end a run.
        """
        saved = checkpoint.read(path)
        tree, *vectors, old_options = saved.definition
        layout = Layout.of(checkpoint.rebuild(tree)) if like is None else read_start(like)[0]
        if checkpoint.sketch(layout) != tree:
            raise ValueError(f"like does not have the structure of x0 in {str(path)!r}.")
        x0, lower, upper, scale = map(layout.unflatten, vectors)
        optimizer = cls(x0, lower=lower, upper=upper, **{**old_options, "scale": scale, **options})
        optimizer._resume(saved, path)
        return optimizer

    # What follows is for the drivers and adapters of this package.

    def _outstanding(self, size: int) -> dict[int, np.ndarray]:
        if self.done:
            raise RuntimeError("The run has ended, and needs no more values. See optimizer.result.")
        return self._ledger.outstanding(size)

    def _accept(self, points: dict[int, np.ndarray], values: Iterable[Any], size: int) -> None:
        listed = list(values) if np.iterable(values) else [values]
        if len(listed) != len(points):
            raise ValueError(
                f"tell needs {len(points)} values, one for each point, but got {len(listed)}."
            )
        calls = [
            Evaluation(point, *read_value(value))
            for point, value in zip(points.values(), listed, strict=True)
        ]
        self._ledger.arrived.update(zip(points, calls, strict=True))
        self._commit(size)

    def _commit(self, size: int) -> None:
        self._ledger.commit(size)
        if self.done:
            self._ended = time.perf_counter()

    def _interrupt(self, status: Status) -> None:
        """End the run for a reason of the caller's, unless it has ended by itself."""
        if not self.done:
            self._interruption, self._ended = status, time.perf_counter()

    def _resume(self, saved: Checkpoint, path: FilePath) -> None:
        resume.require_same_problem(saved, self._definition, self._ledger.known, path)
        self._ledger = resume.resume(self._fresh, saved)
