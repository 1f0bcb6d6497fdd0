"""Writing a file so that it is whole whenever the process dies."""

import contextlib
import os
import secrets
import stat
import time
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]

# What reading a damaged or foreign file can raise.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    RuntimeError,
    OSError,
    AttributeError,
)
RETRIES = (0.01, 0.05, 0.2, 0.5, 1.0)  # seconds; Windows cannot replace a file that is being read


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[BinaryIO]:
    """A file that takes the target's place, and its mode, once it is complete and on disk."""
    scratch = target.with_name(f".checkpoint-{secrets.token_hex(8)}")
    try:
        with open(scratch, "xb") as file:
            _copy_access(target, scratch)
            yield file
            sync(file)
        _replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)
    _sync_folder(target.parent)


def sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def _copy_access(target: Path, scratch: Path) -> None:
    with contextlib.suppress(OSError):  # there is no such file yet, or no modes on this disk
        old = target.stat()
        scratch.chmod(stat.S_IMODE(old.st_mode))
        if hasattr(os, "chown"):
            os.chown(scratch, -1, old.st_gid)


def _replace(scratch: Path, target: Path) -> None:
    for pause in RETRIES:
        try:
            return os.replace(scratch, target)
        except PermissionError:
            time.sleep(pause)
    os.replace(scratch, target)


def _sync_folder(folder: Path) -> None:
    """Without this a power cut can undo the renaming. Windows and some shares do not offer it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
