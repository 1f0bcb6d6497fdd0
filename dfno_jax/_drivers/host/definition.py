"""A problem as the user gave it, in the form in which a checkpoint holds it."""

from dataclasses import fields
from typing import Any, NamedTuple

import jax
import numpy as np

from dfno_jax._boundary.bounds import read_box
from dfno_jax._boundary.defaults import read_seed
from dfno_jax._boundary.layout import Layout, PyTree, read_start
from dfno_jax._boundary.options import Options, gives_scale, read_scale
from dfno_jax._core.state import Method, Problem
from dfno_jax._drivers.host.calls import Calls
from dfno_jax._drivers.host.files import FilePath

# The other options say when to stop or how many points to take at once, and may change.
_DEFINING_OPTIONS = (
    "maximize",
    "model",
    "noisy",
    "noise_level",
    "num_points",
    "radius_init",
    "seed",
    "loss",
    "loss_scale",
)


class Definition(NamedTuple):
    """A problem as the user gave it, flattened."""

    tree: Any  # see `sketch`
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray
    options: dict[str, Any]  # as plain numbers; `scale` is None, "auto" or "given"
    least_squares: bool
    constraints: np.ndarray  # (c, n + 2): each row, and its lower and upper limit
    residual_tree: Any = None  # the `sketch` of the residuals, once it is known


def define(
    x0: PyTree,
    lower: PyTree,
    upper: PyTree,
    options: Options,
    layout: Layout,
    problem: Problem,
    method: Method,
) -> Definition:
    """What a checkpoint records of a problem that has passed the checks."""
    plain = {field.name: getattr(options, field.name) for field in fields(options)}
    del plain["constraints"]
    plain["scale"] = "given" if gives_scale(options) else options.scale
    plain["seed"] = read_seed(options.seed)
    return Definition(
        sketch(layout),
        layout.flatten(read_start(x0)[1], "x0").astype(float),
        *read_box(lower, upper, layout, np.float64),
        read_scale(options, layout).astype(float),
        {name: np.asarray(value).item() for name, value in plain.items()},
        bool(method.residuals),
        np.zeros((0, layout.size + 2))
        if problem.rows is None
        else np.column_stack(problem.rows[:3]),
    )


def require_same_problem(
    old: Definition, given: Definition, old_known: Calls, known: Calls, path: FilePath
) -> None:
    def table(calls: Calls) -> np.ndarray:
        return np.column_stack([calls.points, calls.values])

    counts = {each.options["num_residuals"] for each in (old, given)}
    same = {
        "the kind of objective": old.least_squares == given.least_squares,
        "the number of residuals": len(counts - {None}) <= 1,
        "the shape of x0": old.tree == given.tree,
        **{
            name: np.array_equal(getattr(old, name), getattr(given, name))
            for name in ("x0", "lower", "upper", "scale", "constraints")
        },
        **{name: _same_option(name, old, given) for name in _DEFINING_OPTIONS},
        "known": not known or np.array_equal(table(old_known), table(known), equal_nan=True),
    }
    for name, agrees in same.items():
        if not agrees:
            raise ValueError(
                f"The checkpoint {str(path)!r} is of a different problem: {name} differs. It was "
                "left as it is. Give another path; to use its evaluations there, pass "
                "known=Optimizer.load(path).result.history."
            )


def _same_option(name: str, old: Definition, given: Definition) -> bool:
    values = old.options[name], given.options[name]
    # Version 1 wrote `noisy` as false whether or not it was given.
    return bool(values[0]) == bool(values[1]) if name == "noisy" else values[0] == values[1]


def sketch(layout: Layout) -> Any:
    """The structure of x in JSON. Of a container that is not built in, only the name is kept."""

    def describe(node: Any) -> Any:
        if isinstance(node, np.ndarray):
            return {"array": list(node.shape)}
        if node is None:
            return {"none": []}
        if type(node) is dict and all(type(key) in (str, int) for key in node):
            return {"dict": [[key, describe(child)] for key, child in node.items()]}
        if type(node) in (list, tuple):
            return {type(node).__name__: [describe(child) for child in node]}
        return {"custom": [type(node).__name__, [describe(leaf) for leaf in jax.tree.leaves(node)]]}

    return describe(layout.unflatten(np.zeros(layout.size)))


def rebuild(tree: Any) -> Any:
    """Zeros in the structure that `sketch` described."""
    ((kind, content),) = tree.items()
    match kind:
        case "array":
            return np.zeros(content)
        case "none":
            return None
        case "dict":
            return {key: rebuild(child) for key, child in content}
        case "list":
            return [rebuild(child) for child in content]
        case "tuple":
            return tuple(rebuild(child) for child in content)
    raise ValueError(
        f"The variables of this checkpoint lie in a {content[0]!r}, which a file cannot rebuild. "
        "Pass an example of it: Optimizer.load(path, like=x0)."
    )
