"""One call for any Python function: a host loop around the jitted step."""

import numbers
import os
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, cast

import jax
import numpy as np

from dfno_jax._boundary.layout import PyTree
from dfno_jax._boundary.result import Result
from dfno_jax._core.start import first_rows
from dfno_jax._core.status import Status
from dfno_jax._drivers.compiled.objective import read_args
from dfno_jax._drivers.host import checkpoint as checkpoints
from dfno_jax._drivers.host.calls import Evaluation
from dfno_jax._drivers.host.driver import Driver
from dfno_jax._drivers.host.evaluation import Evaluator, read_catch
from dfno_jax._drivers.host.files import FilePath
from dfno_jax._drivers.host.progress import progress_bar


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    bounds: Any = None,
    callback: Callable[[Result], object] | None = None,
    traceable: bool | None = None,
    catch: type[BaseException] | tuple[type[BaseException], ...] = (),
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    known: Any = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    device: Any = None,
    **options: Any,
) -> Result:
    """Minimise `fun(x, *args)` within bounds, without derivatives.

    >>> result = minimize(lambda x: (x[0] - 0.25) ** 2 + (x[1] - 2) ** 2, [0, 0], upper=1)
    >>> print(result.status.name, result.x.round(6))
    CONVERGED [0.25 1.  ]

    Args:
        fun: Returns one number. NaN or infinity marks a failed evaluation.
        x0: The start: a number, an array, a list of numbers, or a pytree of arrays. `fun` gets
            fresh float64 NumPy arrays in this structure.
        args: Further arguments of `fun`.
        lower: A number, or shaped like `x0` or a prefix of it. None means no bound.
        upper: Likewise. Equal bounds fix a variable.
        bounds: In their place, `scipy.optimize.Bounds` or a (low, high) pair for each variable.
        callback: Gets the result so far after each step. `StopIteration` ends the run.
        traceable: Evaluate the first points, and each batch, with one `vmap`. By default this
            is done only for a `jax.jit` function.
        catch: Exception types that count as a failed evaluation. Any other propagates, with
            the result so far as its attribute `dfno_result`.
        executor: Evaluates each batch of `batch_size` points in parallel.
        checkpoint: A file to save to after each evaluation. If it exists, the run resumes.
        known: `(points, values)` that are already paid for, such as an earlier `history`.
        progress: Show a bar. By default, only on a terminal or in a notebook.
        time_limit: Seconds after which no further evaluation starts.
        device: The JAX device for the solver's own steps. Default: a CPU.
        **options: All of `Options`. Those that most runs need are:

            - `max_evals`: the budget. Default: max(500, 100 (n + 1)).
            - `noisy`: True if two calls at one point may differ.
            - `radius_final`: the accuracy wanted in x. Default: 1e-6 of each variable's size.
            - `scale`: the typical size of each variable. By default it is found.
            - `batch_size`: how many points to evaluate at once.
            - `maximize`: seek the largest value.

    Returns:
        A `Result`. Read `success` and `message` before you trust `x`.
    """
    began = time.perf_counter()
    least_squares = isinstance(fun, _Residuals)
    fun = fun.function if isinstance(fun, _Residuals) else fun
    _check_arguments(fun, callback, traceable, executor, checkpoint, time_limit)
    kinds, deadline = read_catch(catch), began + (np.inf if time_limit is None else time_limit)
    driver = Driver(
        x0,
        options,
        lower=lower,
        upper=upper,
        bounds=bounds,
        known=known,
        device=device,
        least_squares=least_squares,
    )
    if checkpoint is not None:
        checkpoint = os.path.realpath(checkpoint)  # the objective may change directory
        if os.path.exists(checkpoint):
            driver.resume(checkpoints.read(checkpoint), checkpoint)
        driver.save(checkpoint)  # an unwritable path fails now, before anything is paid
    if traceable is None:
        traceable = isinstance(fun, jax.stages.Wrapped)
    evaluator = Evaluator(
        fun, read_args(args), driver.layout, driver.reader, kinds, traceable, executor
    )
    try:
        with progress_bar(progress, driver) as refresh:
            _run(driver, evaluator, callback, checkpoint, deadline, refresh)
    except BaseException as error:
        driver.attach_result(error)
        raise
    return driver.result()


@dataclass(frozen=True)
class _Residuals:
    """Marks a function as one that gives residuals, in a number that is not known yet."""

    function: Any


def least_squares(
    residuals: Callable[..., Any], x0: PyTree, args: Any = (), **keywords: Any
) -> Result:
    """Minimise the sum of squares of `residuals(x, *args)`, with a model of each residual.

    >>> times = np.arange(6.0)
    >>> observed = 5 * np.exp(-0.3 * times) + [0.02, -0.03, 0.01, 0.02, -0.01, 0.0]
    >>> result = least_squares(lambda p: p[0] * np.exp(-p[1] * times) - observed, [4, 0.2])
    >>> print(result.x.round(2), result.std_error.round(3))
    [5.01 0.3 ] [0.019 0.002]

    Args:
        residuals: Returns an array or a pytree of arrays, of the same shape each time. Any NaN
            or infinity marks a failed evaluation.
        x0: The start, as for `minimize`.
        args: Further arguments of `residuals`.
        **keywords: Those of `minimize`. `loss` and `loss_scale` make the fit robust, and `known`
            holds residuals in place of values.

    Returns:
        A `Result` that also has `residuals`, `jacobian`, `covariance` and `std_error`.
    """
    return minimize(cast(Any, _Residuals(residuals)), x0, args, **keywords)


def _run(
    driver: Driver,
    evaluator: Evaluator,
    callback: Callable[[Result], object] | None,
    checkpoint: FilePath | None,
    deadline: float,
    refresh: Callable[[], None],
) -> None:
    method = driver.method
    driver.expect(evaluator.precision)
    vectorised = evaluator.traceable and evaluator.executor is None
    first_size = max(first_rows(driver.layout.size, method), method.batch_size)

    def deliver(place: int, call: Evaluation) -> None:
        driver.deliver(place, call)
        if checkpoint is not None:
            began = time.perf_counter()
            driver.save(checkpoint)
            driver.objective_seconds -= time.perf_counter() - began
        refresh()

    def out_of_time() -> bool:
        return time.perf_counter() >= deadline

    while not driver.done:
        steps = driver.news.steps
        size = first_size if vectorised and steps == 0 else method.batch_size
        points, began = driver.outstanding(size), time.perf_counter()
        try:
            evaluator.evaluate(points, deliver, out_of_time)
        finally:
            driver.objective_seconds += time.perf_counter() - began
        driver.commit(size)
        refresh()

        if out_of_time():
            driver.interrupt(Status.TIME_LIMIT)
        if callback is not None and (driver.done or driver.news.steps > steps):
            try:
                callback(driver.result(shared=True))
            except StopIteration:
                driver.interrupt(Status.USER_STOP)


def _check_arguments(
    fun: Any, callback: Any, traceable: Any, executor: Any, checkpoint: Any, time_limit: Any
) -> None:
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {fun!r:.80}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r:.80}.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {executor!r:.80}. "
            "For Dask, pass client.get_executor()."
        )
    if traceable not in (None, True, False):
        raise TypeError(f"traceable must be True, False or None, not {traceable!r:.80}.")
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, not {checkpoint!r:.80}.")
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and time_limit >= 0):  # type: ignore[operator]
        raise ValueError(f"time_limit must be a number of seconds, from 0, not {time_limit!r}.")
