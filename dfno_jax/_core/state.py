"""What a run remembers. Every array keeps its shape from the first step to the last.

Shapes are written with n variables, m slots for points, q places in the queue and r residuals.
Points are in the user's units. The core always minimises.
"""

from enum import IntEnum
from typing import NamedTuple

from jax import Array

from dfno_jax._core.numerics import code, namespace


class Method(NamedTuple):
    """The few choices that set shapes or the code path, and so are static under `jit`."""

    adaptive: bool
    noisy: bool
    batch_size: int  # how many points the user evaluates at once
    round_size: int  # the most that are planned at once
    slots: int
    residuals: int  # how many the objective gives; 0 if it gives one value
    loss: str


class Rows(NamedTuple):
    """The linear constraints lower <= matrix @ x <= upper.

    Equalities, given or implied, make some variables depend on the others: x = offset + lift @ x.
    """

    matrix: Array  # (c, n)
    lower: Array  # (c,)
    upper: Array  # (c,)
    independent: Array  # (n,)
    lift: Array  # (n, n); the columns of the other variables are zero
    offset: Array  # (n,)


class Problem(NamedTuple):
    """What stays the same during a run. All of it may be traced."""

    start: Array  # (n,)
    lower: Array  # (n,)
    upper: Array  # (n,)
    scale: Array  # (n,): the variables' sizes, or the first guess of them
    automatic: Array  # whether the sizes are to be found
    radius_init: Array
    radius_final: Array  # the accuracy wanted, in sizes
    accuracy: Array  # and in the user's units; infinite if there is no such demand
    slow_radius: Array
    objective_limit: Array
    noise_level: Array  # 0 when it is to be estimated
    loss_scale: Array
    value_epsilon: Array  # relative rounding of the values, and of the points as the
    point_epsilon: Array  # objective sees them: either may be coarser than the state's dtype
    sign: Array  # -1 when the user maximises; only the boundary reads it
    max_evals: Array
    prepaid: Array  # evaluations taken from earlier work, which the budget does not count
    capacity: Array  # slots in use: fixed variables need none
    max_slow_steps: Array
    max_restarts: Array
    max_failed_restarts: Array
    restart_points: Array
    patience: Array  # times n + 2: the evaluations without a significant gain before a restart
    detect_unbounded: Array
    seed: Array
    rows: Rows | None = None

    @property
    def free(self) -> Array:
        """The variables that the method moves: not fixed, nor determined by the others."""
        unfixed = self.lower < self.upper
        return unfixed if self.rows is None else unfixed & self.rows.independent

    @property
    def free_count(self) -> Array:
        """The number of free variables."""
        return self.free.sum(dtype="int32")

    @property
    def dimension(self) -> Array:
        """The same as a float of at least 1, to divide by."""
        return self.free_count.astype(self.start.dtype).clip(min=1)


class Call(NamedTuple):
    """One evaluation."""

    point: Array  # (n,)
    value: Array
    residuals: Array | None  # (r,)


class Archive(NamedTuple):
    """The evaluations that the model is fitted to."""

    points: Array  # (m, n)
    values: Array  # (m,), infinite in an empty slot
    ages: Array  # (m,), in evaluations
    distances: Array  # (m,), in radii, as the last fit measured them
    centre: Array  # the slot of the point that the region is centred on
    residuals: Array | None = None  # (m, r)

    @property
    def used(self) -> Array:
        return self.values < float("inf")


class Failures(NamedTuple):
    """The latest points at which the objective gave no usable value."""

    points: Array  # a ring; infinite in an empty row
    total: Array
    streak: Array
    rate: Array  # a moving average of the share of evaluations that fail
    penalty: Array  # values from here up lie beyond a jump; infinite until a check has found one
    finite: Array  # whether the latest was a penalty, and so no failure of the objective


class Region(NamedTuple):
    """The trust region: centre + radius * scale * (axes @ u), for u in the unit ball."""

    scale: Array  # (n,)
    axes: Array  # (n, n), of determinant 1
    metric: Array  # (n, n), the inverse of `axes`
    radius: Array
    resolution: Array  # the floor of the radius, Powell's rho
    finest: Array  # the floor of the resolution, as far as x sets it


class Model(NamedTuple):
    """The quadratic value + gradient @ u + u @ hessian @ u / 2, which stands for a warp of f.

    In the region's coordinates u every coefficient is in the units of f, and the Hessian is
    well conditioned, which is what lets float32 work.
    """

    centre: Array  # (n,)
    radius: Array  # the radius that u was measured in
    value: Array
    gradient: Array  # (n,)
    hessian: Array  # (n, n)
    knee: Array  # of the warp
    ceiling: Array  # values under it are ordinary, however steep the way to them
    noise: Array  # standard deviation of the noise at the centre
    noise_share: Array  # the variance that the fit smooths away, relative to the kernel's


class Purpose(IntEnum):
    """Why a round's leading point was chosen."""

    START = 0
    STEP = 1  # it minimises the model
    SHORT_STEP = 2  # the same, but well inside the resolution
    GEOMETRY = 3  # it improves the model
    SAMPLE = 4  # it averages noise away
    ANCHOR = 5  # it is the average
    SEARCH = 6  # there is no model to go by
    CLAIM = 7  # an empty round: the method would end here, if the check agrees
    RETRY = 8  # an empty round: the check needs another try
    CHECK = 9  # it could refute the claim
    DIFFERENCES = 10  # it measures the Jacobian of the residuals
    LOOK_BACK = 11  # it seeks the slope of variables that f has stopped depending on


def is_sampling(purpose: Array) -> Array:
    return (purpose == Purpose.SAMPLE) | (purpose == Purpose.ANCHOR)


class Round(NamedTuple):
    """The points that are to be evaluated before the model is fitted again."""

    points: Array  # (q, n)
    values: Array  # (q,), infinite for an evaluation that gave no number
    size: Array
    told: Array
    purpose: Array
    length: Array  # of the leading point's step, in the metric
    offset: Array  # (n,): the model's step, in the region's coordinates
    gain: Array  # the decrease that the model predicts there
    lowest: Array  # the least usable value told so far
    walled: Array  # whether the edge of a failing region held the step


class Best(NamedTuple):
    """The answer so far. Under noise its value is an estimate."""

    point: Array  # (n,)
    value: Array  # infinite until an evaluation succeeds


class Progress(NamedTuple):
    """Counts and running measures, for the rules that look beyond one step."""

    evaluations: Array
    steps: Array
    probes: Array  # in a row
    searches: Array
    breakdowns: Array  # fits or steps in a row that were of no use
    slow_steps: Array  # in a row
    dwell: Array  # evaluations since the resolution last fell
    first_value: Array  # the best of the first points
    verdict: Array  # a `Status`: the method's own reason to end, if it has one
    reason: Array  # a `Reason`


class Sizing(NamedTuple):
    """The search for the variables' sizes, by a step along each from one base."""

    rounds_left: Array  # 0 once the sizes are settled
    base: Best
    noise: Array  # a rough standard deviation at the base
    trial: Array  # (n,): the size that the present round tries; 0 for none
    response: Array  # (n,): the change in f at the size that stands
    least: Array  # (n,): limits on the size, which trials tighten
    most: Array  # (n,)


class Check(NamedTuple):
    """The test of a claim that the run has ended."""

    claim: Array  # a `Status`
    base: Best  # the point claimed
    length: Array  # of the test's moves, in sizes
    reach: Array  # how far from the base its findings hold, in sizes
    tested: Array  # which of the rows of `challenge_points` the round holds
    tries: Array  # rounds spent on this claim
    blocked: Array  # those of them in which one side of the base failed
    shortened: Array  # whether the last try was irregular, so that this one is shorter
    change: Array  # the largest change in f along the last try's line
    flat: Array  # (n,): variables that f has stopped depending on
    refuted: Array  # whether the model's curvature has ever proved wrong
    passed: Array  # whether the base has passed in all but that
    stalled_at: Array  # the value at the last kink, jump or doubtful claim of slowness


class Restarts(NamedTuple):
    """What a noisy run remembers across its restarts."""

    total: Array
    fruitless: Array  # in a row
    owed_probes: Array
    idle: Array  # evaluations since the estimate last fell by a significant amount
    milestone: Array  # the estimate at that time
    champion: Best  # the best that earlier restarts ended on
    champion_error: Array
    error: Array  # the standard error of the run's best value


class Average(NamedTuple):
    """The running mean of the model's minimisers, through which forgotten evaluations still count.

    Every few calls it is evaluated, which gives the anchor. The draws at successive anchors
    measure the value and the noise without any model.
    """

    point: Array  # (n,)
    weight: Array  # in evaluations; it fades while the run is on the move
    anchor: Best  # the latest, with its draw
    due: Array  # evaluations until the next
    draws: Array  # how many the next three rest on; it fades likewise
    value: Array
    share: Array  # the variance of that value, over one draw's
    noise: Array


class Calibration(NamedTuple):
    """What a least-squares run knows at its best point."""

    residuals: Array  # (r,)
    jacobian: Array  # (r, n), in the user's units
    error: Array  # of the Jacobian, relative to its columns; infinite unless the check measured it
    face: Array | None  # (n, n): under linear constraints, the directions that were free there

    @property
    def is_sound(self) -> Array:
        """Whether the Jacobian foretold a point as well as that of smooth residuals would."""
        return self.error < 1e-2


class Run(NamedTuple):
    """Everything that changes."""

    archive: Archive
    failures: Failures
    region: Region
    model: Model
    round: Round
    best: Best
    progress: Progress
    sizing: Sizing
    check: Check
    restarts: Restarts | None  # only when noisy
    average: Average | None  # likewise
    calibration: Calibration | None  # only for least squares


def open_round(run: Run, points: Array, size: Array | int, purpose: Array | int) -> Run:
    """Queue the first `size` of these points. This works on NumPy arrays too."""
    xp, last = namespace(run), run.round
    queue = last._replace(
        points=xp.concatenate([points, last.points[len(points) :]]),
        size=xp.asarray(size, "int32"),
        told=xp.zeros_like(last.told),
        purpose=code([], purpose) + xp.zeros_like(last.purpose),
        lowest=xp.full_like(last.lowest, float("inf")),
    )
    return run._replace(round=queue)


def is_near_check(run: Run) -> Array:
    """Whether what the last check found still holds at the best point."""
    return (abs(run.best.point - run.check.base.point) <= run.check.reach * run.region.scale).all()
