"""What the check reads of a run."""

from typing import Any, NamedTuple

from jax import Array

from dfno_jax._core import tolerances
from dfno_jax._core.constraints import unmet
from dfno_jax._core.model import PENALTY_RISE
from dfno_jax._core.numerics import compute_once, from_top, namespace
from dfno_jax._core.space import Frame
from dfno_jax._core.state import (
    Check,
    Curvature,
    Differences,
    Errors,
    Evaluation,
    Failures,
    MeritState,
    Model,
    NonlinearConstraints,
    Problem,
    Progress,
    Radii,
    Round,
    SampleSet,
)

LONGEST_LINE = 1 / 3  # of the first radius: no test of smoothness goes farther
MOST_EXTRA_POINTS = 9  # in a round, besides one for each variable


class Constraints(NamedTuple):
    """The nonlinear ones."""

    state: MeritState
    limits: NonlinearConstraints

    def unmet(self, call: Evaluation) -> Array:
        return unmet(call.function_values, self.state, self.limits)


class CheckContext(NamedTuple):
    check: Check
    errors: Errors
    differences: Differences | None
    curvature: Curvature | None
    merit_state: MeritState | None
    round: Round
    samples: SampleSet
    failures: Failures
    model: Model
    frame: Frame  # the model's
    radii: Radii
    best: Evaluation
    progress: Progress
    problem: Problem
    is_noisy: bool  # whether the run averages its noise
    is_likelihood: bool

    @property
    def is_rough(self) -> Array:
        """Whether the values are known to have errors."""
        return self.errors.has_shown | self.is_noisy

    @property
    def constraints(self) -> Constraints | None:
        if self.merit_state is None or self.problem.nonlinear is None:
            return None
        return Constraints(self.merit_state, self.problem.nonlinear)

    def having(self, **changes: Any) -> "CheckContext":
        """With these changes to the check."""
        return self._replace(check=self.check._replace(**changes))

    @property
    def points(self) -> Array:
        """A row for each of the stage's points. The base stands in for those that were left out."""
        tested, base = self.check.tested, self.check.base.point
        return namespace(base).where(
            tested[:, None], from_top(self.round.points, tested), base[None]
        )

    @property
    def offsets(self) -> Array:
        """Likewise, from the base and in the region's coordinates."""
        return self.frame._replace(centre=self.check.base.point).locate(self.points)

    @property
    def rises(self) -> Array:
        """Likewise, their values less the base's."""
        tested, base = self.check.tested, self.check.base.value
        return namespace(base).where(tested, from_top(self.round.values, tested) - base, 0)

    def penalties(self, rows: int) -> Array:
        """Which of the first rises dwarf f and its least change, and so say only "not here"."""
        xp, rises = namespace(self.check), self.rises[:rows]
        changes = abs(xp.append(rises, self.model.total_decrease))
        least = xp.where(changes > 0, changes, float("inf")).min()
        return rises / PENALTY_RISE > abs(self.check.base.value) + least

    @property
    def changes(self) -> Array:
        """For each point, those of f and the constraints. NaN for a call failed or not made."""
        tested, base = self.check.tested, self.check.base.function_values
        changes = from_top(self.round.function_values, tested) - base[None]
        return namespace(base).where(tested[:, None], changes, float("nan"))

    @property
    def reduction(self) -> Array:
        lowest = namespace(self.best).minimum(self.round.lowest, self.best.value)
        return self.check.base.value - lowest

    @property
    def least_change(self) -> Array:
        """The least change in f that means anything."""
        return tolerances.visible_change(self.check.base.value, self.model.noise, self.problem)

    @property
    def sure_change(self) -> Array:
        """The least that rounding inside the objective could not explain either."""
        return tolerances.sure_change(self.check.base.value, self.model, self.frame, self.problem)

    def has_gained(self, margin: Array | float) -> Array:
        """Whether f has fallen by this much since the run last stalled."""
        return self.best.value < self.check.stalled_at - margin

    @property
    def large_gain(self) -> Array:
        return tolerances.large_gain(self.check.base.value)

    def slow_gain(self, value: Array) -> Array:
        return tolerances.slow_gain(self.progress.first_value, value)

    def predicted(self, points: Array) -> Array:
        """The model's rise at each row."""
        model, steps = self.model, self.frame.locate(points)
        slopes = steps @ model.gradient
        curvatures = (steps @ model.hessian * steps).sum(axis=1)
        return slopes + (curvatures - slopes / model.warp_scale * slopes) / 2

    def visible(self, lengths: Array) -> Array:
        """Moves of each variable that outlast its rounding."""
        least = tolerances.visible_move(
            self.check.base.point, self.problem, tolerances.CHECK_ROUNDINGS
        )
        return compute_once(namespace(lengths).maximum(lengths, least))


def check_rows(n: int) -> int:
    """The most points that a round of the check can have."""
    return max(n + MOST_EXTRA_POINTS, 2 * n + 2)
