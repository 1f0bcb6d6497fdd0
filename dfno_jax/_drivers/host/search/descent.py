"""One local run of a search, and when it is worth going on with."""

import math
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from dfno_jax._core.state import Purpose
from dfno_jax._core.status import Status
from dfno_jax._drivers.host.compiling.programs import News
from dfno_jax._drivers.host.ledger import Ledger

# Radii are in the cube's units, and lengths of time in laps of n + 1 calls.
COARSE = 0.02  # under this radius a run is in its basin
FINE = 1e-3  # and under this one, the rest is polish
NEAR = 0.05  # a run this near a lower one's end, and in reach of it, will end there too
CATCHING_UP = 0.3  # of its gap to the leader: a run that gains less in a lap is losing
STILL = 1e-5  # of its fall: a run that gains less in a lap has arrived
GRANT = 30  # laps that a run may take before the others get a turn
NOISY_LAPS = 5  # under noise it takes this many to tell what one does otherwise


class Standing(Enum):
    RUNNING = 0
    PAUSED = 1  # it is slow, but may go on
    ARRIVED = 2  # it lacks only polish
    JOINED = 3  # it has come to a minimum that is known
    ENDED = 4


@dataclass(eq=False)
class Descent:
    ledger: Ledger | None  # None once the run has been given up
    news: News
    lap: int
    position: np.ndarray  # of its best point, in the cube
    point: np.ndarray
    standing: Standing = Standing.RUNNING
    trail: list[float] = field(default_factory=list)  # its merit after each call
    resumed_at: int = 0
    joined: "Descent | None" = None
    seen: set[bytes] = field(default_factory=set)

    @property
    def held(self) -> Ledger:
        if self.ledger is None:
            raise RuntimeError("This run has been given up.")
        return self.ledger

    @property
    def score(self) -> tuple[float, float]:
        """Lower is better: the violation of its answer, and then its value."""
        return self.news.violation, self.news.value

    @property
    def is_settling(self) -> bool:
        """Whether it is near enough the bottom of its basin to be listed as a minimum."""
        return self.news.radius < COARSE and self.gain(1) <= math.sqrt(STILL) * self._fall

    def narrow(self, size: int) -> None:
        """Cut a round that has yet to begin to its first points, if the others only assist them."""
        if self.news.count <= size:
            return
        run = self.held.stepper.run
        if run.round.told == 0 and Purpose.STEP <= run.round.purpose <= Purpose.SAMPLE:
            cut = run._replace(round=run.round._replace(size=run.round.size.clip(max=size)))
            self.held.adjust(lambda stepper: stepper.with_run(cut))
            self.news = self.held.news

    def gain(self, laps: int) -> float:
        if len(self.trail) <= laps * self.lap:
            return math.inf
        gain = abs(self.trail[-1 - laps * self.lap] - self.trail[-1])
        return 0.0 if math.isnan(gain) else gain

    def promise(self, leader: "Descent") -> float:
        """The share of its gap to the leader that a lap would close, at its recent pace."""
        if self is leader or self.news.violation > 0:
            return 1.0 if math.isfinite(self.news.value) else 0.0
        laps = max(2, len(self.trail) // self.lap // 4)
        gap = self.news.value - leader.news.value
        return min(self.gain(laps) / laps / gap, 1.0) if gap > 0 else 1.0

    def judge(self, leader: "Descent", others: list["Descent"], noisy: bool) -> None:
        """Set its standing, after a round."""
        news, laps = self.news, NOISY_LAPS if noisy else 1
        age, gain = len(self.trail) - self.resumed_at, self.gain(laps)
        if news.status != Status.RUNNING:
            self.standing = Standing.ENDED
        elif age <= laps * self.lap * (2 if self.resumed_at else 1):
            return
        elif lower := self._nearest_lower(others):
            self.standing, self.joined = Standing.JOINED, lower
        elif news.violation == 0 and news.radius < FINE and gain <= STILL * self._fall:
            self.standing = Standing.ARRIVED
        elif (
            age > GRANT * self.lap
            or not math.isfinite(news.value)
            or self._is_losing(leader, gain, noisy)
        ):
            self.standing = Standing.PAUSED

    @property
    def _fall(self) -> float:
        """No more than ten times what is left, since a first value may be absurd."""
        first = next((value for value in self.trail if math.isfinite(value)), 0.0)
        return min(
            abs(first - self.trail[-1]),
            max(10 * abs(self.trail[-1]), self.gain(len(self.trail) // self.lap // 2)),
        )

    def _is_losing(self, leader: "Descent", gain: float, noisy: bool) -> bool:
        if leader.news.violation > 0 or not (noisy or self.news.radius < COARSE):
            return False
        return gain < CATCHING_UP * (self.trail[-1] - leader.news.value)

    def _nearest_lower(self, others: list["Descent"]) -> "Descent | None":
        reach = min(NEAR, max(self.news.radius, FINE))
        for other in others:
            settled = (
                other.standing in (Standing.ARRIVED, Standing.ENDED) and other.score < self.score
            )
            if settled and abs(other.position - self.position).max() < reach:
                return other
        return None
