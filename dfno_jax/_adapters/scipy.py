"""A custom method for `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from typing import Any

from dfno_jax._boundary.problem import warn
from dfno_jax._boundary.result import Result
from dfno_jax._core.status import Status
from dfno_jax._drivers.host.minimize import minimize


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., object] | None = None,
    tol: float | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **options: Any,
) -> Any:
    """Pass this as `method` to `scipy.optimize.minimize`.

    `tol` sets `radius_final`, `maxfev` sets `max_evals`, `maxiter` limits the steps, and `disp`
    prints the result. The other `options` are the keywords of `dfno_jax.minimize`.

    >>> from scipy import optimize
    >>> result = optimize.minimize(optimize.rosen, [0, 0], method=scipy_method, bounds=[(0, 2)] * 2)
    >>> print(result.success, result.x.round(5))
    True [1. 1.]
    """
    if constraints is not None and not (isinstance(constraints, list | tuple) and not constraints):
        raise ValueError("dfno_jax handles bounds only, and no constraints. Try method='COBYQA'.")
    if any(given not in (None, False) for given in (jac, hess, hessp)):
        warn(RuntimeWarning("dfno_jax does not use derivatives: jac, hess and hessp are ignored."))
    if maxfev is not None and "max_evals" in options:
        raise ValueError("Give maxfev or max_evals, but not both.")
    notify, out_of_steps = _adapt(callback), False

    def after_step(result: Result) -> None:
        nonlocal out_of_steps
        notify(result)
        out_of_steps = maxiter is not None and result.nit >= maxiter
        if out_of_steps:
            raise StopIteration

    watcher = None if callback is None and maxiter is None else after_step
    keywords = {"radius_final": tol, "max_evals": maxfev, **options}
    result = minimize(fun, x0, args, bounds=bounds, callback=watcher, **keywords)
    answer = _translate(result)
    if out_of_steps and result.status == Status.USER_STOP:
        answer.message = "maxiter steps were taken before the run converged."
    if disp:
        print(answer)
    return answer


def _adapt(callback: Callable[..., object] | None) -> Callable[[Result], object]:
    """SciPy tells its two styles of callback apart by the parameter's name."""
    if callback is None:
        return lambda result: None
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # some built-in functions have no signature
        names = set()
    if names == {"intermediate_result"}:
        return lambda result: callback(intermediate_result=_translate(result))
    return lambda result: callback(result.x)


def _translate(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    shared = ("x", "fun", "nfev", "nit", "status", "success", "message")
    return OptimizeResult(
        {name: getattr(result, name) for name in shared}, jac=result.gradient, hess=result.hessian
    )
