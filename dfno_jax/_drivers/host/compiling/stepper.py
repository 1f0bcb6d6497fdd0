"""One state of a run on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from dfno_jax._boundary.logarithms import with_logs
from dfno_jax._core import start, surveys, transition
from dfno_jax._core.method import Method
from dfno_jax._core.state import Call, Curvature, Problem, Run
from dfno_jax._drivers.host.calls import Evaluation
from dfno_jax._drivers.host.compiling.compiler import shielded
from dfno_jax._drivers.host.compiling.packing import Packing, pack
from dfno_jax._drivers.host.compiling.programs import News, Programs, programs_for


class Stepper(NamedTuple):
    """It is immutable, and in float64 whatever JAX's global setting is."""

    problem: Problem
    method: Method
    news: News
    programs: Programs
    problem_vector: Array
    run_vector: Array | np.ndarray
    curvature: Curvature | None  # no compiled step reads it

    @classmethod
    def begin(
        cls, problem: Problem, method: Method, device: Any, *, sized: bool = False
    ) -> "Stepper":
        """If `sized`, the problem's sizes need no trials."""
        with np.errstate(all="ignore"):
            run = start.begin(problem, method)
        if sized:
            run = run._replace(sizing=run.sizing._replace(rounds_left=0 * run.sizing.rounds_left))
        return cls.of(run, problem, method, device)

    @classmethod
    def of(cls, run: Run, problem: Problem, method: Method, device: Any) -> "Stepper":
        """Runs share a program, whether or not they have logarithms or a likelihood."""
        posed, stepped = with_logs(problem), run._replace(curvature=None)
        programs = programs_for(
            Packing.of(posed), Packing.of(stepped), method._replace(likelihood=False), device
        )
        with shielded():
            problem_vector = jax.device_put(pack(posed), device)
        news = _news(run, problem, method)
        return cls(problem, method, news, programs, problem_vector, pack(stepped), run.curvature)

    @property
    def run(self) -> Run:
        """In NumPy arrays, of which the floats are read-only."""
        vector = jax.device_get(self.run_vector).view()
        vector.flags.writeable = False
        return self.programs.run.unpack(vector)._replace(curvature=self.curvature)

    def tell(self, call: Evaluation) -> "Stepper":
        """Record an evaluation, even after the run has ended, and plan if a round is complete."""
        stepper = self._after(self.programs.tell, call)
        while stepper.news.waiting:
            stepper = stepper._plan(call)
        return stepper

    def _plan(self, ignored: Evaluation) -> "Stepper":
        """The next phase of `transition.plan`.

        Sizing and checking take a few rounds of a run. NumPy does those in less time than it
        would take to compile them.
        """
        run = self.run
        if transition.awaits_iteration(run):
            return self._after(self.programs.tell, ignored)
        with np.errstate(all="ignore"):
            return self.with_run(surveys.survey(run, self.problem, self.method))

    def adopt(self, call: Evaluation) -> "Stepper":
        return self._after(self.programs.adopt, call)

    def _after(self, program: Callable[..., tuple[Array, News]], call: Evaluation) -> "Stepper":
        evaluation = np.concatenate([call.point, [call.value], *self._vectors(call)])
        run_vector, news = program(self.run_vector, self.problem_vector, evaluation)
        return self._replace(news=news, run_vector=run_vector)

    def _vectors(self, call: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        """The outputs and the levels, as wide as the program takes them."""
        count = 0 if self.problem.limits is None else len(self.problem.limits.lower)
        return _padded(call.outputs, self.method.form.width), _padded(call.levels, count)

    def as_stored(self, call: Evaluation) -> Any:
        value, (outputs, levels) = self.problem.sign * call.value, self._vectors(call)
        parts: Any = call.point, value, outputs, np.append(value, levels) if levels.size else levels
        return Call(*parts)

    def with_run(self, run: Run) -> "Stepper":
        return self._replace(
            news=_news(run, self.problem, self.method),
            run_vector=pack(run._replace(curvature=None)),
            curvature=run.curvature,
        )

    def with_problem(self, **changes: Any) -> "Stepper":
        problem = self.problem._replace(**changes)
        return self.of(self.run, problem, self.method, self.programs.device)

    def widened(self, problem: Problem, method: Method) -> "Stepper":
        """For a run that has yet to see any outputs or levels, and so did not know their number."""
        blank = Stepper.begin(problem, method, self.programs.device)
        return blank.with_run(
            jax.tree.map(
                lambda old, new: old if old.shape == new.shape else new, self.run, blank.run
            )
        )

    def upcoming(self, size: int) -> np.ndarray:
        """Up to `size` points that are wanted next."""
        if size == self.method.batch_size:
            return self.news.points
        points, wanted = transition.upcoming(self.run, self.problem, size)
        return np.asarray(points[wanted])


def _news(run: Run, problem: Problem, method: Method) -> News:
    return News.unpack(pack(News.of(run, problem, method)), method)


def _padded(vector: np.ndarray | None, width: int) -> np.ndarray:
    """Zeros change no fit. What a call lacks is NaN."""
    if vector is None or vector.size > width:
        return np.full(width, np.nan)
    return np.concatenate([vector, np.zeros(width - vector.size)])
