"""Which runs and samples get the next calls of a search.

The run from x0 goes first, and then the user's other starts. After that, each run starts from the
best sample that is unused. Runs that are losing are paused, and get a share of the calls while they
could still win. The last calls go to the run from x0, and to polishing the winner.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from dfno_jax._core.status import Status
from dfno_jax._core.transition import answer
from dfno_jax._drivers.host.calls import Evaluation, key_of
from dfno_jax._drivers.host.search.descent import Descent, Standing
from dfno_jax._drivers.host.search.launch import Launcher
from dfno_jax._drivers.host.search.starts import Starts

# In laps of n + 1 calls.
FIRST_SAMPLES = 5
MORE_SAMPLES = 2  # before each later run
POLISH = 15  # kept for the winner; under noise, a third of the budget

SECOND_CHANCES = 0.25  # of all calls: the most that paused runs get
RUNS_AT_ONCE = 8  # in a larger batch, each gets more than one place
MOST_KEPT = 12  # runs that wait with their state


class Request(NamedTuple):
    point: np.ndarray
    descent: Descent | None = None  # None for a sample
    place: int = 0  # in that run's queue


class Schedule:
    def __init__(self, launch: Launcher) -> None:
        problem = launch.problem
        self.launch, self.starts = launch, Starts(launch.cube, problem)
        self._lap, self._budget = int(problem.free_count) + 1, int(problem.max_evals)
        self._own = deque(map(self.starts.admitted, launch.own))
        self._drawn: list[np.ndarray] = []  # samples that have yet to be evaluated
        self._sampled, self._samples_due = 0, FIRST_SAMPLES * self._lap
        self._second_chances = 0
        self.descents = [self._begin(launch.start, sampled=False)]

    @property
    def leader(self) -> Descent:
        return min((each for each in self.descents if each.ledger), key=lambda each: each.score)

    @property
    def status(self) -> Status:
        """For a search that has nothing more to ask."""
        news = self.leader.news
        if news.status != Status.RUNNING:
            return news.status
        if not math.isfinite(news.value):
            return Status.FAILED_START
        return Status.INFEASIBLE if news.violation > 0 else Status.MAX_EVALS

    def best_with(self, waiting: list[Evaluation]) -> Descent:
        """The leader; or a new run, if a sample or one of these calls is better."""
        limits, leader = self.launch.limits, self.leader
        calls = [*self.starts.unused, *waiting]
        if not calls or (self.launch.noisy and math.isfinite(leader.news.value)):
            return leader
        best = min(calls, key=lambda call: self.starts.score(call, limits))
        return self._from_sample(best) if self.starts.score(best, limits) < leader.score else leader

    def next_batch(self, left: int) -> list[Request]:
        """Asking again, before any of it is taken, gives the same."""
        size, target = self.launch.batch_size, float(self.launch.problem.objective_limit)
        reserve = self._reserve()
        if left <= reserve + self._owed() or min(self.starts.values, default=math.inf) <= target:
            self._promote()
        if self._lap == 1 or self.leader.news.status in (Status.TARGET_REACHED, Status.UNBOUNDED):
            return self._requests(self.leader, size)
        if left <= reserve + self._owed():
            first = self._requests(self.descents[0], size) if self._owed() else []
            if self.leader is self.descents[0] or (first and left <= self._owed() + size):
                return first or self._requests(self.leader, size)
            if first or self.leader.news.status == Status.RUNNING or left <= reserve:
                return (first + self._requests(self.leader, size))[:size]
        return self._explore(min(size, left - reserve), left)

    def take(self, answered: list[tuple[Request, Evaluation]]) -> None:
        moved: dict[Descent, int] = {}
        for request, call in answered:
            if (descent := request.descent) is None:
                self._drawn = [point for point in self._drawn if point is not request.point]
                self._sampled += 1
                self.starts.add(call)
            else:
                descent.held.arrived[request.place] = call
                descent.seen.add(key_of(call.point))
                moved[descent] = moved.get(descent, 0) + 1
        for descent, count in moved.items():
            self._advance(descent, count)
            self._second_chances += count * bool(descent.resumed_at)
        leader = self.leader
        for descent in moved:
            descent.judge(leader, self.descents, self.launch.noisy)
        for descent in self._running[1:]:
            descent.narrow(math.ceil(self.launch.batch_size / RUNS_AT_ONCE))
        self._let_go()

    @property
    def _running(self) -> list[Descent]:
        """The best first."""
        running = (each for each in self.descents if each.standing == Standing.RUNNING)
        return sorted(running, key=lambda each: each.score)

    def _explore(self, size: int, left: int) -> list[Request]:
        """The runs under way, and others while there is room. Samples fill what is left."""
        first, leader = self.descents[0], self.leader
        # With workers to spare, the two runs that must finish do not wait for the end.
        going = [first, leader] * (self.launch.batch_size > 1 and left < self._budget / 2)
        plan: list[Request] = []
        for descent in dict.fromkeys(going + self._running):
            plan += self._requests(descent, size - len(plan))
        while len(plan) < size and (further := self._next_run(left)):
            plan += self._requests(further, size - len(plan))
        while len(self._drawn) < size - len(plan):
            self._drawn.append(self.starts.draw())
        return plan + [Request(point) for point in self._drawn[: size - len(plan)]]

    def _next_run(self, left: int) -> Descent | None:
        """None if more samples should come first."""
        if self._own:
            self.descents.append(self._begin(self._own.popleft(), sampled=False))
            return self.descents[-1]
        leader = self.leader
        paused = [
            each for each in self.descents if each.standing == Standing.PAUSED and each.ledger
        ]
        hopeful = max(paused, key=lambda each: each.promise(leader), default=None)
        has_room = self._second_chances + 4 * self._lap < SECOND_CHANCES * (
            self._budget - left - FIRST_SAMPLES * self._lap
        )
        if hopeful and has_room and hopeful.promise(leader) * left > self._lap:
            hopeful.standing, hopeful.resumed_at = Standing.RUNNING, len(hopeful.trail)
            return hopeful
        if self._sampled < self._samples_due or not self.starts.unused:
            return None
        self._samples_due += MORE_SAMPLES * self._lap // min(self.launch.batch_size, self._lap)
        self.descents.append(self._from_sample(self.starts.take(self.launch.limits)))
        return self.descents[-1]

    def _reserve(self) -> int:
        if self.leader.news.status != Status.RUNNING:
            return 0
        laps = POLISH + 2 * self._lap * self.launch.likelihood
        return self._budget // 3 if self.launch.noisy else min(laps * self._lap, self._budget // 3)

    def _owed(self) -> int:
        """To the run from x0, so that a search is no worse than it is on a third of the budget."""
        first = self.descents[0]
        return max(self._budget // 3 - len(first.trail), 0) * (first.news.status == Status.RUNNING)

    def _promote(self) -> None:
        """A sample that is better than every run's best gets a run."""
        if (best := self.best_with([])) not in self.descents:
            self.descents.append(best)
            self.starts.unused = [
                call for call in self.starts.unused if key_of(call.point) not in best.seen
            ]

    def _requests(self, descent: Descent, size: int) -> list[Request]:
        if descent.news.status != Status.RUNNING or size <= 0:
            return []
        return [
            Request(point, descent, place)
            for place, point in descent.held.outstanding(size).items()
        ]

    def _begin(self, x: np.ndarray, *, sampled: bool) -> Descent:
        ledger = self.launch(x, sampled=sampled)
        return Descent(ledger, ledger.stepper.news, self._lap, self.launch.cube.position(x), x)

    def _from_sample(self, call: Evaluation) -> Descent:
        descent = self._begin(call.point, sampled=True)
        descent.held.arrived[0] = call
        descent.seen.add(key_of(call.point))
        self._advance(descent, 1)
        return descent

    def _advance(self, descent: Descent, count: int) -> None:
        ledger, before = descent.held, descent.score
        while 0 in ledger.arrived and ledger.stepper.news.status == Status.RUNNING:
            ledger.commit(1)
        descent.news = ledger.stepper.news
        descent.trail += [descent.news.merit] * count
        if descent.score != before:
            descent.point = ledger.outward(np.array(answer(ledger.stepper.run).point))
            descent.position = self.launch.cube.position(descent.point)

    def _let_go(self) -> None:
        """Free the states that will not be needed."""
        leader, needed = self.leader, (Standing.RUNNING, Standing.PAUSED, Standing.ARRIVED)
        waiting = [
            each
            for each in self.descents[1:]
            if each.ledger and each is not leader and each.standing != Standing.RUNNING
        ]
        kept = sorted(
            (each for each in waiting if each.standing in needed), key=lambda each: each.score
        )[:MOST_KEPT]
        for descent in waiting:
            if descent not in kept:
                descent.ledger = None
