"""The printed report, on each of the two outputs at its own level."""

from collections.abc import Iterable
from typing import IO, NamedTuple

import numpy as np

from dfno_jax._adapters.nag.files import FileObjManager, open_unit
from dfno_jax._adapters.nag.handle import Handle

SUMMARY, DETAIL = 1, 2  # the levels from which these are printed
RULE = " " + "-" * 70


class Output(NamedTuple):
    file: IO[str]
    level: int
    lists_options: bool


class Report:
    def __init__(self, handle: Handle, manager: FileObjManager | None) -> None:
        self._handle, settings = handle, handle.settings
        self._frequency = settings["DFO Print Frequency"]
        wanted = (
            (settings["Print File"], settings["Print Level"], settings["Print Options"] == "YES"),
            (settings["Monitoring File"], settings["Monitoring Level"], True),
        )
        self._outputs = [
            Output(open_unit(unit, manager), level, lists_options)
            for unit, level, lists_options in wanted
            if unit >= 0 and level > 0
        ]

    def begin(self, objective: str) -> None:
        lower, upper = self._handle.lower, self._handle.upper
        fixed, free = lower == upper, np.isinf(lower) & np.isinf(upper)
        self._print(
            SUMMARY, [RULE, "  dfno_jax: derivative-free minimisation within bounds", RULE, ""]
        )
        for output in self._outputs:
            if output.lists_options:
                print(*self._handle.settings.listing(), "", sep="\n", file=output.file)
        statistics = [
            " Problem Statistics",
            _entry("  Number of variables", len(lower)),
            _entry("    free", free.sum()),
            _entry("    bounded", (~free & ~fixed).sum()),
            _entry("    fixed", fixed.sum()),
            _entry("  Objective function", objective),
            "",
        ]
        self._print(DETAIL, statistics)
        if self._frequency:
            self._print(
                DETAIL, [RULE, f" {'step':>6} | {'obj':>13} {'rho':>10} | {'nf':>7} |", RULE]
            )

    def log(self, step: int, value: float, resolution: float, calls: int, slow: bool) -> None:
        if self._frequency and step % self._frequency == 0:
            line = f" {step:6} | {value:13.5E} {resolution:10.2E} | {calls:7} |"
            self._print(DETAIL, [line + " s" * slow])

    def end(self, status: str, x: np.ndarray, rinfo: np.ndarray, stats: np.ndarray) -> None:
        settings = self._handle.settings
        lines = [
            RULE,
            f" Status: {status}",
            RULE,
            _entry("Value of the objective", f"{rinfo[0]:.5E}"),
            _entry("Number of objective function evaluations", int(stats[0])),
            _entry("Number of steps", int(stats[3])),
        ]
        if settings["Stats Time"] != "NO":
            clock = "CPU" if settings["Stats Time"] == "CPU" else "wall clock"
            lines += ["", f" Timings, in {clock} seconds"]
            lines += [
                _entry("  Total time", f"{stats[1]:.3f}"),
                _entry("  Time in the objective", f"{stats[2]:.3f}"),
            ]
        if settings["Print Solution"] != "NO":
            lines += [
                "",
                " Computed Solution:",
                f" {'idx':>5} {'Lower bound':>14} {'Value':>14} {'Upper bound':>14}",
            ]
            rows = zip(self._handle.lower, x, self._handle.upper, strict=True)
            lines += [
                f" {i:5} {low:14.5E} {value:14.5E} {high:14.5E}"
                for i, (low, value, high) in enumerate(rows, 1)
            ]
        self._print(SUMMARY, lines)

    def _print(self, level: int, lines: Iterable[str]) -> None:
        for output in self._outputs:
            if output.level >= level:
                print(*lines, sep="\n", file=output.file, flush=True)


def _entry(label: str, value: object) -> str:
    return f" {label:44}{value!s:>14}"
