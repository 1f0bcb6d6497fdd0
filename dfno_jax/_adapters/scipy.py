"""A custom method for `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from dfno_jax._boundary.caller import warn
from dfno_jax._boundary.defaults import LARGEST_COUNT
from dfno_jax._boundary.options import Options
from dfno_jax._boundary.result import Result
from dfno_jax._core.status import Status
from dfno_jax._drivers.host.minimize import minimize

# SciPy's names for our options. Of several for one option, the first that is given counts.
SYNONYMS = {
    "radius_final": ("xatol", "xtol", "final_tr_radius", "tol"),
    "radius_init": ("initial_tr_radius", "rhobeg"),
    "max_evals": ("maxfev", "maxfun"),
    "objective_limit": ("f_target",),
}
FINEST = 1e-100  # stands for a tolerance of 0: precision is then the limit
COARSEST = 0.1  # the least default of radius_init beside a scale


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
    maxiter: float | None = None,
    disp: bool = False,
    **options: Any,
) -> Any:
    """Pass this as `method` to `scipy.optimize.minimize`.

    `tol` sets `radius_final`, `maxfev` sets `max_evals`, `maxiter` limits the steps, and `disp`
    prints the result. The other `options` are the keywords of `dfno_jax.minimize`, or the names
    that SciPy's methods have for them. Any other is ignored, with an `OptimizeWarning`.

    The result's `hess` is the model's, and can be off a hundredfold. With the option `likelihood`
    it is measured, and fit for error bars.

    >>> from scipy import optimize
    >>> result = optimize.minimize(optimize.rosen, [0, 0], method=scipy_method, bounds=[(0, 2)] * 2)
    >>> print(result.success, result.x.round(5))
    True [1. 1.]
    """
    if any(given is not None and given is not False for given in (jac, hess, hessp)):
        warn(RuntimeWarning("dfno_jax does not use derivatives: jac, hess and hessp are ignored."))
    if isinstance(bounds, list | tuple | np.ndarray) and len(bounds) == 1:
        bounds = list(bounds) * np.size(x0)
    notify, out_of_steps = _adapt(callback), False

    def after_step(result: Result) -> None:
        nonlocal out_of_steps
        notify(result)
        out_of_steps = maxiter is not None and result.nit >= maxiter
        if out_of_steps:
            raise StopIteration

    watcher = None if callback is None and maxiter is None else after_step
    keywords = _keywords(options)
    result = minimize(
        fun, x0, args, bounds=bounds, constraints=constraints, callback=watcher, **keywords
    )
    answer = _translate(result)
    if out_of_steps and result.status == Status.USER_STOP:
        answer.message = "maxiter steps were taken before the run converged."
    if disp:
        print(answer)
    return answer


def _keywords(options: dict[str, Any]) -> dict[str, Any]:
    """SciPy's protocol is that a method accepts any option, and ignores what it does not know."""
    from scipy.optimize import OptimizeWarning

    given = {name: value for name, value in options.items() if value is not None}
    if "maxfev" in given and "max_evals" in given:
        raise ValueError("Give maxfev or max_evals, but not both.")
    if isinstance(given.get("scale"), bool | np.bool_):  # COBYQA's switch
        given["scale"] = "auto" if given["scale"] else None
    for ours, theirs in SYNONYMS.items():
        values = [given.pop(name) for name in theirs if name in given]
        if values and ours not in given:
            given[ours] = _within_range(ours, values[0], options)

    known = {field.name for field in fields(Options)} | set(inspect.signature(minimize).parameters)
    if unknown := sorted(given.keys() - (known - {"options"})):
        warn(OptimizeWarning(f"Unknown solver options: {', '.join(unknown)}"))
    return {name: value for name, value in given.items() if name not in unknown}


def _within_range(name: str, value: Any, options: dict[str, Any]) -> Any:
    """SciPy's methods take a budget without end, and any tolerance from 0."""
    if name == "max_evals":
        return min(value, LARGEST_COUNT)
    if name != "radius_final":
        return value
    firsts = [options.get(key) for key in ("radius_init", *SYNONYMS["radius_init"])]
    scaled = not isinstance(options.get("scale"), str | bool | None)
    limits = [first for first in firsts if first is not None] or [COARSEST] * scaled
    return min([value or FINEST, *limits])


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

    shared = ("x", "fun", "nfev", "nit", "status", "success", "message", "maxcv")
    answer = OptimizeResult(
        {name: getattr(result, name) for name in shared}, jac=result.gradient, hess=result.hessian
    )
    extras = ("covariance", "std_error", "constraints", "multipliers", "minima")
    answer.update({name: value for name in extras if (value := getattr(result, name)) is not None})
    return answer
