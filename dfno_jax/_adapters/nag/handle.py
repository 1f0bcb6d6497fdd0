"""The handle: a problem and its options, built up call by call."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dfno_jax._adapters.nag.errors import Errno, NagValueError
from dfno_jax._adapters.nag.files import apply_file, file_of
from dfno_jax._adapters.nag.options import Settings, find
from dfno_jax._boundary.bounds import NO_BOUND
from dfno_jax._boundary.layout import MAX_VARIABLES


class Objective(NamedTuple):
    kind: str
    formula: Callable[[np.ndarray], float] | None = None  # None when the user evaluates it
    residuals: int | None = None


@dataclass(eq=False, repr=False)
class Handle:
    """What `handle_init` returns. Its contents are private."""

    nvar: int
    lower: np.ndarray
    upper: np.ndarray
    objective: Objective | None = None
    settings: Settings = field(default_factory=lambda: Settings({}))
    solve: Any = None  # the solve that is running on it
    freed: bool = False


def live(handle: Any) -> Handle:
    if not isinstance(handle, Handle) or handle.freed:
        raise NagValueError(Errno.HANDLE, "This is not a handle from handle_init, or it was freed.")
    return handle


def idle(handle: Any) -> Handle:
    if live(handle).solve is not None:
        raise NagValueError(
            Errno.PHASE,
            "A solve is running on this handle. To abandon one by reverse communication, "
            "pass irevcm = -2.",
        )
    return live(handle)


def read_vector(given: Any, name: str, length: int, *, finite: bool = True) -> np.ndarray:
    try:
        vector = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise NagValueError(Errno.ARGUMENT, f"{name} must hold real numbers.") from None
    if vector.shape != (length,):
        raise NagValueError(Errno.LENGTH, f"{name} has shape {vector.shape}, not ({length},).")
    if finite and not np.isfinite(vector).all():
        raise NagValueError(Errno.ARGUMENT, f"{name} must be finite.")
    return vector


def _read_indices(given: Any, name: str, nvar: int) -> np.ndarray:
    """1-based indices, made 0-based."""
    indices = read_vector(
        () if given is None else given, name, 0 if given is None else np.size(given)
    )
    if np.any((indices < 1) | (indices > nvar) | (indices % 1 != 0)):
        raise NagValueError(Errno.ARGUMENT, f"{name} must hold integers from 1 to {nvar}.")
    return indices.astype(int) - 1


def _read_ascending(given: Any, name: str, nvar: int) -> np.ndarray:
    indices = _read_indices(given, name, nvar)
    if np.any(np.diff(indices) <= 0):
        raise NagValueError(Errno.ARGUMENT, f"{name} must be in ascending order, without repeats.")
    return indices


def handle_init(nvar: int) -> Handle:
    """A new problem in `nvar` variables, without bounds or an objective."""
    if not isinstance(nvar, numbers.Integral) or not 1 <= nvar <= MAX_VARIABLES:
        raise NagValueError(
            Errno.INTEGER, f"nvar must be an integer from 1 to {MAX_VARIABLES}, not {nvar!r}."
        )
    return Handle(int(nvar), np.full(nvar, -np.inf), np.full(nvar, np.inf))


def handle_free(handle: Handle) -> None:
    """End the handle's life, and with it any solve by reverse communication."""
    if live(handle).solve is not None and not handle.solve.reverse:
        raise NagValueError(Errno.PHASE, "A handle cannot be freed from inside its own solve.")
    handle.freed, handle.solve = True, None


def handle_set_nlnobj(handle: Handle, idxfd: Any) -> None:
    """Declare a nonlinear objective. The 1-based indices are checked, and not used."""
    _read_ascending(idxfd, "idxfd", idle(handle).nvar)
    handle.objective = Objective("Nonlinear")


def handle_set_nlnls(handle: Handle, nres: int, irowrd: Any = None, icolrd: Any = None) -> None:
    """Declare a sum of the squares of `nres` residuals. The sparsity is not used."""
    idle(handle)
    if not isinstance(nres, numbers.Integral) or nres < 1:
        raise NagValueError(Errno.INTEGER, f"nres must be an integer from 1, not {nres!r}.")
    handle.objective = Objective("Least squares", residuals=int(nres))


def handle_set_linobj(handle: Handle, cvec: Any) -> None:
    """Make c'x the objective."""
    slope = read_vector(cvec, "cvec", idle(handle).nvar)
    handle.objective = Objective("Linear", lambda x: slope @ x)


def handle_set_quadobj(
    handle: Handle,
    idxc: Any = None,
    c: Any = None,
    irowh: Any = None,
    icolh: Any = None,
    h: Any = None,
) -> None:
    """Make c'x + x'Hx / 2 the objective, with H as 1-based triplets of its upper triangle."""
    nvar = idle(handle).nvar
    places = _read_ascending(idxc, "idxc", nvar)
    rows, columns = _read_indices(irowh, "irowh", nvar), _read_indices(icolh, "icolh", nvar)
    if len(rows) != len(columns):
        raise NagValueError(Errno.LENGTH, "irowh and icolh differ in length.")
    if np.any(rows > columns) or len(set(zip(rows, columns, strict=True))) < len(rows):
        raise NagValueError(
            Errno.ARGUMENT, "irowh and icolh must name distinct entries of the upper triangle."
        )
    slope, hessian = np.zeros(nvar), np.zeros((nvar, nvar))
    slope[places] = read_vector(() if c is None else c, "c", len(places))
    hessian[rows, columns] = hessian[columns, rows] = read_vector(
        () if h is None else h, "h", len(rows)
    )
    handle.objective = Objective(
        "Quadratic" if len(rows) else "Linear", lambda x: x @ (slope + hessian @ x / 2)
    )


def handle_set_simplebounds(handle: Handle, bl: Any, bu: Any) -> None:
    """Set the bounds. Equal ones fix a variable."""
    lower = read_vector(bl, "bl", idle(handle).nvar, finite=False)
    upper = read_vector(bu, "bu", handle.nvar, finite=False)
    infinite = min(handle.settings["Infinite Bound Size"], NO_BOUND)
    for fault, cause in (
        (~(lower <= upper), "bl is not at most bu"),
        (lower >= infinite, "bl is at +infinity"),
        (upper <= -infinite, "bu is at -infinity"),
    ):
        if fault.any():
            raise NagValueError(Errno.BOUNDS, f"For variable {fault.argmax() + 1}, {cause}.")
    handle.lower = np.where(lower <= -infinite, -np.inf, lower)
    handle.upper = np.where(upper >= infinite, np.inf, upper)


def handle_opt_set(handle: Handle, optstr: str) -> None:
    """Set one option: `"Name = value"`, `"Name = Default"` or `"Defaults"`."""
    handle.settings = idle(handle).settings.apply(str(optstr))


def handle_opt_get(handle: Handle, optstr: str) -> dict[str, Any]:
    """An option's `value`, and as `annotation` "d" for its default or "U" for the user's."""
    settings, name = live(handle).settings, find(str(optstr)).name
    return {"value": settings[name], "annotation": settings.annotation(name)}


def handle_opt_set_file(handle: Handle, infile: Any, io_manager: Any = None) -> None:
    """Set options from a unit of the manager, a path or an open file. An error changes none."""
    source = file_of(infile, io_manager) if isinstance(infile, numbers.Integral) else infile
    handle.settings = apply_file(idle(handle).settings, source)
