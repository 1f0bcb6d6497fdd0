"""From a checkpoint back to a run, by telling the core its evaluations again."""

from dataclasses import fields
from typing import Any

import numpy as np

from dfno_jax._boundary.bounds import read_box
from dfno_jax._boundary.layout import Layout, PyTree, read_start
from dfno_jax._boundary.options import Options, gives_scale, read_scale
from dfno_jax._boundary.problem import LARGEST_COUNT, read_seed
from dfno_jax._drivers.host.checkpoint import Checkpoint, Definition, FilePath, sketch
from dfno_jax._drivers.host.ledger import Evaluation, Ledger
from dfno_jax._drivers.host.precision import coarsen
from dfno_jax._drivers.host.stepper import Stepper

# The other options say when to stop or how many points to take at once, and may change.
_DEFINING_OPTIONS = (
    "maximize",
    "model",
    "noisy",
    "noise_level",
    "num_points",
    "radius_init",
    "seed",
)


def define(
    x0: PyTree, lower: PyTree, upper: PyTree, options: Options, layout: Layout
) -> Definition:
    """What a checkpoint records of a problem that has passed the checks."""
    plain = {field.name: getattr(options, field.name) for field in fields(options)}
    plain["scale"] = "given" if gives_scale(options) else options.scale
    plain["seed"] = read_seed(options.seed)
    return Definition(
        sketch(layout),
        layout.flatten(read_start(x0)[1], "x0").astype(float),
        *read_box(lower, upper, layout, np.float64),
        read_scale(options, layout).astype(float),
        {name: np.asarray(value).item() for name, value in plain.items()},
    )


def require_same_problem(
    saved: Checkpoint, given: Definition, known: list[Evaluation], path: FilePath
) -> None:
    def table(calls: list[Evaluation]) -> Any:
        return [[*call.point, call.value] for call in calls]

    old = saved.definition
    same = {
        "the shape of x0": old.tree == given.tree,
        **{
            name: np.array_equal(getattr(old, name), getattr(given, name))
            for name in ("x0", "lower", "upper", "scale")
        },
        **{name: _same_option(name, old, given) for name in _DEFINING_OPTIONS},
        "known": not known or np.array_equal(table(saved.known), table(known), equal_nan=True),
    }
    for name, agrees in same.items():
        if not agrees:
            raise ValueError(
                f"The checkpoint {str(path)!r} is of a different problem: {name} differs. It was "
                "left as it is. Give another path; to use its evaluations there, pass "
                "known=Optimizer.load(path).result.history."
            )


def _same_option(name: str, old: Definition, given: Definition) -> bool:
    values = old.options.get(name), given.options[name]
    # Version 1 wrote `noisy` as false whether or not it was given.
    return bool(values[0]) == bool(values[1]) if name == "noisy" else values[0] == values[1]


def resume(fresh: Stepper, saved: Checkpoint, may_turn_noisy: bool) -> Ledger:
    """The run that made these evaluations, exactly; or else a warm start from all of them.

    The second is for when this solver would have asked other points: under another release,
    on another machine, or with other options.
    """
    limits = {name: getattr(fresh.problem, name) for name in ("max_evals", "objective_limit")}
    endless = fresh.with_problem(
        max_evals=np.int32(LARGEST_COUNT), objective_limit=np.float64(-np.inf)
    )
    ledger = Ledger(endless, saved.known, saved.history[: saved.adopted], may_turn_noisy)
    if not _retrace(ledger, saved):
        waiting = [saved.arrived[place] for place in sorted(saved.arrived)]
        ledger = Ledger(endless, saved.known, saved.history + waiting, may_turn_noisy)
    ledger.stepper = ledger.stepper.with_problem(**limits)
    ledger.commit(fresh.programs.method.batch_size)
    return ledger


def _retrace(ledger: Ledger, saved: Checkpoint) -> bool:
    """Deliver the saved evaluations, and say whether each was of the point asked."""

    def deliver(place: int, call: Evaluation, asked: np.ndarray | None) -> bool:
        # The first float32 value moved the bounds, and with them the points asked after it.
        box = coarsen(ledger.stepper, call.precision).problem
        ledger.arrived[place] = call
        low, high = box.lower, box.upper
        return asked is not None and np.array_equal(
            asked.clip(low, high), call.point.clip(low, high)
        )

    for call in saved.history[saved.adopted :]:
        ledger.commit(1)
        if not deliver(0, call, ledger.outstanding(1).get(0)):
            return False
    ledger.commit(1)
    asked = ledger.outstanding(max(saved.arrived, default=0) + 1)
    return all(deliver(place, call, asked.get(place)) for place, call in saved.arrived.items())
