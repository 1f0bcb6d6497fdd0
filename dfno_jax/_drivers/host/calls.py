"""Evaluations that have been paid for, in a table that grows at a constant cost for each."""

import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

MOST_IN_MEMORY = 2**22  # bytes of residuals; more go to a temporary file


class Precision(IntEnum):
    """What an evaluation shows of its objective. Checkpoints store these numbers."""

    DOUBLE = 0
    SINGLE_VALUE = 1  # the value came as float32
    SINGLE = 2  # and from JAX, which has rounded the point too


class Evaluation(NamedTuple):
    point: np.ndarray
    value: float
    precision: Precision = Precision.DOUBLE
    residuals: Any = None  # what NumPy can make a vector of; None for a scalar or a failure


@dataclass(frozen=True)
class _Stored:
    """Residuals that are read only when they are needed."""

    calls: "Calls"
    row: int

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.calls.read_row(self.row)


class Calls:
    """A list of evaluations that can only grow, with its columns as arrays."""

    def __init__(self, n: int, calls: Iterable[Evaluation] = ()) -> None:
        self._calls: list[Evaluation] = []
        self._table = np.empty((16, n + 2))
        self._file: Any = None
        self._width = 0
        self.extend(calls)

    def __len__(self) -> int:
        return len(self._calls)

    def __iter__(self) -> Iterator[Evaluation]:
        return iter(self._calls)

    def __getitem__(self, rows: slice) -> list[Evaluation]:
        return self._calls[rows]

    def __reduce__(self) -> tuple[Any, ...]:
        return Calls, (self._table.shape[1] - 2, [_in_memory(call) for call in self])

    def extend(self, calls: Iterable[Evaluation]) -> None:
        for call in calls:
            row = len(self)
            if row == len(self._table):
                self._table = np.vstack([self._table, self._table])
            self._table[row, :-2], self._table[row, -2:] = call.point, (call.value, call.precision)
            if call.residuals is not None:
                call = call._replace(residuals=self._store(row, np.asarray(call.residuals)))
            self._calls.append(call)

    @property
    def points(self) -> np.ndarray:
        return self._table[: len(self), :-2]

    @property
    def values(self) -> np.ndarray:
        return self._table[: len(self), -2]

    @property
    def precisions(self) -> np.ndarray:
        return self._table[: len(self), -1].astype(np.uint8)

    def residuals(self, width: int) -> np.ndarray:
        """A row for each call, of NaN where it failed. A large table is a view of its file."""
        if self._file is None:
            return np.full((len(self), width), np.nan)
        self._fill_to(len(self))
        if 8 * width * len(self) > MOST_IN_MEMORY:
            self._file.flush()
            return np.memmap(self._file, np.float64, "r", shape=(len(self), width))
        self._file.seek(0)
        return np.frombuffer(self._file.read()).reshape(len(self), width).copy()

    def _store(self, row: int, residuals: np.ndarray) -> _Stored:
        if self._file is None:
            self._file, self._width = tempfile.SpooledTemporaryFile(MOST_IN_MEMORY), residuals.size  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._fill_to(row)
        self._file.write(residuals.tobytes())
        return _Stored(self, row)

    def _fill_to(self, rows: int) -> None:
        missing = rows * self._width - self._file.seek(0, os.SEEK_END) // 8
        self._file.write(np.full(missing, np.nan).tobytes())

    def read_row(self, row: int) -> np.ndarray:
        self._file.seek(8 * row * self._width)
        return np.frombuffer(self._file.read(8 * self._width))


def _in_memory(call: Evaluation) -> Evaluation:
    return call if call.residuals is None else call._replace(residuals=np.array(call.residuals))
