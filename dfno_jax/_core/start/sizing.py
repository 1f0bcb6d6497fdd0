"""Finding each variable's size from the start, the box and the objective's response.

A size is guessed, and the first step along the variable tests the guess. Where f responds far too
much or too little, another length is tried. While f changes in proportion to the step, the step
is still short; so that is what says which of the two lengths to keep.
"""

import numpy as np
from jax import Array

from dfno_jax._core.numerics import divisor, from_top, magnitude, namespace, select, to_top
from dfno_jax._core.space import along_variables
from dfno_jax._core.start.first_points import REPEATS, first_steps
from dfno_jax._core.state import Best, Method, Problem, Purpose, Region, Run, Sizing, open_round

ROUNDS = 6  # of trials, with the first
WIDE_BOX = 100.0  # a box this many times a guess says nothing about the size
STEEP = 30.0  # a rise of this many times f calls for a shorter step,
SHORTER = 30.0  # by this factor
WEAK = 1e-3  # of the largest response: a smaller one calls for a longer step,
FAINT = 1e-4  # as does any under this share of f, when none is larger
CLEAR = 5.0  # standard deviations: under noise, a smaller response calls for a longer step
PROPORTIONAL = 3.0  # responses that are in proportion within this factor are so
OVERSHOOT = 30.0  # times the response aimed at
LONGEST_LEAP = 1e4  # of a step from zero, where the start gives no hint of the size


def guess_sizes(start: Array, lower: Array, upper: Array) -> Array:
    """Half the box's width where that is telling, or else the start's own size, or else 1."""
    xp, half = namespace(start, lower, upper), upper / 2 - lower / 2
    own = xp.where(start == 0, 1, abs(start))
    # In a box round zero, a start near zero is no sign of a small variable.
    hint = xp.where((lower < 0) & (upper > 0), own.clip(min=1), own)
    hint = xp.where(start == 0, WIDE_BOX, hint)
    return xp.where((half > 0) & (2 * half <= WIDE_BOX * hint), half, own)


def begin_sizing(base: Best, scale: Array, problem: Problem) -> Sizing:
    """For a first round from this base. Its value is infinite if that round is to find it."""
    xp = namespace(base, problem)
    # Only a start that is small by accident needs a longer step than its own size gives.
    most = xp.where(problem.start == 0, np.inf, xp.maximum(scale, 1))
    return Sizing(
        rounds_left=xp.where(problem.automatic, np.int32(ROUNDS), np.int32(0)),
        base=base,
        noise=problem.noise_level,
        trial=xp.where(problem.free, scale, 0),
        response=xp.zeros_like(scale),
        least=100 * problem.point_epsilon * abs(base.point) / problem.radius_init,
        most=xp.minimum(most, (problem.upper / 2 - problem.lower / 2) / problem.radius_init),
    )


def is_sizing(run: Run) -> Array:
    return run.sizing.rounds_left > 0


def resize(run: Run, problem: Problem, method: Method) -> Run:
    """Judge a round of trials, and open another if any size is still in doubt."""
    xp, scale = namespace(run), run.region.scale
    first = run.sizing.rounds_left == ROUNDS
    sizing = select(first, _after_first_round(run, problem, method), run.sizing)
    sizing, sizes = _judge_trials(sizing, run, problem, method)
    trial = _next_trials(sizing, sizes, problem, method)
    again = (trial > 0).any() & (sizing.rounds_left > 1) & xp.isfinite(sizing.base.value)
    sizing = sizing._replace(
        trial=trial, rounds_left=xp.where(again, sizing.rounds_left - 1, np.int32(0))
    )
    run = select((sizes != scale).any(), _in_new_units(run, sizes, problem), run)
    run = run._replace(sizing=sizing)

    base = sizing.base.point
    moves = first_steps(base, xp.where(trial > 0, trial, sizes), problem)
    points = along_variables(base, moves, abs(moves), problem)
    return select(again, open_round(run, *to_top(points, trial > 0), Purpose.START), run)


def _after_first_round(run: Run, problem: Problem, method: Method) -> Sizing:
    """Take the base's value, and the noise, from the round."""
    xp, sizing, values = namespace(run), run.sizing, run.round.values
    value = xp.where(xp.isfinite(sizing.base.value), sizing.base.value, values[0])
    noise = sizing.noise
    if method.noisy:
        draws = values[problem.free_count + 1 + xp.arange(REPEATS, dtype=np.int32)]
        draws = xp.append(xp.where(xp.isfinite(draws), draws, value), value)
        value, unit = draws.mean(), divisor(magnitude(draws))
        noise = xp.where(noise > 0, noise, unit * (draws / unit).std(ddof=1))
    return sizing._replace(base=sizing.base._replace(value=value), noise=noise)


def _judge_trials(
    sizing: Sizing, run: Run, problem: Problem, method: Method
) -> tuple[Sizing, Array]:
    """Keep each trial's size, or let it limit the next. Returns the sizes that stand."""
    xp, scale, trial, before = namespace(run), run.region.scale, sizing.trial, sizing.response
    first, tried = sizing.rounds_left == ROUNDS, trial > 0
    values = xp.where(first, xp.roll(run.round.values, -1), run.round.values)
    response = from_top(values, tried) - sizing.base.value
    floor, aim = _floor(sizing, problem), _aim(sizing, problem, method)

    stretch = divisor(trial) / scale
    excess = response / (before * stretch)  # 1 if the response is in proportion
    departure = xp.where(excess > 0, xp.maximum(excess, 1 / excess), PROPORTIONAL + abs(excess))
    comparable = (abs(before) > floor) & xp.isfinite(before)
    proportional = comparable & (departure < PROPORTIONAL)
    # With nothing to compare, a longer step stands unless it overshoots or shows nothing at all.
    telling = (abs(response) < OVERSHOOT * aim) & (method.noisy | (abs(response) > floor))
    longer, shorter = tried & (stretch > 1), tried & (stretch < 1)
    kept = (tried & first) | (shorter & ~proportional)
    kept |= longer & xp.where(comparable, proportional, telling)

    # A parabola, or a curve that levels off, bends at 1 / departure of the step. Wilder
    # responses say only that it bends somewhere between the two steps.
    bend = xp.where(comparable & (departure < 10 * stretch), 1 / departure, stretch**-0.5)
    most = xp.where(comparable | (abs(response) > floor), trial * bend, scale)
    return sizing._replace(
        response=xp.where(kept, response, before),
        least=xp.where(shorter & ~kept, scale, sizing.least),
        most=xp.where(
            shorter, scale / PROPORTIONAL**2, xp.where(longer & ~kept, most, sizing.most)
        ),
    ), xp.where(kept, trial, scale)


def _next_trials(sizing: Sizing, sizes: Array, problem: Problem, method: Method) -> Array:
    """The size to try for each variable; 0 where it is settled."""
    xp, response, floor = namespace(sizes), abs(sizing.response), _floor(sizing, problem)
    steep = _is_steep(sizing)
    largest = xp.where(steep, 0, response).max()
    weak = (response <= WEAK * largest) | (response <= floor)
    weak |= (largest < FAINT * abs(sizing.base.value)) & ~steep.any()
    leap = _aim(sizing, problem, method) / xp.where(response > floor, response, floor / CLEAR)
    leap = xp.where(leap > 0, leap, np.inf)
    longer = xp.minimum(
        sizes * xp.where(problem.start == 0, leap.clip(max=LONGEST_LEAP), leap), sizing.most
    )
    shorter = sizes / SHORTER
    trial = xp.where(weak & (longer > PROPORTIONAL * sizes), longer, 0)
    return xp.where(problem.free, xp.where(steep & (shorter > sizing.least), shorter, trial), 0)


def _is_steep(sizing: Sizing) -> Array:
    return sizing.response > STEEP * (abs(sizing.base.value) + sizing.noise)


def _floor(sizing: Sizing, problem: Problem) -> Array:
    """The least response that is more than noise or rounding."""
    return CLEAR * sizing.noise + 100 * problem.value_epsilon * abs(sizing.base.value)


def _aim(sizing: Sizing, problem: Problem, method: Method) -> Array:
    """The response that a longer step should give."""
    xp, floor = namespace(sizing), _floor(sizing, problem)
    largest = xp.where(_is_steep(sizing), 0, abs(sizing.response)).max()
    faint = largest < FAINT * abs(sizing.base.value)
    aim = xp.maximum(xp.where(faint, 100 * FAINT * abs(sizing.base.value), largest), floor)
    return xp.where(method.noisy & (sizing.noise > FAINT * aim), floor, aim)


def _in_new_units(run: Run, sizes: Array, problem: Problem) -> Run:
    """A warm start's model and metric were in the old ones, and go."""
    xp, radius = namespace(run), problem.radius_init
    unit = xp.eye(sizes.size, dtype=sizes.dtype)
    region = Region(sizes, unit, unit, radius, radius, run.region.finest)
    model = run.model._replace(gradient=xp.zeros_like(sizes), hessian=xp.zeros_like(unit))
    return run._replace(region=region, model=model)
