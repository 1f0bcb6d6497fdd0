"""Each status in words."""

from dfno_jax._core.status import Limit, Status

_BY_STATUS = {
    Status.RUNNING: "The run has not ended.",
    Status.TARGET_REACHED: "The objective reached objective_limit.",
    Status.ACCEPTABLE: (
        "Progress became very slow at a resolution under slow_radius. The value is probably "
        "near a local optimum's, but x may not be within radius_final of one."
    ),
    Status.MAX_EVALS: "The budget was spent before the run converged. Raise max_evals to go on.",
    Status.TIME_LIMIT: "The time ran out before the run converged. Raise time_limit to go on.",
    Status.NO_PROGRESS: "Progress stalled before the run converged.",
    Status.UNBOUNDED: "The objective seems unbounded: x ran off through an open side of the box.",
    Status.USER_STOP: "The caller stopped the run before it converged.",
    Status.FAILED_START: "No evaluation gave a finite value. Check the objective at x0.",
    Status.RESCUE_FAILED: (
        "The objective fails right beside the best point, which may lie on the edge of a "
        "failing region, and the radius cannot shrink further."
    ),
    Status.STEP_FAILED: "The model broke down again and again. Check the size of f, and scale.",
    Status.INVALID_INPUT: (
        "A traced input was invalid, and nothing was evaluated. Pass the same numbers outside "
        "jit and vmap to get an error that names it."
    ),
}
_CONVERGED = {
    Limit.RADIUS_FINAL: "Converged: the trust region is within radius_final.",
    Limit.VALUE_PRECISION: "Converged as far as the {} precision of the values resolves.",
    Limit.POINT_PRECISION: "Converged as far as the {} precision of x resolves.",
    Limit.DECLARED_NOISE: "Converged as far as the noise allows: the restarts are used up.",
    Limit.NO_FREEDOM: "Every variable is fixed by its bounds.",
}
_NOISE_HINT = " The values look noisy, as they vary however close the points are: try noisy=True."


def describe(status: int, limit: int, bits: int) -> str:
    """`bits` is the width of the coarsest floats in the run."""
    if status == Status.CONVERGED:
        return _CONVERGED[Limit(limit)].format(f"float{bits}")
    hinted = limit == Limit.UNDECLARED_NOISE and status != Status.TARGET_REACHED
    return _BY_STATUS[Status(status)] + _NOISE_HINT * bool(hinted)
