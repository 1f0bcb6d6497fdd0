"""The points that a search may start a run from, and their ranking."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dfno_jax._boundary.logarithms import inward, outward
from dfno_jax._core.limits import excess
from dfno_jax._core.numerics import divisor
from dfno_jax._core.space import admit, is_feasible
from dfno_jax._core.state import Limits, Problem
from dfno_jax._drivers.host.calls import Evaluation
from dfno_jax._drivers.host.search.cube import Cube


class Starts:
    def __init__(self, cube: Cube, problem: Problem) -> None:
        self._cube, self._problem = cube, problem
        self._fresh: Iterator[Any] = cube.samples(int(problem.seed))
        self.unused: list[Evaluation] = []
        self.values: list[float] = []  # of all, in the core's sign

    def draw(self) -> np.ndarray:
        return self.admitted(next(self._fresh))

    def admitted(self, x: Any) -> np.ndarray:
        """The nearest point that meets the bounds and the linear constraints."""
        problem = self._problem
        if self.holds(x) and problem.rows is None:
            return x
        with np.errstate(all="ignore"):
            point = admit(
                inward(x, problem).clip(problem.lower, problem.upper), self._cube.widths(x), problem
            )
        return np.asarray(outward(point, problem))

    def holds(self, x: Any) -> bool:
        return bool(is_feasible(inward(x, self._problem), self._problem))

    def add(self, call: Evaluation) -> None:
        if math.isfinite(self.score(call, None)[1]) and self.holds(call.point):
            self.unused.append(call)
            self.values.append(float(self._problem.sign) * call.value)

    def score(self, call: Evaluation, limits: Limits | None) -> tuple[float, float]:
        """As a run's: the violation, and then the value."""
        value = float(self._problem.sign) * call.value
        lacking = call.levels is None or not np.isfinite(call.levels).all()
        if not math.isfinite(value) or (lacking and self._problem.limits is not None):
            return math.inf, math.inf
        return float(self._violations(call, limits).max(initial=0)), value

    def take(self, limits: Limits | None) -> Evaluation:
        """The most promising one. Few are feasible, so violation and value count alike, by rank."""
        values = np.array([self.score(call, None)[1] for call in self.unused])
        violations = np.array([self._violations(call, limits) for call in self.unused])
        total = (violations / divisor(violations.mean(axis=0))).sum(axis=1)
        ranks = sum(np.searchsorted(np.sort(each), each) for each in (values, total))
        return self.unused.pop(int(np.argmin(ranks)))

    @staticmethod
    def _violations(call: Evaluation, limits: Limits | None) -> np.ndarray:
        levels: Any = call.levels
        return np.zeros(0) if limits is None else np.abs(excess(levels, limits.lower, limits.upper))
