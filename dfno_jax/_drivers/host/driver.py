"""The run on the host, which `minimize`, `Optimizer` and NAG's layer all drive."""

import contextlib
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from dfno_jax._boundary.bounds import split_bounds
from dfno_jax._boundary.layout import PyTree, is_traced
from dfno_jax._boundary.options import read_options
from dfno_jax._boundary.problem import pose
from dfno_jax._boundary.result import History, Result, Timings, summarise
from dfno_jax._core.state import Method, Problem, Run
from dfno_jax._core.status import Status
from dfno_jax._drivers.host import checkpoint, resume
from dfno_jax._drivers.host.checkpoint import Checkpoint, FilePath
from dfno_jax._drivers.host.ledger import Evaluation, Ledger, read_known
from dfno_jax._drivers.host.precision import Precision, coarsen, read_value
from dfno_jax._drivers.host.stepper import News, Stepper


class Driver:
    """Hands out flat points by their place in the queue, takes their values, and keeps the time."""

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
        problem, method, self.layout, _ = pose(x0, lower, upper, chosen, np.float64)
        self._definition = resume.define(x0, lower, upper, chosen, self.layout)
        self._fresh = Stepper.begin(problem, method)
        self._ledger = Ledger(self._fresh, read_known(known, self.layout), [], chosen.noisy is None)
        self._interruption: Status | None = None
        self.objective_seconds = 0.0

    @property
    def method(self) -> Method:
        return self._ledger.stepper.programs.method

    @property
    def problem(self) -> Problem:
        return self._ledger.stepper.problem

    @property
    def run(self) -> Run:
        """A fresh copy, in NumPy arrays."""
        return self._ledger.stepper.run

    @property
    def news(self) -> News:
        return self._ledger.stepper.news

    @property
    def calls(self) -> int:
        return len(self._ledger.history) + len(self._ledger.arrived)

    @property
    def done(self) -> bool:
        return self._interruption is not None or self.news.status != Status.RUNNING

    def expect(self, precision: Precision) -> None:
        """Say, before any call, what the objective resolves."""
        self._ledger.stepper = coarsen(self._ledger.stepper, precision)

    def outstanding(self, size: int) -> dict[int, np.ndarray]:
        """Those of the next `size` points that still need evaluating."""
        if self.done:
            raise RuntimeError("The run has ended, and needs no more values. See optimizer.result.")
        return self._ledger.outstanding(size)

    def deliver(self, place: int, call: Evaluation) -> None:
        """Keep one finished evaluation. The solver sees it at the next `commit`."""
        self._ledger.arrived[place] = call

    def commit(self, size: int) -> None:
        """Move on, if the next `size` points have all been delivered."""
        self._ledger.commit(size)
        if self.done:
            self._ended = time.perf_counter()

    def accept(self, points: dict[int, np.ndarray], values: Iterable[Any], size: int) -> None:
        """Deliver and commit a value for each of the points; or none, if any is bad."""
        listed = list(values) if np.iterable(values) else [values]
        if len(listed) != len(points):
            raise ValueError(
                f"tell needs {len(points)} values, one for each point, but got {len(listed)}."
            )
        calls = [
            Evaluation(point, *read_value(value))
            for point, value in zip(points.values(), listed, strict=True)
        ]
        for place, call in zip(points, calls, strict=True):
            self.deliver(place, call)
        self.commit(size)

    def interrupt(self, status: Status) -> None:
        """End the run for a reason of the caller's, unless it has ended by itself."""
        if not self.done:
            self._interruption, self._ended = status, time.perf_counter()

    def result(self) -> Result:
        """The result so far, in fresh NumPy arrays."""
        stepper, calls = self._ledger.snapshot()
        result = summarise(
            stepper.run,
            jax.tree.map(np.array, stepper.problem),
            self.layout,
            self._ledger.turned_noisy,
        )
        points = np.array([call.point for call in calls]).reshape(-1, self.layout.size)
        total = (self._ended or time.perf_counter()) - self._began
        return replace(
            result,
            fun=float(result.fun),
            nfev=int(result.nfev),
            nit=int(result.nit),
            status=self._interruption or Status(int(result.status)),
            radius=float(result.radius),
            fun_error=float(result.fun_error),
            noise=float(result.noise),
            history=History(
                self.layout.unflatten(points), np.array([call.value for call in calls], float)
            ),
            timings=Timings(total, self.objective_seconds, total - self.objective_seconds),
        )

    def attach_result(self, error: BaseException) -> None:
        with contextlib.suppress(AttributeError):  # an exception may be frozen
            error.dfno_result = self.result()  # type: ignore[attr-defined]

    def save(self, path: FilePath) -> None:
        ledger = self._ledger
        checkpoint.write(
            path,
            Checkpoint(
                self._definition, ledger.known, ledger.history, ledger.adopted, ledger.arrived
            ),
        )

    def resume(self, saved: Checkpoint, path: FilePath) -> None:
        resume.require_same_problem(saved, self._definition, self._ledger.known, path)
        self._ledger = resume.resume(self._fresh, saved, self._ledger.may_turn_noisy)
