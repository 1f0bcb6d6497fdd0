"""Objectives that work in float32, though the host drivers work in float64."""

from enum import IntEnum
from typing import Any

import jax
import numpy as np

from dfno_jax._boundary.bounds import round_inward
from dfno_jax._boundary.values import read_values, rounding
from dfno_jax._core.state import Problem
from dfno_jax._drivers.host.stepper import Stepper

_SINGLE = np.float64(np.finfo(np.float32).eps)


class Precision(IntEnum):
    """What an evaluation shows of its objective. Checkpoints store these numbers."""

    DOUBLE = 0
    SINGLE_VALUE = 1  # the value came as float32
    SINGLE = 2  # and from JAX, which has rounded the point too


def read_value(returned: Any) -> tuple[float, Precision]:
    if type(returned) in (float, np.float64):
        return returned, Precision.DOUBLE
    value = read_values(np.asarray(returned) if isinstance(returned, jax.Array) else returned)
    if rounding(value) < _SINGLE:
        return float(value), Precision.DOUBLE
    return float(value), Precision.SINGLE if isinstance(
        returned, jax.Array
    ) else Precision.SINGLE_VALUE


def coarsen(stepper: Stepper, precision: Precision) -> Stepper:
    """Tell the core what the objective resolves, and move the bounds to float32 numbers within."""
    if precision == Precision.DOUBLE:
        return stepper
    problem = stepper.problem
    point_epsilon = _SINGLE if precision == Precision.SINGLE else problem.point_epsilon
    if is_single(problem) and point_epsilon == problem.point_epsilon:
        return stepper
    lower, upper = round_inward(problem.lower, problem.upper, np.float32)
    roomy = lower < upper
    return stepper.with_problem(
        lower=np.where(roomy, lower, problem.lower),
        upper=np.where(roomy, upper, problem.upper),
        value_epsilon=_SINGLE,
        point_epsilon=point_epsilon,
    )


def is_single(problem: Problem) -> bool:
    return bool(problem.value_epsilon == _SINGLE)


def as_evaluated(points: np.ndarray, problem: Problem) -> np.ndarray:
    """Points that were planned before the precision was known may need to move inside."""
    return points.clip(problem.lower, problem.upper) if is_single(problem) else points
