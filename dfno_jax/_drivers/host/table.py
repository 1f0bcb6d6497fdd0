"""Rows of numbers that have been paid for. Many go to a temporary file, while the disk allows."""

import contextlib
import tempfile
import weakref
from typing import Any

import numpy as np

MOST_IN_MEMORY = 2**22  # bytes


class Table:
    """It can only grow, so a view of its rows stays true. Those in a file share one mapping."""

    def __init__(self, width: int) -> None:
        self._rows, self._count = np.empty((0, width)), 0
        self._file: Any = None
        self._spills = True

    def __len__(self) -> int:
        return self._count

    def __reduce__(self) -> tuple[Any, ...]:
        return Table.of, (np.array(self.rows),)

    @classmethod
    def of(cls, rows: np.ndarray) -> "Table":
        table = cls(rows.shape[1])
        for row in rows:
            table.append(row)
        return table

    @property
    def rows(self) -> np.ndarray:
        """Read-only."""
        view = self._rows[: self._count]
        view.flags.writeable = False
        return view

    def append(self, row: np.ndarray) -> None:
        try:
            self._write(row)
        except OSError:  # the disk is full or gone, which must not cost an evaluation
            self._close()
            self._rows, self._spills = np.array(self.rows), False
            self._write(row)
        self._count += 1

    def _write(self, row: np.ndarray) -> None:
        if self._count == len(self._rows):
            self._grow()
        if self._file is None:
            self._rows[self._count] = row
        else:  # through the mapping, a full disk would kill the process
            self._put(self._count, np.asarray(row, np.float64))

    def _grow(self) -> None:
        old, shape = self.rows, (max(2 * self._count, 4), self._rows.shape[1])
        if not self._spills or 8 * shape[0] * shape[1] <= MOST_IN_MEMORY:
            self._rows = np.empty(shape)
            self._rows[: len(old)] = old
            return
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            self._put(0, old)
        self._file.truncate(8 * shape[0] * shape[1])
        self._rows = np.memmap(self._file, np.float64, "r", shape=shape)

    def _put(self, row: int, numbers: np.ndarray) -> None:
        self._file.seek(8 * row * self._rows.shape[1])
        rest = memoryview(numbers.tobytes())
        while rest:
            rest = rest[self._file.write(rest) :]

    def _close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):
                self._file.close()
        self._file = None
