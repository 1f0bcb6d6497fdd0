"""The solver's two forms: with callbacks, and by reverse communication."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dfno_jax._adapters.nag.errors import TERMINATED, Errno, NagValueError, UserCallbackTerminate
from dfno_jax._adapters.nag.files import FileObjManager
from dfno_jax._adapters.nag.handle import Handle, idle, live
from dfno_jax._adapters.nag.solve import Solve, check_model
from dfno_jax._boundary.caller import quoted

STOP, RESCUE, FINISHED, EVALUATE, MONITOR = range(-2, 3)


class Solution(NamedTuple):
    x: np.ndarray
    rinfo: np.ndarray
    stats: np.ndarray


class LeastSquaresSolution(NamedTuple):
    x: np.ndarray
    rx: np.ndarray
    rinfo: np.ndarray
    stats: np.ndarray


class Request(NamedTuple):
    irevcm: int
    neval: int
    rinfo: np.ndarray
    stats: np.ndarray


def handle_solve_dfno(
    handle: Handle,
    x: Any,
    objfun: Callable[..., Any] | None = None,
    monit: Callable[..., Any] | None = None,
    data: Any = None,
    io_manager: FileObjManager | None = None,
) -> Solution:
    """Solve from the start `x`, and return `(x, rinfo, stats)`.

    `objfun(x, inform)` returns `(fx, inform)`: -1 for a point that cannot be evaluated, and
    less to stop. `monit(x, rinfo, stats)` may raise `UserCallbackTerminate`. Both get `data`
    as a last argument if it is given.
    """
    objective = idle(handle).objective
    calls_user = objective is not None and objective.formula is None
    if calls_user and not callable(objfun) and handle.settings["Task"] != "FEASIBLE POINT":
        raise NagValueError(
            Errno.NO_OBJFUN, "The objective is nonlinear, so objfun must be a function."
        )
    return Solution(*_drive(handle, x, objfun, monit, data, io_manager, None).finish())


def handle_solve_dfls(
    handle: Handle,
    objfun: Callable[..., Any],
    x: Any,
    nres: int,
    monit: Callable[..., Any] | None = None,
    data: Any = None,
    io_manager: FileObjManager | None = None,
) -> LeastSquaresSolution:
    """Minimise a sum of squares from the start `x`, and return `(x, rx, rinfo, stats)`.

    `objfun(x, nres, inform)` returns `(rx, inform)`. All else is as in `handle_solve_dfno`.
    """
    if not callable(objfun) and idle(handle).settings["Task"] != "FEASIBLE POINT":
        raise NagValueError(Errno.NO_OBJFUN, "objfun must be a function. It comes before x.")
    solve = _drive(idle(handle), x, objfun, monit, data, io_manager, nres)
    x, rinfo, stats = solve.finish()
    return LeastSquaresSolution(x, solve.best_outcome(), rinfo, stats)


def _drive(
    handle: Handle, x: Any, objfun: Any, monit: Any, data: Any, manager: Any, residuals: int | None
) -> Solve:
    if monit is not None and not callable(monit):
        raise NagValueError(Errno.ARGUMENT, "monit must be a function, or None.")
    extra = () if data is None else (data,)
    solve = Solve(handle, x, manager, reverse=False, residuals=residuals)
    try:
        while not solve.done:
            (point,) = solve.ask(1)
            value, inform = _evaluate(solve, objfun, point, extra)
            if inform < RESCUE:
                solve.stop()
            elif solve.tell([np.nan if inform == RESCUE else value]) and monit is not None:
                monit(*solve.snapshot(), *extra)
    except UserCallbackTerminate:
        solve.stop(TERMINATED)
    except BaseException as error:
        solve.release()
        solve.driver.attach_result(error)
        raise
    return solve


def _evaluate(
    solve: Solve, objfun: Any, point: np.ndarray, extra: tuple[Any, ...]
) -> tuple[Any, int]:
    if solve.objective.formula is not None:
        return solve.objective.formula(point), 0
    count = solve.objective.residuals
    returned = objfun(point, count, 0, *extra) if count else objfun(point, 0, *extra)
    try:
        value, inform = returned
        return value, int(inform)
    except (TypeError, ValueError):
        raise NagValueError(
            Errno.ARGUMENT,
            f"objfun must return ({'rx' if count else 'fx'}, inform), not {quoted(returned)}.",
        ) from None


def handle_solve_dfno_rcomm(
    handle: Handle,
    irevcm: int,
    x: np.ndarray,
    f: np.ndarray,
    io_manager: FileObjManager | None = None,
) -> Request:
    """Advance a solve by reverse communication, and return `(irevcm, neval, rinfo, stats)`.

    `x` is (nvar, maxeval) and `f` is (maxeval,); both are updated in place. At first, put the
    start in `x[:, 0]`; `irevcm` may be anything. On 1, evaluate the first `neval` columns into
    `f`. On 2 (a pause to monitor) and 0 (finished), `x[:, 0]` is the best point. Pass back any
    positive number to go on, -1 if the evaluations failed, or -2 to stop.
    """
    _check_arrays(x, f, "f", 1, live(handle).nvar)
    return _communicate(handle, irevcm, x, f, io_manager)


def handle_solve_dfls_rcomm(
    handle: Handle,
    irevcm: int,
    x: np.ndarray,
    rx: np.ndarray,
    io_manager: FileObjManager | None = None,
) -> Request:
    """`handle_solve_dfno_rcomm` for least squares. `rx` is (nres, maxeval), a column a point."""
    _check_arrays(x, rx, "rx", 2, live(handle).nvar)
    return _communicate(handle, irevcm, x, rx, io_manager)


def _communicate(
    handle: Handle, irevcm: int, x: np.ndarray, f: np.ndarray, manager: Any
) -> Request:
    solve, residuals = handle.solve, len(f) if f.ndim == 2 else None
    if solve is None or irevcm == FINISHED or not solve.reverse:
        solve = Solve(idle(handle), x[:, 0], manager, reverse=True, residuals=residuals)
        pauses = False
    else:
        check_model(solve.objective, residuals)
        pauses = _take_reply(solve, irevcm, f)

    formula = solve.objective.formula
    while formula is not None and not (solve.done or pauses):
        pauses = solve.tell([formula(point) for point in solve.ask(1)])
    if solve.done or pauses:
        x[:, 0], rinfo, stats = solve.snapshot()
        f[..., 0] = solve.best_outcome()
        return (
            Request(MONITOR, 0, rinfo, stats)
            if pauses
            else Request(FINISHED, 0, *solve.finish()[1:])
        )
    _, rinfo, stats = solve.snapshot()
    points = solve.ask(f.shape[-1])
    x[:, : len(points)] = np.transpose(points)
    return Request(EVALUATE, len(points), rinfo, stats)


def _take_reply(solve: Solve, irevcm: int, f: np.ndarray) -> bool:
    """Returns whether to pause for monitoring."""
    waiting = len(solve.asked)
    if irevcm <= STOP or (irevcm == RESCUE and not waiting):
        solve.stop()
    elif waiting:
        return solve.tell([np.nan] * waiting if irevcm == RESCUE else f.T[:waiting])
    return False


def _check_arrays(x: Any, f: Any, f_name: str, rank: int, nvar: int) -> None:
    for name, array in (("x", x), (f_name, f)):
        if not (
            isinstance(array, np.ndarray) and array.dtype == np.float64 and array.flags.writeable
        ):
            raise NagValueError(
                Errno.ARGUMENT,
                f"{name} is updated in place, so it must be a writable float64 array.",
            )
    if f.ndim != rank or f.size == 0 or x.shape != (nvar, f.shape[-1]):
        raise NagValueError(
            Errno.LENGTH,
            f"x and {f_name} have shapes {x.shape} and {f.shape}, not ({nvar}, maxeval) and "
            + ("(maxeval,)." if rank == 1 else "(nres, maxeval)."),
        )
