"""Speaking to the user: warnings that point at their own line, and their values in errors."""

import os
import sys
import warnings

LONGEST_QUOTE = 80


def warn(warning: str | Warning) -> None:
    """Issue a warning in the name of the first caller outside this package."""
    package, frame, level = os.path.dirname(os.path.dirname(__file__)), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def quoted(value: object) -> str:
    text = repr(value)
    return text if len(text) <= LONGEST_QUOTE else text[: LONGEST_QUOTE - 3] + "..."
