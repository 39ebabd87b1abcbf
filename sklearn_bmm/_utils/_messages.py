"""What the user is told: warnings that point at their own line, progress, and plots."""

import sys
import time
import warnings
from inspect import currentframe
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]

_PATIENCE = 5  # seconds, after which a user starts to wonder


def warn(message: str) -> None:
    """Issue a UserWarning at the first caller outside the package."""
    frame = currentframe()
    level = 1
    while frame and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, UserWarning, stacklevel=level)


def new_axes(owner: str) -> Any:
    """Return those of a new figure. Only ``owner`` needs matplotlib, so it is imported late."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            f"{owner} needs matplotlib: install it, or sklearn-bmm's 'plot' extra."
        ) from error
    return plt.subplots(layout="constrained")[1]


class Progress:
    """Report to standard error, as joblib does, at most once for each tenth of the work.

    With None as its ``label``, it is silent. If it ``is_patient``, it is silent on short work.
    """

    def __init__(
        self, label: str | None, total: int, unit: str = "rows", is_patient: bool = False
    ) -> None:
        self._label = label
        self._total = total
        self._unit = unit
        self._is_patient = is_patient
        self._done = 0
        self._started = time.perf_counter()

    def advance(self, amount: int) -> None:
        before = self._done
        self._done += amount
        if self._label and 10 * before // self._total < 10 * self._done // self._total:
            seconds = time.perf_counter() - self._started
            if not self._is_patient or seconds >= _PATIENCE:
                line = f"{self._label}: {self._done} of {self._total} {self._unit}, {seconds:.1f}s"
                sys.stderr.write(line + "\n")
