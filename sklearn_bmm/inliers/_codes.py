"""Find codes among the targets: a few repeated values, such as -999, that stand for "unknown"."""

import re

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats

_MOST_CODES = 3  # at each end
_STRAY = 0.01  # of the rows may lie beyond the codes, or stretch the range at its other end
_STEPS_BELOW, _FEW_VALUES = 3, 10
_NINES = re.compile(r"-?9+[789](\.9+)?")


def code_values(y: Floats) -> tuple[Floats, NDArray]:
    """Give the values of one output that may be codes, and which of them surely are.

    The others could also be right, as a flat fee is.
    """
    found: list[float] = []
    for sign in (-1, 1, -1):  # the codes at one end can hide those at the other
        found += list(sign * _far_above(sign * y[~np.isin(y, found)]))
    rest = y[~np.isin(y, found)]
    values = np.array([*found, *_only_negatives(rest)])
    are_nines = np.array([bool(_NINES.fullmatch(f"{value:.7g}")) for value in values], dtype=bool)
    is_code = (values != 0) & (are_nines | (np.isin(y, values).mean() < 0.5))
    return values[is_code], (are_nines | ((values < 0) & (np.median(rest) >= 0)))[is_code]


def _far_above(y: Floats) -> Floats:
    """Give the repeated values above a gap that is wider than the range below it."""
    values, counts = np.unique(y, return_counts=True)
    lowest = np.quantile(y, _STRAY, method="lower")
    margins = 1 + _FEW_VALUES / np.arange(1, len(values))  # small counts have gaps by chance
    for first in 1 + np.flatnonzero(np.diff(values) > margins * (values[:-1] - lowest)):
        are_repeated = counts[first:] > 1
        if (
            values[first - 1] > lowest
            and are_repeated.sum() <= min(_MOST_CODES, int(first) - 1)
            and np.sum(~are_repeated) <= _STRAY * len(y)
        ):
            return values[first:][are_repeated]
    return values[:0]


def _only_negatives(y: Floats) -> Floats:
    """Give them unless they go on in the steps of the other values, as on a centred scale."""
    values, counts = np.unique(y, return_counts=True)
    n = int(np.sum(values < 0))
    steps = np.diff(values[n : n + _FEW_VALUES])
    if not (0 < n <= min(_MOST_CODES, len(steps)) and counts[:n].min() > 1):
        return values[:0]
    return values[: n if values[n] - values[n - 1] > _STEPS_BELOW * np.median(steps) else 0]
