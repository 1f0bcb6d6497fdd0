"""Variables that are searched by their logarithm. The core sees log(x / x0) in their place."""

from typing import Any, NamedTuple

import numpy as np

from dfno_jax._core.numerics import huge, namespace, tiny
from dfno_jax._core.state import Problem


class Logs(NamedTuple):
    """The start and the box in the user's units. With them both come back bit for bit."""

    origin: Any
    lower: Any
    upper: Any


def searched(x: Any, chosen: Any, origin: Any) -> Any:
    xp = namespace(x, chosen, origin)
    chosen, origin = (xp.broadcast_to(each, x.shape) for each in (chosen, origin))
    with np.errstate(all="ignore"):
        return xp.where(chosen, xp.log(xp.where(chosen, x, 1).clip(min=0)) - xp.log(origin), x)


def inward(x: Any, problem: Problem) -> Any:
    """The core's point for the user's, or for each row."""
    return x if problem.logs is None else searched(x, problem.logarithmic, problem.logs.origin)


def outward(point: Any, problem: Problem) -> Any:
    """The user's point for the core's, or for each row."""
    if problem.logs is None:
        return point
    xp = namespace(point, problem)
    chosen, low, high, origin, lower, upper = (
        xp.broadcast_to(each, point.shape)
        for each in (problem.logarithmic, problem.lower, problem.upper, *problem.logs)
    )
    with np.errstate(all="ignore"):
        x = (
            smoothly_outward(point, chosen, origin)
            .clip(tiny(point), huge(point))
            .clip(lower, upper)
        )
    return xp.where(chosen, xp.where(point <= low, lower, xp.where(point >= high, upper, x)), point)


def smoothly_outward(point: Any, chosen: Any, origin: Any) -> Any:
    """The same without regard to the bounds, for derivatives."""
    xp = namespace(point, chosen, origin)
    return xp.where(chosen, origin * xp.exp(xp.where(chosen, point, 0)), point)


def rates(point: Any, problem: Problem) -> Any:
    """How fast the user's variables change with the core's."""
    return namespace(point, problem).where(problem.logarithmic, outward(point, problem), 1)


def users_box(problem: Problem) -> tuple[Any, Any]:
    return (problem.lower, problem.upper) if problem.logs is None else problem.logs[1:]


def with_logs(problem: Problem) -> Problem:
    """With a way back that changes nothing, if it has no logarithms."""
    idle = Logs(namespace(problem.start).ones_like(problem.start), problem.lower, problem.upper)
    return problem._replace(logs=problem.logs or idle)
