"""A run's answer, in the user's terms."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from dfno_jax._boundary.covariance import covariance_of
from dfno_jax._boundary.layout import Layout, PyTree, is_traced
from dfno_jax._boundary.messages import describe
from dfno_jax._core import control
from dfno_jax._core.numerics import namespace
from dfno_jax._core.space import largest_violation
from dfno_jax._core.state import Method, Problem, Run
from dfno_jax._core.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class History(NamedTuple):
    """Every call in order. `x` is shaped like `x0`, behind a leading axis."""

    x: PyTree
    fun: np.ndarray


class ResidualHistory(NamedTuple):
    """The same for least squares, with a row of flattened residuals for each call."""

    x: PyTree
    fun: np.ndarray
    residuals: np.ndarray


class Timings(NamedTuple):
    """Wall-clock seconds. The solver's share includes compilation."""

    total: float
    objective: float
    solver: float


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Context:
    """What the message and the plot need to know."""

    reason: Any
    flat: Any
    value_epsilon: Any
    sign: Any
    lower: Any
    upper: Any
    layout: Layout = field(metadata={"static": True})
    turned_noisy: bool = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run, as a pytree.

    Attributes:
        x: The best point evaluated; under noise, the point believed best.
        fun: The value there; under noise, its estimate. NaN if no evaluation succeeded.
        fun_error: The standard error of that estimate; 0 unless the run is noisy.
        maxcv: The largest violation of a bound or a constraint at `x`: 0, or rounding.
        nfev: The number of evaluations.
        nit: The number of steps, each of which fits a model and proposes a round of points.
        status: A `Status`; an integer array from the pure functions.
        radius: The radius of the trust region, in units of `scale`.
        scale: The size of each variable, as given or as found; shaped like `x`.
        noise: The standard deviation of the noise; 0 unless the run is noisy.
        gradient: The model's gradient at `x`, shaped like it. NaN before there is a model.
        hessian: The model's Hessian, (n, n), in the order of the flattened `x`. It can be off a
            hundredfold, and is not fit for error bars: use `least_squares` for those.
        history: Every call. Only from `minimize` and `Optimizer`.
        timings: Where the time went. Only from `minimize` and `Optimizer`.
        residuals: Those at `x`. This and the next three are None unless the run is least squares.
        jacobian: Of the residuals at `x`, (m, n), both flattened.
        covariance: Of `x`, (n, n): s^2 (J'J)^-1, with s^2 = `fun` / (m - free variables).
        std_error: Shaped like `x`. 0 for a fixed variable; NaN on a bound, or where it is not to
            be trusted; infinite for one that the data do not determine.
    """

    x: PyTree
    fun: Any
    nfev: Any
    nit: Any
    status: Any
    radius: Any
    noise: Any
    gradient: PyTree
    hessian: Any
    scale: PyTree
    fun_error: Any
    maxcv: Any
    _context: Context
    history: History | ResidualHistory | None = field(default=None)
    timings: Timings | None = field(default=None)
    residuals: PyTree = field(default=None)
    jacobian: Any = field(default=None)
    covariance: Any = field(default=None)
    std_error: PyTree = field(default=None)

    @property
    def success(self) -> Any:
        """Whether the status is `CONVERGED`, `TARGET_REACHED` or `ACCEPTABLE`."""
        return (self.status >= int(Status.CONVERGED)) & (self.status <= int(Status.ACCEPTABLE))

    @property
    def message(self) -> Any:
        """The status in words, outside `jit`. For a batch of results, an array of them."""
        context, labels = self._context, np.array(self._context.layout.labels(), object)

        def in_words(status: int, reason: int, epsilon: float, flat: np.ndarray) -> str:
            bits = 64 if epsilon < 1e-10 else 32 if epsilon < 1e-5 else 16
            return describe(status, reason, bits, list(labels[flat]), context.turned_noisy)

        each = np.vectorize(in_words, [object], signature="(),(),(),(n)->()")
        return each(self.status, context.reason, context.value_epsilon, context.flat)[()]

    def plot(self) -> "Figure":
        """Draw the progress, each variable's path and any residuals. Needs matplotlib."""
        from dfno_jax._boundary.plot import draw

        if self.history is None or len(self.history.fun) == 0:
            raise ValueError("plot() needs a history of calls, which minimize and Optimizer keep.")
        title = f"{self.status.name}: {self.fun:.6g} after {self.nfev} evaluations"
        context = self._context
        return draw(title, self, context.layout, context.sign, (context.lower, context.upper))

    def _parameters(self) -> str:
        layout = self._context.layout
        labels = layout.labels()
        rows = zip(
            labels, *(layout.flatten(each, "x") for each in (self.x, self.std_error)), strict=True
        )
        width = max(map(len, labels))
        return "\n".join(f"{label:{width}} = {x:.6g} +/- {error:.2g}" for label, x, error in rows)

    def __repr__(self) -> str:
        shown = {
            name: getattr(self, name) for name in ("status", "fun", "x", "nfev", "nit", "radius")
        }
        if (
            not is_traced(self.status)
            and isinstance(self.status, int | np.integer | np.ndarray | jax.Array)
            and np.ndim(self.status) == 0
        ):
            shown["status"] = Status(int(self.status)).name
            shown = {"message": self.message, "success": self.success, **shown}
            if self.noise > 0:
                shown |= {"fun": f"{self.fun:.6g} +/- {self.fun_error:.2g}", "noise": self.noise}
            if self.std_error is not None:
                shown["x"] = self._parameters()
        with np.printoptions(threshold=20, edgeitems=4):
            lines = [f"{name:>8}: {value}" for name, value in shown.items()]
        return "\n".join(line.replace("\n", "\n" + " " * 10) for line in lines)


def summarise(
    run: Run,
    problem: Problem,
    method: Method,
    layout: Layout,
    residual_layout: Layout | None = None,
    turned_noisy: bool = False,
) -> Result:
    """The result of a run, held in NumPy or JAX arrays, with or without leading batch axes."""
    xp, model, metric = namespace(run), run.model, run.region.metric
    stride = model.radius[..., None] * run.region.scale
    sign = xp.where(run.progress.steps > 0, problem.sign, np.nan)[..., None, None]
    with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
        to_unit = metric / stride[..., None, :]
        slope = model.gradient[..., None]
        unwarped = model.hessian - slope / model.knee[..., None, None] * slope.mT
        offset = to_unit @ (run.best.point - model.centre)[..., None]
        gradient = sign * (to_unit.mT @ (slope + unwarped @ offset))
        hessian = sign * (to_unit.mT @ unwarped @ to_unit)
    result = Result(
        x=layout.unflatten(run.best.point),
        fun=xp.where(run.best.value < np.inf, problem.sign * run.best.value, np.nan),
        nfev=run.progress.evaluations - problem.prepaid,
        nit=run.progress.steps + run.progress.searches,
        status=control.status(run, problem),
        radius=run.region.radius,
        scale=layout.unflatten(run.region.scale),
        fun_error=0 * model.noise if run.restarts is None else run.restarts.error,
        maxcv=largest_violation(run.best.point, problem),
        noise=model.noise,
        gradient=layout.unflatten(gradient[..., 0]),
        hessian=hessian,
        _context=Context(
            run.progress.reason,
            run.check.flat,
            problem.value_epsilon,
            problem.sign,
            problem.lower,
            problem.upper,
            layout,
            turned_noisy,
        ),
    )
    if run.calibration is None:
        return result
    with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
        covariance = covariance_of(run, problem, method, result.success)
    residuals = run.calibration.residuals
    return replace(
        result,
        residuals=residuals if residual_layout is None else residual_layout.unflatten(residuals),
        jacobian=run.calibration.jacobian,
        covariance=covariance,
        std_error=layout.unflatten(xp.sqrt(covariance.diagonal(axis1=-2, axis2=-1))),
    )
