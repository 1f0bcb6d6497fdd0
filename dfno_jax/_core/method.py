"""The few choices that set shapes or the code path, and so are static under `jit`."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from dfno_jax._core.forms import Form
from dfno_jax._core.state import Habits


class Method(NamedTuple):
    form: Form  # what an evaluation gives, and how that is modelled
    habits: Habits
    batch_size: int  # how many points the user evaluates at once
    round_size: int  # the most that are planned at once
    slots: int  # for stored points
    likelihood: bool = False  # whether a success is to come with a measured Hessian
    levels: Callable[..., Array] | None = None  # the nonlinear constraints, where they are traced

    @property
    def noisy(self) -> bool:
        return self.habits.repeats > 0
