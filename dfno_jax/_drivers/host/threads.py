"""Keeping the threads of BLAS out of small steps.

They wait by spinning, so on a busy machine they make a step many times slower. Their number is
one setting for the whole process. So it is lowered only while a step runs and no other thread is
evaluating an objective, which may want them.
"""

import functools
import threading
import weakref
from typing import Any


class _Limiter:
    """A context for each step."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._stepping: list[int] = []  # threads
        self._evaluating: weakref.WeakKeyDictionary[object, int] = weakref.WeakKeyDictionary()
        self._restore: list[tuple[Any, int]] | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._stepping.append(threading.get_ident())
            self._update()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._stepping.remove(threading.get_ident())
            self._update()

    def note_evaluating(self, run: object, evaluating: bool) -> None:
        """Say whether this run's points are being evaluated, by the calling thread."""
        with self._lock:
            if evaluating:
                self._evaluating[run] = threading.get_ident()
            else:
                self._evaluating.pop(run, None)
            if self._stepping:
                self._update()

    def _update(self) -> None:
        # An objective that is itself running a solve is not using its threads.
        wanted = bool(self._stepping) and all(
            thread in self._stepping for thread in self._evaluating.values()
        )
        if wanted and self._restore is None:
            counts = ((library, library.get_num_threads()) for library in _libraries())
            self._restore = [(library, count) for library, count in counts if count > 1]
            for library, _ in self._restore:
                library.set_num_threads(1)
        elif not wanted and self._restore is not None:
            for library, count in self._restore:
                library.set_num_threads(count)
            self._restore = None


@functools.cache
def _libraries() -> list[Any]:
    """Looked up at the first step, by when compiling it has loaded LAPACK."""
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


limiter = _Limiter()
