"""NAG's errors and warnings, and their numbers."""

from enum import IntEnum
from typing import NamedTuple

from dfno_jax._core.status import Reason, Status


class _Numbered(Exception):
    def __init__(self, errno: int, msg: str) -> None:
        super().__init__(int(errno), msg)
        self.errno, self.msg = int(errno), msg

    def __str__(self) -> str:
        return f"(errno {self.errno}) {self.msg}"


class NagValueError(_Numbered, ValueError):
    """A call was refused. It carries `errno` and `msg`."""


class NagAlgorithmicWarning(_Numbered, UserWarning):
    """The run ended short of convergence, with the best point. It carries `errno` and `msg`."""


class NagAlgorithmicMajorWarning(NagAlgorithmicWarning):
    """The same, and the point may be far from a solution."""


class NagCallbackTerminateWarning(_Numbered, UserWarning):
    """A callback raised `UserCallbackTerminate`. It carries `errno` and `msg`."""


class UserCallbackTerminate(Exception):
    """Raise this in `monit` to stop the run."""


class Errno(IntEnum):
    HANDLE = 1
    PHASE = 2
    LENGTH = 4
    RADIUS = 5
    INTEGER = 6
    NO_OBJFUN = 7
    ARGUMENT = 8
    BOUNDS = 10
    UNKNOWN_OPTION = 11
    NO_EQUALS = 12
    NOT_A_NUMBER = 13
    FILE = 14
    INTEGER_RANGE = 15
    REAL_RANGE = 16
    WORD_RANGE = 17


class Exit(NamedTuple):
    summary: str
    errno: int = 0
    warning: type[NagAlgorithmicWarning | NagCallbackTerminateWarning] = NagAlgorithmicMajorWarning


EXITS = {
    Status.CONVERGED: Exit("Converged, small trust region size"),
    Status.TARGET_REACHED: Exit("Converged, the objective reached its limit"),
    Status.RESCUE_FAILED: Exit("Evaluations fail and the trust region cannot shrink", 17),
    Status.STEP_FAILED: Exit("The model gives no usable step", 18),
    Status.FAILED_START: Exit("No first model could be built, as no evaluation succeeded", 19),
    Status.USER_STOP: Exit("Stopped at the user's request", 20),
    Status.MAX_EVALS: Exit("The budget of DFO Max Objective Calls is spent", 21),
    Status.TIME_LIMIT: Exit("The Time Limit is reached", 23),
    Status.NO_PROGRESS: Exit("Progress stalled before convergence", 24),
    Status.ACCEPTABLE: Exit(
        "Slow progress, at an acceptable resolution", 50, NagAlgorithmicWarning
    ),
    Status.UNBOUNDED: Exit("The objective seems unbounded", 54),
}
TERMINATED = Exit("Stopped by a callback", 20, NagCallbackTerminateWarning)
FEASIBLE = Exit("Found a feasible point")
SMALL_RESIDUALS = Exit("Converged, small residuals")
HINTS: dict[tuple[Status, int], str] = {
    (Status.NO_PROGRESS, Reason.ROUGHNESS): "The values look noisy: try DFO Noisy Problem = YES.",
    (Status.NO_PROGRESS, Reason.KINK): "The objective has a kink at the best point.",
    (Status.RESCUE_FAILED, Reason.JUMP): "What counts as failing here is a jump in the objective.",
    (Status.MAX_EVALS, Reason.NOISE_FLOOR): "Any gain that is left is smaller than the noise.",
}
