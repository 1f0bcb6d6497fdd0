"""Going on where the objective fails, or where there is no model to go by."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax, nn

from dfno_jax._core.frame import Frame, admit
from dfno_jax._core.model import relief
from dfno_jax._core.numerics import (
    add_diagonal,
    cholesky,
    epsilon,
    magnitude,
    norm,
    normalise,
    number,
    put,
    scatter,
    select,
    solve_lower,
)
from dfno_jax._core.state import Archive, Failures, Problem, Region, Run

PENALTY = 1e7  # a rise this many times the model's relief says "not here", and nothing more
MEMORY = 0.75  # of the failure rate, per evaluation
WARY = 0.3  # the rate above which failures are taken for a region; one alone stays under it
NEWTON_STEPS = 14  # of the logistic regression that finds the region's edge
HORIZON = 30.0  # in radii: farther points say little about a curved edge
APPROACH = 0.5  # of the way to the plane, so that more steps succeed than fail


class Wall(NamedTuple):
    """The objective is thought to fail where normal @ u > distance."""

    normal: Array  # (n,)
    distance: Array  # infinite when there is no wall


def is_failure(value: Array, run: Run) -> Array:
    """Whether a value is no number, or a penalty that would drown every other."""
    model = run.model
    rise = (value - model.value) / PENALTY
    informed = (run.progress.steps > 0) & (magnitude(model.gradient) > 0)
    return ~jnp.isfinite(value) | (informed & (rise > relief(model) + jnp.abs(model.value)))


def note(failures: Failures, point: Array, failed: Array) -> Failures:
    row = jnp.where(failed, failures.total % len(failures.points), -1)
    return Failures(
        points=put(failures.points, row, point),
        total=failures.total + number(failed, failures.total),
        streak=jnp.where(failed, failures.streak + 1, 0),
        rate=MEMORY * failures.rate + (1 - MEMORY) * number(failed, failures.rate),
    )


def has_failed(failures: Failures, point: Array) -> Array:
    return jnp.any(jnp.all(failures.points == point[None], axis=1))


def find_wall(archive: Archive, failures: Failures, frame: Frame) -> Wall:
    """A plane between the failures nearby and the successes, if one separates them."""
    wary = failures.rate > WARY
    none = Wall(jnp.zeros_like(frame.centre), jnp.full_like(failures.rate, jnp.inf))
    return lax.cond(wary, lambda: _separate(archive, failures, frame, wary, none), lambda: none)


def _separate(archive: Archive, failures: Failures, frame: Frame, wary: Array, none: Wall) -> Wall:
    """Logistic regression with a faint penalty comes near the plane of widest margin. A step
    along it halves the doubt about the edge, whether it fails or not. Scattered failures
    cannot be separated, and give no wall.
    """
    steps = frame.locate(jnp.vstack([archive.points, failures.points]))
    failed = jnp.arange(len(steps)) >= len(archive.points)
    nearby = (norm(steps) < HORIZON) & (failed | jnp.pad(archive.used, (0, len(failures.points))))
    rows = normalise(jnp.pad(steps, ((0, 0), (0, 1)), constant_values=1))
    rows = jnp.where(nearby[:, None], jnp.where(failed[:, None], rows, -rows), 0)
    penalty = epsilon(rows) ** 0.6

    def newton(_: int, plane: Array) -> Array:
        doubt = nn.sigmoid(-rows @ plane)
        curvature = (rows.T * (doubt * (1 - doubt))[None]) @ rows
        factor = cholesky(add_diagonal(curvature, jnp.full_like(plane, penalty)))
        slope = doubt @ rows - penalty * plane
        return plane + solve_lower(factor, solve_lower(factor, slope), transposed=True)

    iterations = jnp.where(wary, NEWTON_STEPS, 0)  # under `vmap` this runs even when not wary
    plane = lax.fori_loop(0, iterations, newton, jnp.zeros_like(rows[0]))
    separates = jnp.any(nearby & failed) & jnp.all(~nearby | (rows @ plane > 0))
    wall = Wall(normalise(plane[:-1]), -APPROACH * plane[-1] / norm(plane[:-1]))
    return select(separates, wall, none)


def random_point(centre: Array, reach: Array, draw: Array, problem: Problem) -> Array:
    """A point of the box within `reach` of the centre, in each variable."""
    low = jnp.maximum(-reach, problem.lower - centre)
    high = jnp.minimum(reach, problem.upper - centre)
    share = (scatter(problem.seed, draw, centre) + 1) / 2
    return admit(centre + low + share * (high - low), problem)


def random_reach(length: Array, region: Region, scouting: Array, problem: Problem) -> Array:
    """The reach for a random point about `length` away. A scout ignores the region's shape."""
    reach = length * jnp.where(scouting, 1, norm(region.axes) / jnp.sqrt(problem.dimension))
    return jnp.where(jnp.isfinite(reach), reach, problem.radius_init) * problem.scale


def scouts_per_sweep(problem: Problem) -> Array:
    return problem.free_count + 8


def scouting_radius(scouts: Array, problem: Problem) -> Array:
    """Sweeps out to 1,000 first radii. Every third scout looks as much closer in instead."""
    sweep = scouts_per_sweep(problem)
    decades = 3 * number(scouts % sweep + 1, problem.start) / number(sweep, problem.start)
    return problem.radius_init * 10 ** jnp.where(scouts % 3 == 2, -decades, decades)
