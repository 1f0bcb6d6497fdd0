"""The Jacobian of the residuals, from the check's points along each variable."""

import numpy as np
from jax import Array

from dfno_jax._core.numerics import divisor, from_top, magnitude, namespace, norm, select
from dfno_jax._core.space import differences, free_face
from dfno_jax._core.state import Calibration, Problem, Run


def measure_jacobian(run: Run, problem: Problem) -> tuple[Run, Array]:
    """Keep this round's Jacobian if it is the most accurate yet. Returns also whether it is
    sound: it foretells the line's first point, and no variable is without effect."""
    xp, archive, check, kept = namespace(run), run.archive, run.check, run.calibration
    assert kept is not None and archive.residuals is not None
    n, base = len(problem.free), check.base.point
    points = from_top(run.round.points, check.tested)
    points = xp.concatenate([base[None], points[:1], points[-n:]])
    matches = (points[:, None] == archive.points[None]).all(axis=2) & archive.used[None]
    wanted = xp.concatenate([xp.ones(1, bool), check.tested[:1], check.tested[-n:]])
    rows = archive.residuals[matches.argmax(axis=1)]
    changes = xp.where(wanted[1:, None], rows[1:] - rows[:1], 0)
    moves = xp.where(wanted[1:, None], points[1:] - base[None], 0)

    slopes = differences(moves[1:], changes[1:], problem)
    sizes = abs(slopes * moves[0][:, None]).max()
    missed = (changes[0] - moves[0] @ slopes) / divisor(sizes)
    expected = norm(norm(slopes * moves[0][:, None] / divisor(sizes)))
    error = xp.maximum(norm(missed) / divisor(expected), check.length / 2)
    error = xp.where((matches.any(axis=1) | ~wanted).all() & xp.isfinite(error), error, np.inf)

    felt = abs(changes[1:]).max(axis=1) > 100 * problem.value_epsilon * magnitude(rows[0])
    face = None if kept.face is None else free_face(base, check.length * run.region.scale, problem)
    measured = Calibration(kept.residuals, slopes.T, error, face)
    sound = measured.is_sound & (felt | ~problem.free).all()
    return run._replace(calibration=select(error < kept.error, measured, kept)), sound
