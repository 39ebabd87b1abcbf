"""Find the codes among a feature's training values, and learn to fill in for them and for NaN."""

import numpy as np
from numpy.typing import NDArray

from .._predictor import Filling
from .._utils import Floats

_GAP = 3  # in ranges of the other values, so that a long tail is no code
_NEGATIVE_CODE = -98.5  # -99, -999 and their like lie below this
_MOST_CODES = 3
_RARE = 0.02
_FEWEST_MISSING = 5
_RIDGE = 1e-3
_MOST_ROWS = 20_000


def learn_filling(cells: NDArray, counted: NDArray) -> Filling:
    """Take the features' training values, and the rows that have weight."""
    n_features = cells.shape[1]
    ends, bounds = np.zeros((2, 2, n_features))
    has_level, some = np.zeros(n_features, dtype=bool), np.flatnonzero(counted)
    for feature, column in enumerate(cells.T):
        if len(known := column[counted & ~np.isnan(column)].astype(np.float64)):
            ends[:, feature] = low, high = _range_without_codes(known)
            sound = known[(known >= low) & (known <= high)]
            bounds[:, feature] = _bounds_for_new_rows(sound, known)
            has_level[feature] = min(len(sound), len(some) - len(sound)) >= _FEWEST_MISSING
    values = cells[some[:: 1 + len(some) // _MOST_ROWS]].astype(np.float64)
    is_known = (values >= ends[0]) & (values <= ends[1])
    return Filling(bounds, ends, has_level, *_moments(np.where(is_known, values, 0), is_known))


def _bounds(low: float, high: float, below: float, above: float) -> tuple[float, float]:
    """Widen a range by these multiples of it, but less towards the usual negative codes."""
    span = high - low
    codes = _NEGATIVE_CODE if low >= 0 else min(_NEGATIVE_CODE, low - span)
    return max(low - below * span, codes), high + above * span


def _bounds_for_new_rows(sound: Floats, known: Floats) -> tuple[float, float]:
    """Leave most room on the side of a long tail, and any above a sorted feature, such as time."""
    low, middle, high = np.quantile(sound, [0, 0.5, 1])
    share = (middle - low) / ((high - low) or 1)
    bounds = _bounds(low, high, max(1, _GAP * share), max(1, _GAP * (1 - share)))
    steps = np.diff(sound)
    is_sorted = low < high and ((steps >= 0).all() or (steps <= 0).all())
    return bounds[0], np.inf if is_sorted and known.max() == high else bounds[1]


def _range_without_codes(known: Floats) -> tuple[float, float]:
    """Codes are a few values, or a few rows, that a wide gap cuts off from the others."""
    values, counts = np.unique(known, return_counts=True)
    widest = np.argsort(np.diff(values))[-2 * _MOST_CODES :] + 1
    cuts = np.union1d(widest, np.searchsorted(values[:-1], [_NEGATIVE_CODE]))
    best = 0, len(values)
    for start in [0, *cuts]:
        for stop in [*cuts[cuts > start], len(values)]:
            n_values, n_rows = stop - start, counts[start:stop].sum()
            low, high = _bounds(values[start], values[stop - 1], _GAP, _GAP)
            is_cut_off = (values[:start][-1:] < low).all() and (values[stop:][:1] > high).all()
            are_few = len(values) - n_values <= min(_MOST_CODES, n_values - 1)
            are_rare = n_rows >= (1 - _RARE) * len(known)
            if is_cut_off and (are_few or are_rare) and 1 < n_values < best[1] - best[0]:
                best = start, stop
    return values[best[0]], values[best[1] - 1]


def _moments(values: Floats, is_known: NDArray) -> tuple[Floats, Floats, Floats]:
    counts = np.maximum(is_known.sum(axis=0), 1)
    means = values.sum(axis=0) / counts
    values = np.where(is_known, values - means, 0)
    scales = np.sqrt(np.square(values).sum(axis=0) / counts)
    values /= (scales := np.where(scales > 0, scales, 1))
    # On few rows, any feature would seem to follow from the others.
    ridge = _RIDGE + (len(means) / len(values)) ** 2
    return (
        means,
        scales,
        np.linalg.inv(values.T @ values / len(values) + ridge * np.eye(len(means))),
    )
