"""Find the sentinel values in a feature, and learn to fill in for them and for NaN.

A sentinel value is a number that stands for "unknown", such as -999.
"""

import numpy as np
from numpy.typing import NDArray

from ..._model import Filling
from ..._utils import NINES, Floats, are_nines

# The gap that cuts a sentinel value off, in ranges of the other values. With less, long tails were
# cut.
_GAP = 3
_NEGATIVE_SENTINEL = -98.5  # -99, -999 and their like lie below this
# Sentinels are a few values (unknown, refused, not asked), or any values in a few rows
# (slipped units).
_MOST_SENTINELS = 3
_RARE = 0.02
_FEWEST_MISSING = 5  # rows, from which a constant of their own beats the regression
_RIDGE = 1e-3  # keeps the correlation matrix invertible when a column repeats another
_MOST_ROWS = 20_000  # more do not improve a correlation matrix of at most 128 features


def learn_filling(cells: NDArray, counted: NDArray, are_computed: NDArray) -> Filling:
    """Learn from ``cells``, of shape (n_rows, n_features), in the rows marked as ``counted``.

    Features that ``are_computed``, as a category's mean is, hold no sentinel values.
    """
    n_features = cells.shape[1]
    rows = np.flatnonzero(counted)
    ends = np.zeros((2, n_features))
    bounds = np.zeros((2, n_features))
    training_codes = np.full((2, 2, n_features), np.nan)
    has_level = np.zeros(n_features, dtype=bool)
    for feature, column in enumerate(cells.T):
        present = column[counted & ~np.isnan(column)].astype(np.float64)
        if not len(present):
            continue
        low, high = (
            (present.min(), present.max())
            if are_computed[feature]
            else _range_without_sentinels(present)
        )
        real = present[(present >= low) & (present <= high)]
        ends[:, feature] = low, high
        bounds[:, feature] = bounds_for_new_rows(real, has_high_sentinels=present.max() > high)
        has_level[feature] = min(len(real), len(rows) - len(real)) >= _FEWEST_MISSING
        for side, codes in enumerate((present[present < low], present[present > high])):
            if len(codes):
                training_codes[side, :, feature] = codes.min(), codes.max()

    sample = cells[rows[:: 1 + len(rows) // _MOST_ROWS]].astype(np.float64)
    means, scales, precision = _moments(sample, (sample >= ends[0]) & (sample <= ends[1]))
    return Filling(
        bounds=bounds,
        training_codes=training_codes,
        usual_codes=NINES,
        ends=ends,
        has_level=has_level,
        means=means,
        scales=scales,
        precision=precision,
    )


def _negative_sentinels_below(low: float, high: float) -> float:
    """Return where values such as -999 are out of place, though the gap to them may be small."""
    return _NEGATIVE_SENTINEL if low >= 0 else min(_NEGATIVE_SENTINEL, low - (high - low))


def bounds_for_new_rows(real: Floats, has_high_sentinels: bool) -> tuple[float, float]:
    """Return the range within which even a value that is written like a sentinel value is real.

    It leaves most room on the side of a long tail.
    """
    low, middle, high = np.quantile(real, [0, 0.5, 1])
    span = high - low
    share_below = (middle - low) / (span or 1)
    lower = max(low - max(1, _GAP * share_below) * span, _negative_sentinels_below(low, high))
    steps = np.diff(real)
    is_sorted = low < high and ((steps >= 0).all() or (steps <= 0).all())
    if is_sorted and not has_high_sentinels:  # time, which goes on
        return lower, np.inf
    if np.array_equal(real, np.round(real)):  # a count of days does reach 999
        return lower, high + _GAP * span
    return lower, high + max(1, _GAP * (1 - share_below)) * span


def _range_without_sentinels(present: Floats) -> tuple[float, float]:
    """Return the narrowest range whose outside holds only sentinel values."""
    values, counts = np.unique(present, return_counts=True)
    after_wide_gaps = np.argsort(np.diff(values))[-2 * _MOST_SENTINELS :] + 1
    cuts = np.union1d(after_wide_gaps, np.searchsorted(values[:-1], [_NEGATIVE_SENTINEL]))
    best = slice(0, len(values))
    for start in [0, *cuts]:
        for stop in [*cuts[cuts > start], len(values)]:
            inside = slice(start, stop)
            is_narrower = 1 < stop - start < best.stop - best.start
            if is_narrower and _are_sentinels_outside(values, counts, inside):
                best = inside
    return values[best][0], values[best][-1]


def _are_sentinels_outside(values: Floats, counts: NDArray, inside: slice) -> bool:
    """Tell whether the sorted distinct ``values`` outside this slice are few and far from it."""
    real = values[inside]
    are_few = len(values) - len(real) <= min(_MOST_SENTINELS, len(real) - 1)
    are_rare = counts[inside].sum() >= (1 - _RARE) * counts.sum()
    if not (are_few or are_rare):
        return False
    gap = _GAP * (real[-1] - real[0])
    below = values[: inside.start]
    # An overdraft is as negative as a sentinel value, but is neither repeated nor written like one.
    looks_like_one = (counts[: inside.start] > 1) | are_nines(below)
    is_negative_sentinel = looks_like_one & (below < _negative_sentinels_below(real[0], real[-1]))
    is_far_below = below < real[0] - gap
    is_far_above = values[inside.stop :] > real[-1] + gap
    return bool((is_far_below | is_negative_sentinel).all() and is_far_above.all())


def _moments(values: Floats, is_real: NDArray) -> tuple[Floats, Floats, Floats]:
    """Return the means, the standard deviations and the precision matrix of the real values."""
    n_rows, n_features = values.shape
    counts = np.maximum(is_real.sum(axis=0), 1)
    means = np.where(is_real, values, 0).sum(axis=0) / counts
    deviations = np.where(is_real, values - means, 0)
    scales = np.sqrt(np.square(deviations).sum(axis=0) / counts)
    scales = np.where(scales > 0, scales, 1)
    deviations /= scales
    # On few rows, any feature would seem to follow from the others.
    ridge = _RIDGE + (n_features / n_rows) ** 2
    correlations = deviations.T @ deviations / n_rows
    return means, scales, np.linalg.inv(correlations + ridge * np.eye(n_features))
