"""Filling a round: more points worth evaluating beside the leading one."""

import jax
import jax.numpy as jnp
from jax import Array

from dfno_jax._core import rescue
from dfno_jax._core.decision import Choice, is_new
from dfno_jax._core.frame import Frame, admit
from dfno_jax._core.model import Fit
from dfno_jax._core.numerics import eigh, norm, number, unit_sized
from dfno_jax._core.state import Method, Problem, Purpose, Run
from dfno_jax._core.trust_step import Step

FARTHER = 2.0  # times the step, in case the region was too small
NEARER = 0.5  # and in case it was too large, when the round has room
SATELLITE = 0.15  # of the step's length: how far round the step its gradient is measured


def companions(
    choice: Choice, run: Run, fit: Fit, step: Step, frame: Frame, problem: Problem, method: Method
) -> Array:
    """Points that make the next model good wherever the leading point takes the run.

    Beside a step go multiples of it, and satellites along the least known directions. Beside a
    probe go more probes.
    """
    count, n = method.batch_size - 1, frame.centre.size
    lead = frame.locate(choice.point)
    stepping = choice.purpose == Purpose.STEP
    around_lead = (choice.purpose != Purpose.PROBE) & (choice.purpose != Purpose.SCOUT)
    multiples = [FARTHER, NEARER][: (count >= 2) + (count >= 7)]
    extends = stepping & (norm(lead) > EXTEND)

    # Directions off the face come last, and fixed variables never.
    covariance = unit_sized(fit.covariance)
    within = step.projector @ covariance @ step.projector + 1e-3 * covariance
    directions = eigh(within)[1].T[::-1]
    free = problem.free.sum(dtype=jnp.int32).clip(min=1)
    places = jnp.arange(count, dtype=jnp.int32)
    ranks = places + jnp.where(extends, -len(multiples), jnp.where(around_lead, 0, 1)).astype(
        jnp.int32
    )
    laps = number(ranks // free, lead)
    resolution = choice.region.resolution / frame.radius
    length = jnp.where(
        choice.purpose == Purpose.SAMPLE,
        choice.region.radius / frame.radius,
        jnp.where(stepping, SATELLITE * norm(lead), jnp.maximum(norm(lead), resolution / 2)),
    )
    offsets = directions[ranks % free] * (length * (1 - 2 * (laps % 2)) * (1 + laps // 2))[:, None]

    # Take the side that the box leaves more of.
    base = jnp.where(around_lead, choice.point, frame.centre)[None]
    ahead, behind = (admit(base + sign * frame.displace(offsets), problem) for sign in (1, -1))
    kept = [norm(frame.locate(side) - frame.locate(base)) for side in (ahead, behind)]
    points = jnp.where((kept[0] >= 0.7 * kept[1])[:, None], ahead, behind)
    for place, multiple in enumerate(multiples):
        along = admit(frame.centre + multiple * (choice.point - frame.centre), problem)
        points = points.at[place].set(jnp.where(extends, along, points[place]))

    # Scouts, and stand-ins for points that the box or rounding has merged, are random.
    reach = jnp.where(
        choice.purpose == Purpose.SCOUT,
        rescue.scouting_radius(run.progress.scouts, problem) * problem.scale,
        length * frame.reach / n**0.5,
    )
    draws = (run.progress.evaluations + places) + 2**30
    spare = jax.vmap(lambda draw: rescue.random_point(base[0], reach, draw, problem))(draws)
    useful = _worthwhile(jnp.vstack([choice.point, points]), run, method)[1:]
    return jnp.where((useful & (choice.purpose != Purpose.SCOUT))[:, None], points, spare)


EXTEND = 0.0


def _worthwhile(points: Array, run: Run, method: Method) -> Array:
    """Which rows are new to the run, and repeat no earlier row."""
    same = jnp.all(points[:, None] == points[None], axis=2)
    return ~jnp.tril(same, -1).any(axis=1) & jax.vmap(lambda point: is_new(point, run, method))(
        points
    )


def fill(
    choice: Choice, run: Run, fit: Fit, step: Step, frame: Frame, problem: Problem, method: Method
) -> tuple[Array, Array]:
    """The round's distinct points, at the top of `batch_size` rows, and how many they are."""
    if method.batch_size == 1:
        return choice.point[None], jnp.int32(1)
    points = jnp.vstack([choice.point, companions(choice, run, fit, step, frame, problem, method)])
    kept = _worthwhile(points, run, method).at[0].set(True)
    return points[jnp.argsort(~kept, stable=True)], kept.sum(dtype=jnp.int32)
