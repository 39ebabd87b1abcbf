"""Choose how many rows a stack can learn from within its time limit, by trials on a few."""

import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

_FIRST_ROWS = 200, 2000  # the least and the most
_FIRST_CELLS = 40_000
_GROWTH = 8  # of the rows, at most, from one trial to the next
# From the first trial, whose time is mostly fixed, time is taken to go with this power of the rows.
_POWER = 0.6
_SHARE_OF_THE_LEAST = 0.5  # of the time left, for the quickest fit. The rest buys more rounds
_SHARE_FOR_FINISHING = 0.1  # of the limit, where no trial has timed it

_Result = TypeVar("_Result")


def fit_in_time(
    fit: Callable[[int, float | None], tuple[_Result, float]],
    n_rows: int,
    n_columns: int,
    deadline: float,
) -> _Result:
    """Return the result of the last call of ``fit``.

    That takes a number of rows and a deadline for its parts, or None for the quickest fit of one
    part. It also returns the seconds that it took after its parts.
    """
    if deadline == np.inf:
        return fit(n_rows, deadline)[0]
    size = int(np.clip(_FIRST_CELLS // max(n_columns, 1), *_FIRST_ROWS))
    if n_rows <= 2 * size:
        return fit(n_rows, deadline - _SHARE_FOR_FINISHING * (deadline - time.time()))[0]

    earlier = None
    while True:
        started = time.time()
        result, finishing = fit(size, None)
        seconds, left = time.time() - started, deadline - time.time()
        if left < 1.2 * seconds:
            return result
        room = max(_SHARE_OF_THE_LEAST * left / seconds, 1.0)
        if room * size >= 4 * n_rows:  # even if time goes with the rows
            most = float(n_rows)
        elif earlier is None:
            most = size * min(room ** (1 / _POWER), _GROWTH)
        else:
            for_a_row = max(seconds - earlier[1], seconds / 3) / (size - earlier[0])
            most = size + (room - 1) * seconds / for_a_row
        is_last = (
            most >= n_rows
            or room < 3 * _GROWTH**_POWER
            or (earlier is not None and most < 3 * _GROWTH * size)
        )
        if is_last:
            last = int(min(most, n_rows))
            return fit(last, deadline - min(finishing * (last / size) ** _POWER, left / 3))[0]
        earlier, size = (size, seconds), _GROWTH * size
