"""Going on from evaluations that the method did not choose."""

from typing import Any

from dfno_jax._core.numerics import namespace
from dfno_jax._core.state import Purpose, Run
from dfno_jax._core.status import Status


def reopen(run: Run, point: Any) -> Run:
    """Make this the one point of a new first round. Probes fill in what the model then lacks."""
    xp, none = namespace(run), 0 * run.round.told
    points = xp.broadcast_to(point, run.round.points.shape)
    queue = run.round._replace(
        points=points, size=none + 1, told=none, purpose=none + Purpose.START
    )
    return run._replace(round=queue, progress=run.progress._replace(verdict=none + Status.RUNNING))
