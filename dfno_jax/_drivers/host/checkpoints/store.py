"""Writing and reading a checkpoint, as one archive or as a journal of them."""

import io
import os
from pathlib import Path

import numpy as np

from dfno_jax._drivers.host.checkpoints import journal
from dfno_jax._drivers.host.checkpoints.archive import (
    VERSION,
    Checkpoint,
    Newer,
    add_entry,
    read_entry,
    tabulate,
)
from dfno_jax._drivers.host.checkpoints.files import DAMAGE, FilePath, replacing


class Writer:
    """Saves one run, again and again."""

    def __init__(self) -> None:
        self._journals: dict[Path, journal.Written] = {}

    def write(self, path: FilePath, checkpoint: Checkpoint) -> None:
        target = Path(os.path.realpath(path))
        try:
            if checkpoint.definition.least_squares or checkpoint.definition.nonlinear:
                # After a failure the file's end is in doubt, so the next save writes all of it.
                last = self._journals.pop(target, None)
                self._journals[target] = journal.write(target, checkpoint, last)
            else:
                np.savez(archive := io.BytesIO(), **tabulate(checkpoint))
                with replacing(target) as file:
                    file.write(archive.getbuffer())
        except OSError as error:
            raise OSError(
                error.errno, f"Cannot write the checkpoint: {error.strerror}", str(path)
            ) from error


def read(path: FilePath) -> Checkpoint:
    with open(path, "rb") as file:
        try:
            if file.read(len(journal.OPENING)) == journal.OPENING:
                return journal.read(file)
            return add_entry(None, read_entry(file, None))
        except Newer as version:
            raise ValueError(
                f"{str(path)!r} has checkpoint format version {version}, which is newer than "
                f"this release's ({VERSION}). Upgrade dfno_jax to open it."
            ) from None
        except DAMAGE as error:
            raise ValueError(
                f"{str(path)!r} is damaged, or is not a dfno_jax checkpoint ({error}). "
                "It was left as it is: move it, or give another path."
            ) from error
