"""Progress lines for ``verbose``."""

import sys
import time


class Progress:
    """Report to standard error, as joblib does, at most once for each tenth of the rows.

    With None as its ``label``, it is silent.
    """

    def __init__(self, label: str | None, total: int) -> None:
        self._label = label
        self._total = total
        self._done = 0
        self._started = time.perf_counter()

    def advance(self, n_rows: int) -> None:
        before = self._done
        self._done += n_rows
        if self._label and 10 * before // self._total < 10 * self._done // self._total:
            seconds = time.perf_counter() - self._started
            line = f"{self._label}: {self._done} of {self._total} rows, {seconds:.1f}s\n"
            sys.stderr.write(line)
