"""Standard errors of a least-squares fit, from the Jacobian that the check has measured."""

from typing import Any

import numpy as np
from jax import Array

from dfno_jax._core.model import loss_weights
from dfno_jax._core.numerics import divisor, namespace, norm, number
from dfno_jax._core.space import is_fixed, on_boundary
from dfno_jax._core.state import Method, Problem, Run

TRUSTED = 0.02  # a standard error that may be off by more than this share is withheld
SINGULAR = 3.0  # a singular value under this many errors of the Jacobian cannot be told from 0
SHARP = 0.2  # the power of epsilon: an error under that is no noise, so such a value is 0
INVOLVED = 30.0  # errors: a variable with a larger part in such a direction is not determined


def covariance_of(run: Run, problem: Problem, method: Method, success: Array) -> Array:
    """s^2 (J'J)^-1 over the variables that are off their bounds. Leading batch axes are kept.

    Rows and columns are 0 for a fixed variable, infinite for one that the data do not determine,
    and NaN for one on a bound or where the Jacobian is too rough.
    """
    assert run.calibration is not None
    xp, (residuals, jacobian, error, face) = namespace(run), run.calibration
    n, held = jacobian.shape[-1], on_boundary(run.best.point, problem)
    if xp is np and not success.any():
        return _mark(np.full((*jacobian.shape[:-2], n, n), np.nan), is_fixed(problem), 0)

    # As in SciPy, a robust loss weighs each row by its curvature.
    weights = xp.sqrt(loss_weights(residuals, problem.loss_scale, method.loss)[1].clip(min=0))
    moving = problem.free & ~held
    if face is not None:
        jacobian, moving = jacobian @ face, (face != 0).any(axis=-2)
    columns = xp.where(
        moving[..., None, :] & success[..., None, None], weights[..., None] * jacobian, 0
    )
    columns = xp.where(xp.isfinite(columns), columns, 0)
    largest = divisor(abs(columns).max(axis=-2))
    lengths = largest * divisor(norm((columns / largest[..., None, :]).mT))
    # Unit rows stand in for the variables that are left out, so that those look determined.
    left_out = number(~moving, columns)[..., None] * xp.eye(n, dtype=columns.dtype).reshape(
        (1,) * (columns.ndim - 2) + (n, n)
    )
    stacked = xp.concatenate([columns / lengths[..., None, :], left_out], axis=-2)
    _, singular, directions = xp.linalg.svd(stacked, full_matrices=False)

    error = error[..., None]
    null = (singular < SINGULAR * error)[..., None]
    factor = xp.where(null, 0, directions / divisor(singular)[..., None])
    spread = xp.where(null, 0, factor / xp.sqrt(divisor(singular))[..., None])
    involved = norm(xp.where(null, directions, 0).mT) > (INVOLVED * error).clip(max=0.1)
    rough = error * norm(spread.mT) ** 2 > TRUSTED * norm(factor.mT) ** 2
    noisy = ~(error < problem.value_epsilon[..., None] ** SHARP / 10)

    freedom = method.residuals - problem.free.sum(axis=-1, dtype=columns.dtype)
    factor *= xp.sqrt(run.best.value / freedom.clip(min=1))[..., None, None] / lengths[..., None, :]
    if face is not None:  # back from the face's directions to the variables
        factor = factor @ face.mT
        involved, rough = (
            ((face != 0) & each[..., None, :]).any(axis=-1) for each in (involved, rough)
        )
    undetermined = (involved & ~noisy) | (freedom <= 0)[..., None]
    doubtful = ((involved | rough) & ~undetermined) | held | ~success[..., None] | xp.isinf(error)
    covariance = _mark(factor.mT @ factor, undetermined, np.inf)
    return _mark(_mark(covariance, doubtful, np.nan), is_fixed(problem), 0)


def _mark(covariance: Any, variables: Array, entry: float) -> Array:
    marked = variables[..., None] | variables[..., None, :]
    return namespace(covariance, marked).where(marked, entry, covariance)
