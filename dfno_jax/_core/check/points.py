"""Where the check evaluates."""

from jax import Array

from dfno_jax._core.control import tolerance
from dfno_jax._core.numerics import magnitude, namespace, norm, unit_sized
from dfno_jax._core.space import admit, along_variables, both_ways, scatter, toward_room
from dfno_jax._core.state import Method, Problem, Run

LINE = (1.0, -1.0, 3.0, -3.0)  # in check lengths, along a random direction
ACROSS = 0.1  # the part of that direction that ignores the metric, which roughness can mislead
VALLEY = (1.0, 0.03)  # and along the direction in which the run was heading
LENGTH = 3e-3  # of the first radius,
TOLERANCES = 30.0  # but at least this many times the accuracy wanted,
ROUNDINGS = 100.0  # and this many times what the rounding of f lets a minimum be located to
DIFFERENCE = 1e-4  # of the first radius, for the Jacobian of residuals
RUNG = 10.0  # the factor between the lengths of two tries
LONGEST = 1 / 3  # of the first radius
BACK = (0.75, 0.5, 0.25, 0.08, 0.015, 0.002)  # shares of the way that a flat variable has come
BEYOND = 2  # points on its other side


def check_rows(n: int) -> int:
    """The most points that a round of the check can have."""
    return max(challenge_rows(n), len(BACK) + BEYOND)


def challenge_rows(n: int) -> int:
    return len(LINE) + len(VALLEY) + n


def first_length(run: Run, problem: Problem, method: Method) -> Array:
    xp, first = namespace(run), problem.radius_init
    wanted = TOLERANCES * xp.where(problem.free, tolerance(run.region, problem), 0).max()
    length = first * xp.maximum(LENGTH, ROUNDINGS * xp.sqrt(problem.value_epsilon))
    length = xp.minimum(xp.maximum(length, wanted), LONGEST * first)
    # Noise hides whatever lies inside the region that the run has been sampling.
    sampled = run.region.radius * longest_axis(run, problem)
    return xp.maximum(length, sampled) if method.noisy else length


def longest_axis(run: Run, problem: Problem) -> Array:
    """The farthest that a variable moves in a radius of 1."""
    return namespace(run).where(problem.free, norm(run.region.axes), 0).max()


def difference_length(problem: Problem) -> Array:
    """Short, as a forward difference errs in proportion; but clear of a simulator's own errors."""
    xp = namespace(problem)
    return problem.radius_init * xp.maximum(DIFFERENCE, 30 * xp.sqrt(problem.value_epsilon))


def challenge_points(run: Run, problem: Problem) -> tuple[Array, Array]:
    """The rows of `LINE`, of `VALLEY` and one for each variable; and which are worth a call.

    The line shows whether f is smooth. The valley shows descent that an overrated curvature
    hides. A single variable shows descent off a bound, a wrong size, or a plateau.
    """
    xp, region, base = namespace(run), run.region, run.check.base.point
    length = xp.maximum(run.check.length * region.scale, 16 * problem.point_epsilon * abs(base))

    def move(direction: Array) -> Array:
        return length * unit_sized(xp.where(problem.free, region.axes @ direction, 0))

    draw = scatter(problem.seed, run.progress.evaluations, base)
    draw += xp.sign(draw)
    line = move(draw) + ACROSS * length * xp.where(problem.free, xp.roll(draw, 1), 0) / 2
    line = both_ways(base, max(LINE) * line, max(LINE) * length, problem) / max(LINE)
    heading = xp.where(magnitude(run.round.offset) > 0, run.round.offset, -run.model.gradient)
    valley = both_ways(base, move(unit_sized(heading)), length, problem)
    moves = xp.stack([share * line for share in LINE] + [share * valley for share in VALLEY])

    downhill = xp.where(unit_sized(run.model.gradient) @ region.metric > 0, -length, length)
    singles = along_variables(base, toward_room(base, downhill, problem), length, problem)
    points = xp.concatenate([admit(base[None] + moves, length, problem), singles])
    moved = (moves != 0).any(axis=1)
    return points, xp.concatenate([moved, problem.free])


def look_back_points(run: Run, problem: Problem) -> Array:
    """Points along the way that the flat variables have come, and a few farther out.

    One that began on its plateau looks toward zero, since rates and widths level off as they grow.
    """
    xp, base, scale = namespace(run), run.check.base.point, run.region.scale
    travelled = abs(base - problem.start) > abs(problem.start)
    origin = xp.where(travelled | (abs(base) < abs(problem.start) / 2), problem.start, 0)
    back = [origin + share * (base - origin) for share in BACK]
    outward = xp.where(base < 0, -1, xp.ones_like(base))
    beyond = [base + outward * scale, base + outward * (10 * scale).clip(min=1)]
    return admit(
        xp.where(run.check.flat[None], xp.stack(back + beyond), base[None]), scale, problem
    )
