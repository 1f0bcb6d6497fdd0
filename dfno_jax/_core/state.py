"""What a run remembers. Every array keeps its shape from the first step to the last.

Shapes are written with n variables, m slots for points, q places in the queue, r outputs and k
nonlinear constraints. An objective that gives one value has r = 0. Points are in the user's units, or their logarithms. The
core always minimises. Each record is written by one package, which its docstring names.
"""

from enum import IntEnum
from typing import Any, NamedTuple

from jax import Array

from dfno_jax._core.numerics import code, namespace


class Habits(NamedTuple):
    """The static numbers in which kinds of run differ. These are those of exact values."""

    adaptive: bool = True
    warps: bool = True  # whether the model may be of an increasing function of f
    points_per_variable: int = 6  # with fewer the runs get longer, and with more no shorter
    affordable_points: int = 200  # a fit costs their cube, so beyond this fewer are kept
    roughness: float = 3e-6  # each value is a little off by itself, the more so the farther out
    turning: float = 0.7  # over n: how far an evaluation turns the axes toward the Hessian's
    shrink: float = 0.55  # the most that one step takes off the radius, unless it was shorter
    shrink_batch: float = 0.35  # a whole round of them says more
    repeats: int = 0  # of the first point; 0 if a second call there could tell nothing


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
    menders: Array  # (n, n + c): how those variables move to change the level of each equality


class Limits(NamedTuple):
    """The nonlinear constraints lower <= level <= upper."""

    lower: Array  # (k,)
    upper: Array  # (k,)
    tolerance: Array  # (k,): what an equality may miss by; NaN for a share of its size
    data: Any = ()  # whatever their functions read, where those are traced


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
    thorough: Array  # whether no accuracy was asked for, so that f says when it is enough
    slow_radius: Array
    objective_limit: Array
    noise_level: Array  # 0 when it is to be estimated
    loss_scale: Array
    observations: Array  # the outputs that count: the others are padding, or masked
    value_epsilon: Array  # relative rounding of the values, and of the points as the
    point_epsilon: Array  # objective sees them: either may be coarser than the state's dtype
    sign: Array  # -1 when the user maximises
    absolute_sigma: Array  # whether the residuals are in units of their errors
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
    logarithmic: Array  # (n,): which variables are logarithms
    rows: Rows | None = None
    limits: Limits | None = None
    data: Any = ()  # whatever a cost reads besides the outputs
    logs: Any = None  # the way back from the logarithms; only the boundary reads it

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

    def grain(self, point: Array) -> Array:
        """The least change in each variable that the objective can see at this point."""
        return self.point_epsilon * (abs(point) + self.logarithmic.astype(point.dtype))


class Call(NamedTuple):
    """One evaluation; or several, behind a leading axis."""

    point: Array  # (n,)
    value: Array  # under nonlinear constraints, the core makes this their merit
    outputs: Array  # (r,)
    levels: Array  # (1 + k,): f and then each nonlinear constraint; empty if there are none


class Archive(NamedTuple):
    """The evaluations that the model is fitted to. Of `model`."""

    points: Array  # (m, n)
    values: Array  # (m,), infinite in an empty slot
    outputs: Array  # (m, r)
    levels: Array  # (m, 1 + k)
    ages: Array  # (m,), in evaluations
    distances: Array  # (m,), in radii, as the last fit measured them
    centre: Array  # the slot of the point that the region is centred on

    @property
    def used(self) -> Array:
        return self.values < float("inf")


class Failures(NamedTuple):
    """The latest points at which the objective gave no usable value. Of `control`."""

    points: Array  # a ring; infinite in an empty row
    total: Array
    streak: Array
    rate: Array  # a moving average of the share of evaluations that fail
    penalty: Array  # values from here up lie beyond a jump; infinite until a check has found one
    finite: Array  # whether the latest was a penalty, and so no failure of the objective


class Shape(NamedTuple):
    """The trust region is centre + radius * scale * (axes @ u), for |u| <= 1. Of `model`."""

    scale: Array  # (n,)
    axes: Array  # (n, n), of determinant 1
    metric: Array  # (n, n), the inverse of `axes`


class Radii(NamedTuple):
    """The size of the trust region. Of `control`."""

    radius: Array
    resolution: Array  # the floor of the radius, Powell's rho
    finest: Array  # the floor of the resolution, as far as x sets it


class Model(NamedTuple):
    """The quadratic value + gradient @ u + u @ hessian @ u / 2, which stands for a warp of f.

    In the region's coordinates u every coefficient is in the units of f, and the Hessian is
    well conditioned, which is what lets float32 work. Of `model`.
    """

    centre: Array  # (n,)
    radius: Array  # the radius that u was measured in
    value: Array
    gradient: Array  # (n,)
    hessian: Array  # (n, n)
    bends: Array  # (n, n): the part of that which the outputs' curvature gives; empty without any
    knee: Array  # of the warp
    ceiling: Array  # values under it are ordinary, however steep the way to them
    noise: Array  # standard deviation of the noise at the centre
    noise_share: Array  # the variance that the fit smooths away, relative to the kernel's

    @property
    def fall(self) -> Array:
        """How far f has come down from its first values."""
        return (self.ceiling - self.value).clip(min=0)


class Purpose(IntEnum):
    """Why a round's leading point was chosen."""

    START = 0
    STEP = 1  # it minimises the model
    SHORT_STEP = 2  # the same, but well inside the resolution
    GEOMETRY = 3  # it improves the model
    SAMPLE = 4  # it averages noise away
    ANCHOR = 5  # it is the average
    SEARCH = 6  # there is no model to go by
    CLAIM = 7  # an empty round: the check is to open the next
    CHECK = 8  # it could refute a claim
    REPEAT = 9  # likewise, at a point that is stored already


class Round(NamedTuple):
    """The points that are to be evaluated before the model is fitted again. Of `transition`."""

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

    @property
    def is_complete(self) -> Array:
        return self.told >= self.size

    def reopened(self, points: Array, size: Array | int, purpose: Array | int) -> "Round":
        """With the first `size` of these points in the queue. This works on NumPy arrays too."""
        xp = namespace(self, points)
        return self._replace(
            points=xp.concatenate([points, self.points[len(points) :]]),
            size=xp.asarray(size, "int32"),
            told=xp.zeros_like(self.told),
            purpose=code([], purpose) + xp.zeros_like(self.purpose),
            lowest=xp.full_like(self.lowest, float("inf")),
        )


class Progress(NamedTuple):
    """Counts and running measures, for the rules that look beyond one step. Of `control`."""

    evaluations: Array
    steps: Array
    probes: Array  # in a row
    searches: Array
    breakdowns: Array  # fits or steps in a row that were of no use
    slow_steps: Array  # in a row
    dwell: Array  # evaluations since the resolution last fell
    overtime: Array  # how often it has fallen since x was as accurate as wanted
    first_value: Array  # the best of the first points
    verdict: Array  # a `Status`: the method's own reason to end, if it has one
    reason: Array  # a `Reason`


class Sizing(NamedTuple):
    """The search for the variables' sizes, by a step along each from one base. Of `start`."""

    rounds_left: Array  # 0 once the sizes are settled
    review_at: Array  # the evaluations at which they are next called in question
    base: Call
    noise: Array  # a rough standard deviation at the base
    size: Array  # (n,): the one that stands
    response: Array  # (n,): the objective's, at that size
    rise: Array  # the largest change in f at the sizes that stand
    trial: Array  # (n,): the size that the present round tries; 0 for none
    least: Array  # (n,): limits on the size, which trials tighten
    most: Array  # (n,)
    leap: Array  # (n,): the most by which the next trial may differ


class Stage(IntEnum):
    """The states of the check. `docs/method.md` draws them."""

    IDLE = 0  # there is no claim, or the last one fell
    PASSED = 1  # the check stands, while the run takes its last steps
    SLOPES = 2  # a move along each axis gives the slopes of the outputs
    HALVES = 3  # half of each move takes their curvature out
    LINE = 4  # a line, the run's heading and each variable test f itself
    REPEAT = 5  # the base once more tells noise from a jump
    SINGLES = 6  # moves along single variables may lead away from a kink
    LOOK_BACK = 7  # far points seek the slope of variables that f has stopped depending on
    STRIDES = 8  # long moves along single variables may outrun a run that is crawling
    AXES = 9  # both sides of each axis give the diagonal of a likelihood's Hessian
    PAIRS = 10  # and sums of two give the rest, a row in each round


class Check(NamedTuple):
    """The test of a claim that the run has ended. Of `check`."""

    stage: Array  # a `Stage`
    claim: Array  # a `Status`
    base: Call  # the point claimed
    tested: Array  # (q,): which of the stage's points the round holds
    tries: Array  # rounds spent in this stage
    blocked: Array  # those of them in which one side of the base failed
    length: Array  # of the line's moves, in sizes
    change: Array  # the largest change in f along the last line; 0 before there is one
    shortened: Array  # whether that was irregular, so that this one is shorter
    height: Array  # of a jump on it; 0 if it had none
    strides: Array  # (n,): the moves along single variables at a kink
    flat: Array  # (n,): variables that f has stopped depending on
    worth: Array  # the gain in f up to which its findings hold
    descends: Array  # whether f has fallen along a direction that was hidden
    refuted: Array  # whether the model's curvature has ever proved wrong
    stalled_at: Array  # the value at the last kink, jump or doubtful claim of slowness
    returned_at: Array  # (2,): the answer's violation and value when the run last went back to it


class Slopes(NamedTuple):
    """How the outputs change along n moves from the best point."""

    moves: Array  # (n, n), as rows; 0 for a variable that is not free
    changes: Array  # (n, r)
    clear: Array  # (n,): which moves keep clear of the bounds and the rows
    error: Array  # the length of a row's error; infinite unless the check has measured it


class Differences(NamedTuple):
    """The slopes of the outputs. Of `check`."""

    kept: Slopes  # the best that were measured here, or else the model's
    trial: Slopes  # those that are being measured
    due: Array  # (n,): which of its moves the present try makes
    whole: Call  # how those and their blend differed from the base, while their halves are made
    rank: Array  # how many directions the kept ones resolve; 0 for the model's


class Curvature(NamedTuple):
    """The Hessian of a likelihood, along n moves from the point claimed. Of `check`."""

    moves: Array  # (n, n), as rows; 0 for a variable that is held
    slopes: Array  # (n,)
    hessian: Array  # (n, n)
    error: Array  # of its entries; infinite until all are measured
    passes: Array  # how often that has been done for this claim


class Pricing(NamedTuple):
    """How the nonlinear constraints are weighed against f, and what is known of them. Of `limits`.

    The merit is f + price * |excess / units|, where the excess is over the limits aimed at.
    """

    levels: Array  # (1 + k,), at the centre
    slopes: Array  # (1 + k, n), per unit of each variable
    hessians: Array  # (1 + k, n, n), in the region's coordinates
    multipliers: Array  # (k,)
    aim: Array  # (2, k): the limits, with inequalities moved in by a hair
    tolerance: Array  # (k,)
    units: Array  # (k,): how much each changes over the region
    price: Array
    answer: Call  # the best feasible call, or else the least violating; its value is f


class Restarts(NamedTuple):
    """What a noisy run remembers across its restarts."""

    total: Array
    fruitless: Array  # in a row
    owed_probes: Array
    idle: Array  # evaluations since the estimate last fell by a significant amount
    milestone: Array  # the estimate at that time
    champion: Call  # the best that earlier restarts ended on
    champion_error: Array
    error: Array  # the standard error of the run's best value


class Average(NamedTuple):
    """The running mean of the model's minimisers, through which forgotten evaluations still count.

    Every few calls it is evaluated, which gives the anchor. The draws at successive anchors
    measure the value and the noise without any model.
    """

    point: Array  # (n,)
    weight: Array  # in evaluations; it fades while the run is on the move
    anchor: Call  # the latest, with its draw
    due: Array  # evaluations until the next
    draws: Array  # how many the next three rest on; it fades likewise
    value: Array
    share: Array  # the variance of that value, over one draw's
    noise: Array


class Noise(NamedTuple):
    """Of `noise`."""

    average: Average
    restarts: Restarts


class Run(NamedTuple):
    """Everything that changes. Only `transition` and `start` see it whole."""

    archive: Archive
    failures: Failures
    shape: Shape
    radii: Radii
    model: Model
    round: Round
    best: Call  # its value is infinite until a call succeeds, and under noise an estimate
    progress: Progress
    sizing: Sizing
    check: Check
    differences: Differences | None  # if the objective gives outputs
    curvature: Curvature | None  # if it is a likelihood
    pricing: Pricing | None  # if there are nonlinear constraints
    noise: Noise | None  # if it is noisy
