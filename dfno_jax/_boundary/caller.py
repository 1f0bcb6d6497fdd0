"""Warnings that point at the user's own line."""

import os
import sys
import warnings


def warn(warning: str | Warning) -> None:
    """Issue a warning in the name of the first caller outside this package."""
    package, frame, level = os.path.dirname(os.path.dirname(__file__)), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
