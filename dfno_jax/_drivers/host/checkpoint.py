"""The checkpoint file, as `docs/checkpoints.md` specifies it.

It holds the problem and the evaluations, and nothing of the solver's state.
"""

import json
import os
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from dfno_jax._boundary.layout import Layout
from dfno_jax._drivers.host.ledger import Evaluation
from dfno_jax._drivers.host.precision import Precision

FORMAT = "dfno_jax checkpoint"
VERSION = 2

FilePath = str | os.PathLike[str]

_VECTORS = ("x0", "lower", "upper", "scale")
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    ValueError,
    TypeError,
    NotImplementedError,
    RuntimeError,
)


class Definition(NamedTuple):
    """A problem as the user gave it, flattened."""

    tree: Any  # see `sketch`
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray
    options: dict[str, Any]  # as plain numbers; `scale` is None, "auto" or "given"


class Checkpoint(NamedTuple):
    definition: Definition
    known: list[Evaluation]
    history: list[Evaluation]
    adopted: int
    arrived: dict[int, Evaluation]


def write(path: FilePath, checkpoint: Checkpoint) -> None:
    """Replace the file in one step, so that it is whole whenever the process dies."""
    definition, n = checkpoint.definition, checkpoint.definition.x0.size
    header = {
        "format": FORMAT,
        "version": VERSION,
        "tree": definition.tree,
        "options": definition.options,
        "adopted": checkpoint.adopted,
        "pending_places": list(checkpoint.arrived),
    }
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        **{name: getattr(definition, name) for name in _VECTORS},
        **_tabulate("known", checkpoint.known, n),
        **_tabulate("history", checkpoint.history, n),
        **_tabulate("pending", list(checkpoint.arrived.values()), n),
    }
    target = Path(os.path.realpath(path))
    try:
        descriptor, scratch = tempfile.mkstemp(dir=target.parent, prefix=".checkpoint-")
        try:
            with open(descriptor, "wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            os.replace(scratch, target)
        finally:
            Path(scratch).unlink(missing_ok=True)
    except OSError as error:
        raise OSError(
            error.errno, f"Cannot write the checkpoint: {error.strerror}", str(path)
        ) from error


def read(path: FilePath) -> Checkpoint:
    with open(path, "rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise zipfile.BadZipFile("it is not a whole zip archive")
            file.seek(0)
            arrays = np.load(file, allow_pickle=False)
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != FORMAT:
                raise KeyError("format")
            if header["version"] <= VERSION:
                return _assemble(header, arrays)
        except (*_DAMAGE, OSError, AttributeError) as error:
            raise ValueError(
                f"{str(path)!r} is damaged, or is not a dfno_jax checkpoint ({error}). "
                "It was left as it is: move it, or give another path."
            ) from error
    raise ValueError(
        f"{str(path)!r} has checkpoint format version {header['version']}, which is newer than "
        f"this release's ({VERSION}). Upgrade dfno_jax to open it."
    )


def _assemble(header: dict[str, Any], arrays: Any) -> Checkpoint:
    x0, lower, upper, scale = (arrays[name] for name in _VECTORS)
    known, history, pending = (
        _untabulate(name, arrays, x0.size) for name in ("known", "history", "pending")
    )
    options = dict(header["options"])
    if header["version"] == 1:  # it wrote the defaults of these two as if they had been given
        options["scale"] = None if (scale == 1).all() else "given"
        options["noisy"] = options["noisy"] or None
    definition = Definition(header["tree"], x0, lower, upper, scale, options)
    arrived = dict(zip(header["pending_places"], pending, strict=True))
    return Checkpoint(definition, known, history, int(header["adopted"]), arrived)


def _tabulate(name: str, calls: list[Evaluation], n: int) -> dict[str, np.ndarray]:
    return {
        f"{name}_x": np.array([call.point for call in calls], np.float64).reshape(-1, n),
        f"{name}_fun": np.array([call.value for call in calls], np.float64),
        f"{name}_precision": np.array([call.precision for call in calls], np.uint8),
    }


def _untabulate(name: str, arrays: Any, n: int) -> list[Evaluation]:
    columns = (arrays[f"{name}_{column}"] for column in ("x", "fun", "precision"))
    return [
        Evaluation(point.reshape(n), float(value), Precision(precision))
        for point, value, precision in zip(*columns, strict=True)
    ]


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
