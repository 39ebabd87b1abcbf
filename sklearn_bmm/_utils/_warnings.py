"""Warnings that point at the user's line, however deep in the package they arise."""

import warnings
from inspect import currentframe
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def warn(message: str) -> None:
    """Issue a UserWarning at the first caller outside the package."""
    frame = currentframe()
    level = 1
    while frame and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, UserWarning, stacklevel=level)
