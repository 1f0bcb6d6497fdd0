"""Options files as people save them, and the integer units that name output files."""

import codecs
import io
import os
import re
import sys
from typing import IO, Any

from dfno_jax._adapters.nag.errors import Errno, NagValueError
from dfno_jax._adapters.nag.options import Settings
from dfno_jax._boundary.caller import quoted

LARGEST_FILE = 2**20  # bytes; a list of every option takes 2,000
ERROR_UNIT, INPUT_UNIT, ADVISORY_UNIT, FIRST_UNIT = 0, 5, 6, 50

_MARKS = (  # UTF-32's little-endian mark starts with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


class FileObjManager:
    """Gives open files the unit numbers that options files and the printed output take.

    `locus_in_output` is accepted for scripts that pass it. Lines never carry a locus.
    """

    def __init__(self, fileobjs: Any = None, locus_in_output: bool = True) -> None:
        self._files: list[IO[Any]] = []
        self._redirected: dict[int, IO[Any]] = {}
        if fileobjs is not None and not isinstance(fileobjs, int):  # a switch may come first
            self.register(fileobjs)

    def register(self, fileobjs: Any) -> None:
        """Give a unit to an open file, or to each of a list of them."""
        for fileobj in fileobjs if isinstance(fileobjs, list | tuple) else [fileobjs]:
            self.unit_from_fileobj(fileobj)

    def unit_from_fileobj(self, fileobj: IO[Any]) -> int:
        """The unit of an open file, which is registered if it has none."""
        if not (hasattr(fileobj, "write") or hasattr(fileobj, "read")):
            raise NagValueError(Errno.FILE, f"Expected an open file, not {quoted(fileobj)}.")
        if fileobj not in self._files:
            self._files.append(fileobj)
        return FIRST_UNIT + self._files.index(fileobj)

    def register_to_advunit(self, fileobj: IO[Any]) -> None:
        """Send unit 6, the default `Print File`, to this file."""
        self.register(fileobj)
        self._redirected[ADVISORY_UNIT] = fileobj

    def register_to_errunit(self, fileobj: IO[Any]) -> None:
        """Send unit 0, the one for errors, to this file."""
        self.register(fileobj)
        self._redirected[ERROR_UNIT] = fileobj

    def fileobj_from_unit(self, unit: int) -> IO[Any]:
        """The file that a unit stands for."""
        standard = {ERROR_UNIT: sys.stderr, INPUT_UNIT: sys.stdin, ADVISORY_UNIT: sys.stdout}
        files = standard | self._redirected | dict(enumerate(self._files, FIRST_UNIT))
        if unit not in files:
            raise NagValueError(
                Errno.FILE,
                f"Unit {unit} names no file. Get one from FileObjManager.unit_from_fileobj, and "
                "pass the manager as io_manager.",
            )
        return files[unit]


def file_of(unit: Any, manager: Any) -> IO[Any]:
    return (manager if isinstance(manager, FileObjManager) else FileObjManager()).fileobj_from_unit(
        unit
    )


def open_unit(unit: int, manager: FileObjManager | None) -> IO[str]:
    file = file_of(unit, manager)
    try:
        file.write("")
    except (OSError, TypeError, ValueError, AttributeError) as error:
        raise NagValueError(Errno.FILE, f"Unit {unit} is not open for writing text.") from error
    return file


def apply_file(settings: Settings, source: Any) -> Settings:
    """The settings after the lines between Begin and End."""
    inside = False
    for number, line in enumerate(re.split(r"\r\n|\r|\n", _read(source)), 1):
        content = line.partition("*")[0].replace("\ufeff", "").strip()
        if not inside:
            inside = content.upper().startswith("BEGIN")
        elif content.upper().startswith("END"):
            return settings
        elif content:
            try:
                settings = settings.apply(content)
            except NagValueError as error:
                raise NagValueError(
                    error.errno, f"Options file, line {number}: {error.msg}"
                ) from None
    missing = "End, and may be cut off" if inside else "Begin"
    raise NagValueError(Errno.FILE, f"The options file has no line that starts with {missing}.")


def _read(source: Any) -> str:
    try:
        if isinstance(source, str | os.PathLike):
            with open(source, "rb") as file:
                content = file.read(LARGEST_FILE + 1)
        else:
            content = _undecoded(source).read(LARGEST_FILE + 1)
    except (OSError, ValueError, AttributeError) as error:
        raise NagValueError(Errno.FILE, f"The options file cannot be read: {error}") from error
    if len(content) > LARGEST_FILE:
        raise NagValueError(Errno.FILE, "The options file is too large: the limit is 1 MiB.")
    return content if isinstance(content, str) else _decode(content)


def _undecoded(file: Any) -> Any:
    """A text file's bytes if it is unread, since `open` only guesses at the encoding."""
    unread = isinstance(file, io.TextIOWrapper) and file.seekable() and file.tell() == 0
    return file.buffer if unread else file


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding, errors="replace")
    if content.count(0) > len(content) // 8:  # UTF-16 without a mark: ASCII has a zero beside it
        little_endian = content[1::2].count(0) > content[::2].count(0)
        return content.decode("utf-16-le" if little_endian else "utf-16-be", errors="replace")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:  # names and values are ASCII, so any code page will do for the rest
        return content.decode("latin-1")
