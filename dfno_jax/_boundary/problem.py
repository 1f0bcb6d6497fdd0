"""Checking the user's input, and posing it as the core's problem."""

import functools
import operator
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.typing import DTypeLike

from dfno_jax._boundary.bounds import NO_BOUND, read_box
from dfno_jax._boundary.caller import warn
from dfno_jax._boundary.constraints import read_constraints, require_room, rows_met
from dfno_jax._boundary.defaults import MAX_POINTS, choose_method, fill_in
from dfno_jax._boundary.layout import Layout, PyTree, is_traced, read_start, working_dtype
from dfno_jax._boundary.options import Options, read_scale, rules_met
from dfno_jax._core.model import automatic_capacity
from dfno_jax._core.numerics import namespace
from dfno_jax._core.space import feasible_start, is_feasible, reduce_by_equalities
from dfno_jax._core.state import Method, Problem, Rows


class Posed(NamedTuple):
    problem: Problem  # of NumPy arrays, unless something is traced
    method: Method
    layout: Layout
    valid: Any  # false if a traced input is bad; a concrete one has raised


def pose(
    x0: PyTree, lower: PyTree, upper: PyTree, options: Options, dtype: DTypeLike | None = None
) -> Posed:
    """Check the input and fill in the defaults. The dtype is that of `x0` unless one is given."""
    layout, tree = read_start(x0)
    dtype = dtype or working_dtype(tree)
    with np.errstate(all="ignore"):
        start = layout.flatten(tree, "x0").astype(dtype)
        low, high = read_box(lower, upper, layout, dtype)
        scale = read_scale(options, layout).astype(dtype)
        checks = [
            *rules_met(options).values(),
            _each(abs(start) < np.inf, layout, "x0 must be finite, and is not at {}."),
            _each(
                (low == low) & (high == high),
                layout,
                "lower or upper is NaN at {}. Use None for no bound.",
            ),
            _each(
                low < NO_BOUND,
                layout,
                "lower is +infinity (1e20 or more) at {}, which leaves no room.",
            ),
            _each(
                high > -NO_BOUND,
                layout,
                "upper is -infinity (-1e20 or less) at {}, which leaves no room.",
            ),
            _each(low <= high, layout, "lower is above upper at {}. Were they swapped?"),
            _each(
                (scale > 0) & (scale < np.inf),
                layout,
                "scale must be positive and finite, and is not at {}.",
            ),
        ]
        method = choose_method(layout.size, options)
        problem = fill_in(start, low, high, scale, options, method)
        if (rows := read_constraints(options.constraints, layout, dtype)) is not None:
            checks += rows_met(rows)
            problem, conflict = _constrain(
                problem._replace(rows=rows), start, scale, options, method
            )
            checks.append(require_room(conflict, layout))
    checks += _check_together(problem, options, method)
    outside = (start < low) | (start > high)
    if rows is not None:
        if (
            not is_traced(moved := (problem.start != start).any())
            and moved
            and not is_feasible(start, problem)
        ):
            warn("x0 is not feasible; the run starts from the nearest point that is.")
    elif not is_traced(outside) and outside.any():
        name = layout.labels()[outside.argmax()]
        warn(f"x0 lies outside the bounds at {name}; the run starts from the nearest point inside.")
    return Posed(problem, method, layout, functools.reduce(operator.and_, checks))


def _constrain(
    problem: Problem, x0: Any, scale: Any, options: Options, method: Method
) -> tuple[Problem, Any]:
    """The problem from a feasible start, reduced by its equalities; and any rows in conflict."""
    given = cast(Rows, problem.rows)
    traced = namespace(problem, x0) is not np
    fixed, x0 = jax.lax.stop_gradient((problem, x0)) if traced else (problem, x0)
    start, conflict = feasible_start(x0, scale, fixed)
    posed = fill_in(start, problem.lower, problem.upper, scale, options, method)
    fixed = fixed._replace(
        start=start, scale=jax.lax.stop_gradient(posed.scale) if traced else posed.scale
    )
    rows = reduce_by_equalities(fixed)._replace(
        matrix=given.matrix, lower=given.lower, upper=given.upper
    )
    posed = posed._replace(rows=rows)
    capacity = options.num_points or automatic_capacity(posed.free_count, method)
    return posed._replace(capacity=namespace(posed).asarray(capacity, np.int32)), conflict


def _each(holds: Any, layout: Layout, complaint: str) -> Any:
    if not is_traced(holds) and not holds.all():
        raise ValueError(complaint.format(layout.labels()[holds.argmin()]))
    return holds.all()


def _check_together(problem: Problem, options: Options, method: Method) -> list[Any]:
    ordered = problem.radius_final <= problem.radius_init
    if not is_traced(ordered) and not ordered:
        raise ValueError(
            f"radius_final ({problem.radius_final:g}) is above radius_init "
            f"({problem.radius_init:g}). Lower the one or raise the other."
        )
    if options.num_points is None:
        return [ordered]
    free = problem.free_count
    most = MAX_POINTS if method.adaptive or method.noisy else (free + 1) * (free + 2) // 2
    fitting = (free < method.slots) & (method.slots <= most)
    if not is_traced(fitting) and not fitting:
        raise ValueError(
            f"num_points must be from {free + 1} to {most} with {free} free variables and "
            f"model={options.model!r}, not {method.slots}."
        )
    return [ordered, fitting]
