"""The checkpoint file, as `docs/checkpoints.md` specifies it.

It holds the problem and the evaluations, and nothing of the solver's state. That of a scalar run
is one archive, which each save replaces. Residuals are too large for that, so the file of a
least-squares run is a journal of archives, and each save adds what is new.
"""

import functools
import io
import json
import os
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from dfno_jax._drivers.host.calls import Calls, Evaluation, Precision
from dfno_jax._drivers.host.definition import Definition
from dfno_jax._drivers.host.files import FilePath, appending, replacing

FORMAT = "dfno_jax checkpoint"
VERSION = 2
JOURNAL = b"dfno_jax journal\n"
MOST_IN_ENTRY = 2**21  # residuals

_FRAME = struct.Struct("<QQ")  # an entry's length, and its complement, which reveals damage
_VECTORS = ("x0", "lower", "upper", "scale")
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    NotImplementedError,
    RuntimeError,
    OSError,
    AttributeError,
)


class Checkpoint(NamedTuple):
    definition: Definition
    known: Calls
    history: Calls
    adopted: int
    arrived: dict[int, Evaluation]


class _Newer(Exception):
    """Holds the version of a file that a later release wrote."""


class _Written(NamedTuple):
    """What a journal held when it was last written to."""

    stamp: tuple[int, ...]
    history: int
    places: frozenset[int]


class Writer:
    """Saves one run, again and again."""

    def __init__(self) -> None:
        self._journals: dict[Path, _Written] = {}

    def write(self, path: FilePath, checkpoint: Checkpoint) -> None:
        target = Path(os.path.realpath(path))
        try:
            if checkpoint.definition.least_squares:
                self._write_journal(target, checkpoint)
            else:
                with replacing(target) as file:
                    np.savez(file, **_tabulate(checkpoint, keeps_pending=False))
        except OSError as error:
            raise OSError(
                error.errno, f"Cannot write the checkpoint: {error.strerror}", str(path)
            ) from error

    def _write_journal(self, target: Path, checkpoint: Checkpoint) -> None:
        last = self._journals.pop(target, None)
        if last is not None and not (target.exists() and _stamp(target) == last.stamp):
            last = None
        with appending(target) if last else replacing(target) as file:
            file.write(b"" if last else JOURNAL)
            for entry, keeps_pending in _entries(checkpoint, last):
                np.savez(archive := io.BytesIO(), **_tabulate(entry, keeps_pending))
                length = archive.tell()
                file.write(_FRAME.pack(length, ~length % 2**64) + archive.getvalue())
        places = frozenset(checkpoint.arrived)
        self._journals[target] = _Written(_stamp(target), len(checkpoint.history), places)


def _stamp(target: Path) -> tuple[int, ...]:
    status = target.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _entries(checkpoint: Checkpoint, last: _Written | None) -> Iterator[tuple[Checkpoint, bool]]:
    """What is new, in pieces of bounded size; and whether each keeps earlier pending calls."""
    definition, known, history, _, arrived = checkpoint
    n, rows = definition.x0.size, 1 + MOST_IN_ENTRY // (definition.options["num_residuals"] or 1)
    empty = checkpoint._replace(known=Calls(n), history=Calls(n), arrived={})
    for row in range(0, 0 if last else len(known), rows):
        yield empty._replace(known=Calls(n, known[row : row + rows])), False
    # The last entry holds the newest calls with the pending ones, so that a cut loses neither.
    starts = range(last.history if last else 0, len(history), rows)
    for row in starts[:-1]:
        yield empty._replace(history=Calls(n, history[row : row + rows])), False
    if last and not starts and last.places <= arrived.keys():
        yield empty._replace(arrived={k: arrived[k] for k in arrived.keys() - last.places}), True
    else:
        newest = history[starts[-1] :] if starts else []
        yield empty._replace(history=Calls(n, newest), arrived=arrived), False


def _tabulate(checkpoint: Checkpoint, keeps_pending: bool) -> dict[str, Any]:
    definition, known, history, adopted, arrived = checkpoint
    header = {
        "format": FORMAT,
        "version": VERSION,
        "tree": definition.tree,
        "options": definition.options,
        "least_squares": definition.least_squares,
        "residual_tree": definition.residual_tree,
        "adopted": adopted,
        "pending_places": list(arrived),
        "keeps_pending": keeps_pending,
    }
    arrays = {name: getattr(definition, name) for name in (*_VECTORS, "constraints")}
    pending = Calls(definition.x0.size, arrived.values())
    for name, calls in (("known", known), ("history", history), ("pending", pending)):
        arrays |= {f"{name}_x": calls.points, f"{name}_fun": calls.values}
        arrays[f"{name}_precision"] = calls.precisions
        if width := definition.options["num_residuals"]:
            arrays[f"{name}_residuals"] = calls.residuals(width)
    return {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays}


def read(path: FilePath) -> Checkpoint:
    with open(path, "rb") as file:
        try:
            archives = _journal(file) if file.read(len(JOURNAL)) == JOURNAL else [file]
            checkpoint = functools.reduce(_add_archive, archives, None)
            if checkpoint is None:
                raise EOFError("it is cut short")
            return checkpoint
        except _Newer as version:
            raise ValueError(
                f"{str(path)!r} has checkpoint format version {version}, which is newer than "
                f"this release's ({VERSION}). Upgrade dfno_jax to open it."
            ) from None
        except _DAMAGE as error:
            raise ValueError(
                f"{str(path)!r} is damaged, or is not a dfno_jax checkpoint ({error}). "
                "It was left as it is: move it, or give another path."
            ) from error


def _journal(file: BinaryIO) -> Iterator[BinaryIO]:
    """The entries. The last is passed over if the process died while adding it."""
    while len(frame := file.read(_FRAME.size)) == _FRAME.size:
        length, complement = _FRAME.unpack(frame)
        if complement != ~length % 2**64:
            raise ValueError("an entry has a bad length")
        if len(entry := file.read(length)) == length:
            yield io.BytesIO(entry)


def _add_archive(earlier: Checkpoint | None, file: BinaryIO) -> Checkpoint:
    if not zipfile.is_zipfile(file):
        raise zipfile.BadZipFile("it is not a whole zip archive")
    file.seek(0)
    arrays = np.load(file, allow_pickle=False)
    header = json.loads(arrays["header"].tobytes())
    if header["format"] != FORMAT:
        raise KeyError("format")
    if header["version"] > VERSION:
        raise _Newer(header["version"])
    if header["version"] == 1:
        header = _from_version_1(header, arrays)

    x0, lower, upper, scale = (arrays[name] for name in _VECTORS)
    known, history = (
        (earlier.known, earlier.history) if earlier else (Calls(x0.size), Calls(x0.size))
    )
    known.extend(_untabulate("known", arrays, x0.size))
    history.extend(_untabulate("history", arrays, x0.size))
    arrived = earlier.arrived if earlier and header["keeps_pending"] else {}
    arrived |= zip(header["pending_places"], _untabulate("pending", arrays, x0.size), strict=True)
    definition = Definition(
        header["tree"],
        x0,
        lower,
        upper,
        scale,
        dict(header["options"]),
        header["least_squares"],
        arrays["constraints"] if header["version"] > 1 else np.zeros((0, x0.size + 2)),
        header["residual_tree"],
    )
    return Checkpoint(definition, known, history, int(header["adopted"]), arrived)


def _from_version_1(header: dict[str, Any], arrays: Any) -> dict[str, Any]:
    """Version 1 wrote the defaults of `scale` and `noisy` as if they had been given."""
    options = header["options"] | {
        "scale": None if (arrays["scale"] == 1).all() else "given",
        "noisy": header["options"]["noisy"] or None,
        "num_residuals": None,
        "loss": "linear",
        "loss_scale": 1.0,
    }
    return header | {"options": options, "least_squares": False, "residual_tree": None}


def _untabulate(name: str, arrays: Any, n: int) -> Iterator[Evaluation]:
    points, values, precisions = (arrays[f"{name}_{each}"] for each in ("x", "fun", "precision"))
    residuals = arrays.get(f"{name}_residuals", [None] * len(values))
    for point, value, precision, row in zip(points, values, precisions, residuals, strict=True):
        yield Evaluation(point.reshape(n), float(value), Precision(precision), row)
