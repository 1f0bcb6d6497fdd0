"""What the check reads of a run."""

from typing import Any, NamedTuple

from jax import Array

from dfno_jax._core.control import ROUNDINGS
from dfno_jax._core.numerics import from_top, namespace, once, tiny
from dfno_jax._core.space import Frame
from dfno_jax._core.state import (
    Archive,
    Call,
    Check,
    Curvature,
    Differences,
    Failures,
    Model,
    Pricing,
    Problem,
    Progress,
    Radii,
    Round,
)

DEVIATIONS = 4.0  # a change in f within this many of the noise is no change
FAINT = 0.6  # irregularity under epsilon to this power of f is the rounding of a long calculation
CANCELLATION = 1e3  # as is this many roundings of the values that f has come down from
FLAT = 0.72  # a variable that changes f by under epsilon to this power of it may be on a plateau
STANDS = 1e-3  # of f: a larger gain is a change of scene, after which no finding holds
LONGEST = 1 / 3  # of the first radius: no test of smoothness goes farther


class Inquiry(NamedTuple):
    check: Check
    differences: Differences | None
    curvature: Curvature | None
    pricing: Pricing | None
    round: Round
    archive: Archive
    failures: Failures
    model: Model
    frame: Frame  # the model's
    radii: Radii
    best: Call
    progress: Progress
    first_sizes: Array
    problem: Problem
    lenient: bool  # whether the values are known to be rough

    def having(self, **changes: Any) -> "Inquiry":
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
    def rises(self) -> Array:
        """Likewise, their values less the base's."""
        tested, base = self.check.tested, self.check.base.value
        return namespace(base).where(tested, from_top(self.round.values, tested) - base, 0)

    @property
    def gain(self) -> Array:
        return self.check.base.value - namespace(self.best).minimum(
            self.round.lowest, self.best.value
        )

    @property
    def least_change(self) -> Array:
        """The least change in f that means anything."""
        rounding = ROUNDINGS * self.problem.value_epsilon * abs(self.check.base.value)
        return rounding + DEVIATIONS * self.model.noise + tiny(rounding)

    @property
    def negligible(self) -> Array:
        """The most that rounding inside the objective could explain."""
        rounding = self.problem.value_epsilon
        return (
            rounding**FAINT * abs(self.check.base.value) + CANCELLATION * rounding * self.model.fall
        )

    def is_flat(self, changes: Array, level: Array) -> Array:
        return abs(changes) <= self.problem.value_epsilon**FLAT * abs(level)

    def foretold(self, points: Array) -> Array:
        """The model's rise at each row."""
        model, steps = self.model, self.frame.locate(points)
        slopes = steps @ model.gradient
        bends = (steps @ model.hessian * steps).sum(axis=1)
        return slopes + (bends - slopes / model.knee * slopes) / 2

    def visible(self, lengths: Array) -> Array:
        """Moves of each variable that outlast its rounding."""
        least = 16 * self.problem.grain(self.check.base.point)
        return once(namespace(lengths).maximum(lengths, least))


def check_rows(n: int) -> int:
    """The most points that a round of the check can have."""
    return max(n + 9, 2 * n)
