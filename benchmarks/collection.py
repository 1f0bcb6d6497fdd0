"""The CUTEst problems that `optiprofiler` ships, less those that the method was tuned on."""

import csv
import importlib
import sys
from pathlib import Path

import numpy as np
from optiprofiler.problem_libs import s2mpj
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load as load

FOLDER = Path(s2mpj.__file__).parent

# The functions that the method's constants were chosen on, under any of their CUTEst names.
# For nonlinear constraints, that is also the family HS.
TUNED_ON = """
    ARGLINA ARGLINB ARGLINC ARGTRIGLS ARWHEAD BARD BDQRTIC BOX2 BOX3 BROWNAL BROWNDEN BROYDN3DLS
    CHEBYQAD CHNROSNB CHNRSNBM CUBE ERRINROS ERRINRSM EXTROSNB FLETCHCR FREUROTH GENROSE GENROSEB
    HEART6LS HEART8LS HELIX HS1 HS2 JENSMP KOWOSB MANCINO MEYER3 MGH09LS MGH10LS MGH10SLS MGH17LS
    MGH17SLS NONDIA OSBORNEA OSBORNEB PENALTY1 POWELLBC POWELLSG ROSENBR ROSENBRTU VARDIM WATSON
    ARGLALE ARGLBLE ARGTRIG BARDNE BROWNDENE BROYDN3D CUBENE ERRINROSNE ERRINRSMNE EXTROSNBNE
    FREURONE GENROSEBNE HELIXNE HS1NE HS2NE KOWOSBNE MANCINONE MEYER3NE MGH09 MGH10 OSBORNE1
    PENLT1NE RSNBRNE VARDIMNE
""".split()  # noqa: SIM905


def terms(name):
    """CUTEst's groups and elements, which set the time that an evaluation takes."""
    if str(FOLDER / "src") not in sys.path:
        sys.path.append(str(FOLDER / "src"))
    native = getattr(importlib.import_module(f"python_problems.{name}"), name)()
    return sum(len(getattr(native, part, [])) for part in ("objgrps", "congrps", "elftype"))


def choose(kind, variables, most_terms):
    """Names by size. The kind is "bounds", "linear", "nonlinear" or "equations"."""

    def kind_of(row):
        if row["isfeasibility"] == "1":
            return "equations" if row["m_ub"] == "0" and row["m_eq"] != "0" else None
        return {"u": "bounds", "b": "bounds", "l": "linear", "n": "nonlinear"}.get(row["ptype"])

    with open(FOLDER / "probinfo_python.csv", newline="") as file:
        rows = [row for row in csv.DictReader(file) if kind_of(row) == kind]
    rows = [row for row in rows if int(row["dim"]) in variables and int(row["mcon"]) <= most_terms]
    names = [row["problem_name"] for row in sorted(rows, key=lambda row: int(row["dim"]))]
    names = [name for name in names if kind != "nonlinear" or not name.startswith("HS")]
    return [name for name in names if name not in TUNED_ON and terms(name) <= most_terms]


def residuals_of(problem):
    """The equations of a problem of that kind, as one function."""
    return lambda x: np.concatenate([problem.aeq @ x - problem.beq, problem.ceq(x)])


__all__ = ["choose", "load", "residuals_of"]
