"""Calling the objective at a batch of points: one by one, by `vmap`, or on an executor."""

import concurrent.futures
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from dfno_jax._boundary.layout import Layout
from dfno_jax._drivers.host.ledger import Evaluation
from dfno_jax._drivers.host.precision import Precision, read_value

Deliver = Callable[[int, Evaluation], None]


@dataclass(frozen=True)
class Evaluator:
    """Each evaluation is delivered as soon as it is finished, so that none is lost."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    layout: Layout
    catch: tuple[type[BaseException], ...]
    traceable: bool
    executor: concurrent.futures.Executor | None

    @property
    def precision(self) -> Precision:
        """What is known of the objective before any call."""
        single = self.traceable and jax.dtypes.canonicalize_dtype(float) == np.float32
        return Precision.SINGLE if single else Precision.DOUBLE

    def evaluate(
        self, points: dict[int, np.ndarray], deliver: Deliver, out_of_time: Callable[[], bool]
    ) -> None:
        if self.executor is not None:
            self._in_parallel(self.executor, points, deliver)
        elif not (self.traceable and len(points) > 1 and self._vectorised(points, deliver)):
            for place, point in points.items():
                deliver(
                    place,
                    self._settle(point, self.fun, self.layout.unflatten(point.copy()), *self.args),
                )
                if out_of_time():
                    break

    def _settle(self, point: np.ndarray, call: Callable[..., Any], *arguments: Any) -> Evaluation:
        try:
            returned = call(*arguments)
        except self.catch:
            returned = np.nan
        return self._read(point, returned)

    def _read(self, point: np.ndarray, returned: Any) -> Evaluation:
        value, precision = read_value(returned)
        return Evaluation(point, value, max(precision, self.precision))

    def _vectorised(self, points: dict[int, np.ndarray], deliver: Deliver) -> bool:
        """False after a caught exception, which only single calls can pin on a point."""
        stacked = self.layout.unflatten(np.array(list(points.values())))
        try:
            values = jax.device_get(jax.vmap(lambda x: self.fun(x, *self.args))(stacked))
        except self.catch:
            return False
        for row, (place, point) in enumerate(points.items()):
            deliver(place, self._read(point, jax.tree.map(lambda leaf, row=row: leaf[row], values)))
        return True

    def _in_parallel(
        self, executor: concurrent.futures.Executor, points: dict[int, np.ndarray], deliver: Deliver
    ) -> None:
        running: dict[concurrent.futures.Future[Any], int] = {}
        errors: dict[int, BaseException] = {}

        def collect(future: concurrent.futures.Future[Any]) -> None:
            place = running[future]
            try:
                call = self._settle(points[place], future.result)
            except BaseException as error:
                if error is not future.exception() and not isinstance(error, Exception):
                    raise  # Ctrl-C, here rather than in the worker
                errors[place] = error  # raised once the others are in
            else:
                deliver(place, call)
            del running[future]

        try:
            for place, point in points.items():
                running[
                    executor.submit(self.fun, self.layout.unflatten(point.copy()), *self.args)
                ] = place
            for future in concurrent.futures.as_completed(list(running)):
                collect(future)
        finally:
            for future in list(running):
                if not future.cancel() and future.done():
                    collect(future)
        if errors:
            raise errors[min(errors)]


def read_catch(catch: Any) -> tuple[type[BaseException], ...]:
    kinds = (
        tuple(catch) if isinstance(catch, list | tuple | set) else () if catch is None else (catch,)
    )
    if not all(isinstance(kind, type) and issubclass(kind, BaseException) for kind in kinds):
        raise TypeError(f"catch must be an exception type or a tuple of them, not {catch!r}.")
    return kinds
