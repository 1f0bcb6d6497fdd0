"""NAG's options. One table drives their parsing, checking, getting and listing."""

import math
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from dfno_jax._adapters.nag.errors import Errno, NagValueError
from dfno_jax._boundary.caller import quoted

EPS = 2.0**-53


@dataclass(frozen=True)
class Option(ABC):
    name: str
    default: Any
    native: str | None = None  # the keyword of `Optimizer` that takes the value as it is

    @abstractmethod
    def parse(self, text: str) -> Any:
        """The value for a text in upper case and without white space."""

    def format(self, value: Any) -> str:
        return str(value).title()

    def refuse(self, errno: Errno, text: str, wanted: str) -> NagValueError:
        if errno == Errno.NOT_A_NUMBER and "," in text:
            wanted += ". A comma is ambiguous: use a decimal point, and no thousands separator"
        return NagValueError(errno, f"{self.name} cannot be {quoted(text)}: it must be {wanted}.")


@dataclass(frozen=True)
class Integer(Option):
    least: int = 0
    most: int = 2**31 - 1

    def parse(self, text: str) -> int:
        if not re.fullmatch(r"[+-]?[0-9]+", text):
            raise self.refuse(Errno.NOT_A_NUMBER, text, "an integer, in digits alone")
        if not self.least <= float(text) <= self.most:
            wanted = f"from {self.least} to {self.most}" if self.least < self.most else _only(self)
            raise self.refuse(Errno.INTEGER_RANGE, text, wanted)
        return int(float(text))


@dataclass(frozen=True)
class Real(Option):
    above: float | None = None
    least: float = -math.inf
    may_be_infinite: bool = False

    def parse(self, text: str) -> float:
        if not re.fullmatch(
            r"[+-]?(([0-9]+(\.[0-9]*)?|\.[0-9]+)([ED][+-]?[0-9]+)?|INF(INITY)?)", text
        ):
            raise self.refuse(Errno.NOT_A_NUMBER, text, "a real number")
        value = float(text.replace("D", "E"))
        if math.isinf(value) and not self.may_be_infinite:
            raise self.refuse(Errno.REAL_RANGE, text, "finite")
        if self.above is not None and value <= self.above:
            raise self.refuse(Errno.REAL_RANGE, text, f"above {self.above:g}")
        if value < self.least:
            raise self.refuse(Errno.REAL_RANGE, text, f"at least {self.least:g}")
        return value

    def format(self, value: float) -> str:
        return f"{value:.5E}"


@dataclass(frozen=True)
class Word(Option):
    choices: tuple[str, ...] = ("YES", "NO")

    def parse(self, text: str) -> str:
        matches = [choice for choice in self.choices if _squeeze(choice).startswith(text)]
        if len(matches) != 1:
            wanted = f"one of {', '.join(self.choices)}" if self.choices[1:] else _only(self)
            raise self.refuse(Errno.WORD_RANGE, text, wanted)
        return matches[0]


LEAST_SQUARES = (
    Real("DFLS Small Residuals Tol", EPS**0.75, least=0),
    Word("DFO Initial Interp Points", "COORDINATE", choices=("COORDINATE",)),
    Integer("DFO Number Initial Points", 0, most=0),
    Word("DFO Version", "LATEST", choices=("LATEST",)),
)
TABLE = (
    *LEAST_SQUARES,
    Word("DFNO Detect Unbounded", "YES"),
    Real("DFNO Objective Limit", -math.inf, may_be_infinite=True),
    Integer("DFO Maximum Slow Steps", 20, "max_slow_steps"),
    Integer("DFO Max Objective Calls", 500, "max_evals", least=1),
    Integer("DFO Max Soft Restarts", 5, "max_restarts", least=1),
    Integer("DFO Max Unsucc Soft Restarts", 3, "max_failed_restarts", least=1),
    Word("DFO Model", "ADAPTIVE", choices=("ADAPTIVE", "CLASSIC")),
    Integer("DFO Monitor Frequency", 0),
    Real("DFO Noise Level", 0.0, least=0),
    Word("DFO Noisy Problem", "NO"),
    Integer("DFO Number Interp Points", 0),
    Integer("DFO Number Soft Restarts Pts", 3, "restart_points", least=1),
    Integer("DFO Print Frequency", 1),
    Integer("DFO Random Seed", -1, least=-1),
    Real("DFO Starting Trust Region", 0.1, "radius_init", above=EPS),
    Real("DFO Trust Region Slow Tol", EPS**0.25, "slow_radius", above=EPS),
    Real("DFO Trust Region Tolerance", EPS**0.37, "radius_final", above=EPS),
    Real("Infinite Bound Size", 1e20, least=1000, may_be_infinite=True),
    Integer("Monitoring File", -1, least=-1),
    Integer("Monitoring Level", 4, most=5),
    Integer("Print File", 6, least=-1),
    Integer("Print Level", 2, most=5),
    Word("Print Options", "YES"),
    Word("Print Solution", "NO", choices=("YES", "NO", "ALL", "X")),
    Word("Stats Time", "NO", choices=("YES", "NO", "CPU", "WALL CLOCK")),
    Word("Task", "MINIMIZE", choices=("MINIMIZE", "MAXIMIZE", "FEASIBLE POINT")),
    Real("Time Limit", 1e6, above=0, may_be_infinite=True),
)
_DEFAULTS = {option.name: option.default for option in TABLE}


def _only(option: Option) -> str:
    return f"{option.default}, the only value that this solver offers"


def _squeeze(text: str) -> str:
    """Upper case without white space, and with a word processor's characters made plain."""
    plain = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    return "".join(plain.split()).upper()


def _abbreviations(name: str) -> str:
    """A pattern for the name with any of its words cut short."""
    prefixes = ([word[:end] for end in range(1, len(word) + 1)] for word in name.upper().split())
    return "".join(f"(?:{'|'.join(choices)})" for choices in prefixes)


def find(name: str) -> Option:
    matches = [
        option for option in TABLE if re.fullmatch(_abbreviations(option.name), _squeeze(name))
    ]
    # A short name that meant one of the general options still does.
    matches = [option for option in matches if option not in LEAST_SQUARES] or matches
    if len(matches) != 1:
        cause = (
            f"could be {' or '.join(option.name for option in matches)}"
            if matches
            else "is unknown"
        )
        raise NagValueError(Errno.UNKNOWN_OPTION, f"The option {name.strip()!r:.80} {cause}.")
    return matches[0]


@dataclass(frozen=True)
class Settings:
    """The values that the user has set. Changing one gives new settings."""

    chosen: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.chosen[name] if name in self.chosen else _DEFAULTS[name]

    def annotation(self, name: str) -> str:
        return "U" if name in self.chosen else "d"

    def native(self) -> dict[str, Any]:
        return {option.native: self[option.name] for option in TABLE if option.native}

    def apply(self, line: str) -> "Settings":
        """The settings after one `Name = value`."""
        name, equals, text = line.partition("*")[0].partition("=")
        if len(_squeeze(name)) > 2 and "DEFAULTS".startswith(_squeeze(name)):
            return Settings({})
        if not equals:
            raise NagValueError(
                Errno.NO_EQUALS, f"Expected 'Name = value', not {line.strip()!r:.80}."
            )
        option, text = find(name), _squeeze(text)
        others = {key: value for key, value in self.chosen.items() if key != option.name}
        return Settings(
            others if text == "DEFAULT" else {**others, option.name: option.parse(text)}
        )

    def listing(self) -> Iterator[str]:
        """Lines that read back as an options file."""
        yield " Begin of Options"
        for option in TABLE:
            value, mark = option.format(self[option.name]), self.annotation(option.name)
            yield f"     {option.name.title():30}={value:>20}     * {mark}"
        yield " End of Options"
