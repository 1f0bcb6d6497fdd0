"""One local run, which takes its values in the order in which it asked for them."""

import math
from collections.abc import Callable

import numpy as np

from dfno_jax._boundary.defaults import with_noise
from dfno_jax._boundary.logarithms import inward, outward
from dfno_jax._boundary.result import Result
from dfno_jax._core.control import least_penalty
from dfno_jax._core.space import is_feasible
from dfno_jax._core.start import as_noisy, reopen
from dfno_jax._core.state import Problem
from dfno_jax._core.status import Reason, Status
from dfno_jax._drivers.host.calls import Call, Calls, key_of
from dfno_jax._drivers.host.compiling.programs import StepSummary
from dfno_jax._drivers.host.compiling.stepper import Stepper
from dfno_jax._drivers.host.precision import as_evaluated, coarsen

MOST_ADOPTED = 10  # times the points that the model keeps; worse ones would leave no trace


class LocalRun:
    """A `Planner`. A point's identity is its place among all that the core has queued."""

    def __init__(
        self, stepper: Stepper, known: Calls, history: Calls, may_turn_noisy: bool
    ) -> None:
        """Whatever the `history` holds already is a warm start. Its owner adds each call to it."""
        self.stepper, self.known, self.history = stepper, known, history
        self.may_turn_noisy, self.turned_noisy = may_turn_noisy, False
        self._next = 0  # the identity of the point that the core waits for
        self._out: dict[int, Call | None] = {}  # with its call, if that has come before its turn
        self._reusable: dict[bytes, Call] = {}
        self._exact: dict[bytes, np.ndarray] = {}  # given points, by their logarithms
        if known or history:
            with np.errstate(all="ignore"):
                self._warm_up([*known, *history])

    @property
    def summary(self) -> StepSummary:
        return self.stepper.summary

    @property
    def count_out(self) -> int:
        return len(self._out)

    def adjust(self, change: Callable[[Stepper], Stepper]) -> None:
        self.stepper = change(self.stepper)
        self._advance()

    def upcoming(self, count: int) -> dict[int, np.ndarray]:
        points = as_evaluated(self.stepper.upcoming(count), self.stepper.problem)
        return {
            identity: self.outward(point)
            for identity, point in enumerate(points, self._next)
            if identity not in self._out and not self._is_reusable(point)
        }

    def hand_out(self, identity: int) -> None:
        self._out[identity] = None

    def tell(self, identity: int | None, call: Call) -> None:
        if identity is None:
            raise ValueError("Only an asynchronous run takes points that it has not asked for.")
        self._out[identity] = call
        self._advance()

    def give_up(self, identity: int) -> None:
        raise ValueError("Only an asynchronous run can go on without a value.")

    def snapshot(self, waiting: list[Call]) -> tuple["LocalRun", Stepper]:
        stepper = self.stepper
        for call in waiting:
            stepper = record(stepper, self._inward(call))
        return self, stepper

    def annotate(self, result: Result, local: "LocalRun") -> Result:
        return result

    def _advance(self) -> None:
        """Tell the core the calls whose turn has come, and those that cost nothing."""
        while True:
            asked = self.stepper.summary.points[:1]
            if self._out and not len(asked):  # the run has ended, but these are paid for
                self._next = min(self._out)
            if (call := self._out.get(self._next)) is not None:
                self._record(self._inward(call, *asked))
                del self._out[self._next]
            elif self._next not in self._out and len(asked) and self._is_reusable(asked[0]):
                self.stepper = self._reuse(self.stepper, asked[0])
            else:
                return
            self._next += 1
            self._turn_noisy_if_rough()

    def _record(self, call: Call) -> None:
        self.stepper = record(self.stepper, call)
        if call.has_failed:
            self._reusable[key_of(call.point)] = call._replace(outputs=None)

    def _is_reusable(self, point: np.ndarray) -> bool:
        return bool(self._reusable) and (
            key_of(as_evaluated(point, self.stepper.problem)) in self._reusable
        )

    def outward(self, point: np.ndarray) -> np.ndarray:
        """The user's point for the core's."""
        if self.stepper.problem.logs is None:
            return point
        return self._exact.get(key_of(point), outward(point, self.stepper.problem))

    def _inward(self, call: Call, asked: np.ndarray | None = None) -> Call:
        """The call at the core's point. Logarithms lose bits, which the way back must not."""
        if self.stepper.problem.logs is None:
            return call
        if asked is not None and np.array_equal(self.outward(asked), call.point):
            return call._replace(point=asked)
        point = inward(call.point, self.stepper.problem)
        self._exact[key_of(point)] = call.point
        return call._replace(point=point)

    def _turn_noisy_if_rough(self) -> None:
        stepper = self.stepper
        stalled = stepper.summary.status in (Status.NO_PROGRESS, Status.INFEASIBLE)
        if not (self.may_turn_noisy and stalled):
            return
        if stepper.run.progress.reason == Reason.ROUGHNESS:
            problem, method = with_noise(stepper.problem, stepper.method)
            penalty = least_penalty(stepper.run.failures, stepper.run.model)
            usable = [
                call
                for call in map(self._inward, (*self.known, *self.history))
                if is_feasible(call.point, problem)
                and -np.inf < problem.sign * call.value < penalty
                and (
                    problem.nonlinear is None
                    or (
                        call.constraint_values is not None
                        and np.isfinite(call.constraint_values).all()
                    )
                )
            ]
            signed = [stepper.as_stored(call) for call in usable[-int(problem.capacity) :]]
            with np.errstate(all="ignore"):
                run = as_noisy(stepper.run, signed, problem, method)
            self.stepper = Stepper.of(run, problem, method, stepper.programs.device)
            self.turned_noisy = True

    def _reuse(self, stepper: Stepper, point: np.ndarray) -> Stepper:
        stepper, call = self._reused(stepper, point)
        return stepper.tell(call)

    def _reused(self, stepper: Stepper, point: np.ndarray) -> tuple[Stepper, Call]:
        """A run that will not count the call at this point, and that call."""
        point = as_evaluated(point, stepper.problem)
        call = self._reusable[key_of(point)]
        if stepper.method.noisy and not call.has_failed:
            del self._reusable[key_of(point)]  # a second draw there is news, and a copy is not
        return stepper.with_problem(prepaid=stepper.problem.prepaid + 1), call._replace(point=point)

    def _warm_up(self, calls: list[Call]) -> None:
        """Retrace the run for as long as `calls` hold its points, and then adopt the others."""
        problem, start = self.stepper.problem, self.stepper.summary.points[0]
        stepper = coarsen(self.stepper, max(call.precision for call in calls))
        calls = [self._inward(call) for call in calls]
        table = _worst_to_best(calls, problem)
        stepper, retraced = self._retrace(stepper, calls, table)
        unused = {key: call for key, call in table.items() if key not in retraced}

        for call in list(unused.values())[-MOST_ADOPTED * int(problem.capacity) :]:
            stepper = stepper.adopt(call)
        if unused:
            # The start is owed a call. If it has had one, the best point stands in for free.
            if key_of(start) in table:
                key, best = list(table.items())[-1]
                start, self._reusable[key] = best.point, best
            stepper = stepper.with_run(reopen(stepper.run, start, stepper.problem, stepper.method))
        prepaid = stepper.run.progress.evaluations - len(self.history)
        self.stepper = stepper.with_problem(prepaid=prepaid)
        self._turn_noisy_if_rough()
        self._advance()

    def _retrace(
        self, stepper: Stepper, calls: list[Call], table: dict[bytes, Call]
    ) -> tuple[Stepper, set[bytes]]:
        """Answer the run while there is a call left at the point that it asks; and say which."""
        problem, retraced = stepper.problem, set()
        draws: dict[bytes, list[Call]] = {key: [] for key in table}
        for call in calls if stepper.method.noisy else sorted(calls, key=_cost_in(problem)):
            draws.get(key_of(call.point), []).append(call)
        self._reusable = dict(table)
        while stepper.summary.status == Status.RUNNING:
            asked = as_evaluated(stepper.summary.points[0], problem)
            key = key_of(asked)
            key = key if key in draws else key_of(inward(outward(asked, problem), problem))
            if not (left := draws.get(key)):
                break
            # A failure is never asked for again, so it stands for any repeat.
            self._reusable[key_of(asked)] = left[0] if left[0].has_failed else left.pop(0)
            stepper = self._reuse(stepper, asked)
            retraced.add(key)
        return stepper, retraced


def _cost_in(problem: Problem) -> Callable[[Call], float]:
    return lambda call: float(problem.sign) * call.value if math.isfinite(call.value) else math.inf


def _worst_to_best(calls: list[Call], problem: Problem) -> dict[bytes, Call]:
    """The calls inside the box, by point. Of duplicates the best remains."""
    cost = _cost_in(problem)
    best = {
        key_of(call.point): call
        for call in sorted(calls, key=lambda call: -cost(call))
        if is_feasible(call.point, problem)
    }
    return dict(sorted(best.items(), key=lambda entry: -cost(entry[1])))


def record(stepper: Stepper, call: Call) -> Stepper:
    return coarsen(stepper, call.precision).tell(call)
