"""Find sentinels among the targets: repeated values, such as -999, that stand for "unknown"."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from ..._utils import Floats, are_nines, fits_a_float

_MOST_SENTINELS = 3  # at each end: unknown, refused and not asked
_STRAY = 0.01  # of the rows may lie beyond the sentinels, or stretch the other end
_FEW_VALUES = 10  # among so few distinct values, wide gaps arise by chance
_STEPS_BELOW = 3  # a centred scale goes on below zero in its own steps, or skips one
# The features predict a value "far better than chance" from this area under the ROC curve on. It
# must also be beyond noise, which out of bag is larger than the formula says, or else near perfect.
_WELL_PREDICTED = 0.65
_STANDARD_ERRORS = 3.5
_NEAR_PERFECT = 0.97


def checked_codes(codes: Any) -> Floats | None:
    """Return the values of the parameter ``codes``, or None for "auto"."""
    if isinstance(codes, str) and codes == "auto":
        return None
    is_list = isinstance(codes, list | tuple | set | frozenset) or np.ndim(codes) == 1
    if not is_list or not all(_is_finite_number(value) for value in codes):
        raise ValueError(
            f"codes must be 'auto' or a list of finite numbers, which may be empty; got {codes!r}."
        )
    return np.array(list(codes), dtype=np.float64)


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and fits_a_float(value)


def is_listed(y: Floats, codes: Floats) -> NDArray:
    """Mark the targets that equal a sentinel value, also where they were once stored as float32."""
    with np.errstate(over="ignore"):
        return np.isin(y, codes) | np.isin(y, codes.astype(np.float32))


def sentinel_values(y: Floats) -> tuple[Floats, NDArray]:
    """Return the values of one output that may be sentinels, and a mask of those that surely are.

    The others could also be right, as a flat fee or a timeout is.
    """
    far: list[float] = []
    for sign in (-1, 1, -1):  # the sentinel values at one end can hide those at the other
        far += list(sign * _far_above(sign * y[~np.isin(y, far)]))
    rest = y[~np.isin(y, far)]
    values = np.array([*far, *_only_negatives(rest)])
    look_like_one = are_nines(values)
    are_a_minority = np.isin(y, values).mean() < 0.5
    may_be_sentinel = (values != 0) & (look_like_one | are_a_minority)
    # Noise can put a few of a non-negative target's values below zero.
    is_non_negative = np.mean(rest[~np.isin(rest, values)] < 0) <= _STRAY
    is_sure = (values < 0) & (look_like_one | (is_non_negative & (values == np.round(values))))
    return values[may_be_sentinel], is_sure[may_be_sentinel]


def is_well_predicted(has_value: NDArray, probabilities: Floats) -> bool:
    """Tell whether held-out ``probabilities``, by row, single out the rows that have a value."""
    n_with = int(has_value.sum())
    n_without = len(has_value) - n_with
    area = (rankdata(probabilities)[has_value].mean() - (n_with + 1) / 2) / n_without
    standard_error = np.sqrt((len(has_value) + 1) / (12 * n_with * n_without))  # Mann and Whitney
    needed = max(_WELL_PREDICTED, 0.5 + _STANDARD_ERRORS * standard_error)
    return bool(area >= min(needed, _NEAR_PERFECT))


def _far_above(y: Floats) -> Floats:
    """Return the repeated values above a gap that is wider than the range below it."""
    values, counts = np.unique(y, return_counts=True)
    lowest = np.quantile(y, _STRAY, method="lower")
    margins = 1 + _FEW_VALUES / np.arange(1, len(values))
    is_wide_gap = np.diff(values) > margins * (values[:-1] - lowest)
    for first in 1 + np.flatnonzero(is_wide_gap):
        are_repeated = counts[first:] > 1
        if (
            values[first - 1] > lowest
            and are_repeated.sum() <= min(_MOST_SENTINELS, int(first) - 1)
            and np.sum(~are_repeated) <= _STRAY * len(y)
        ):
            return values[first:][are_repeated]
    return np.empty(0)


def _only_negatives(y: Floats) -> Floats:
    """Return the negative values if they are few, repeated, round, and apart from the others.

    One that is not round has been computed, as the logarithm of a small count is.
    """
    values, counts = np.unique(y, return_counts=True)
    n_negative = int(np.sum(values < 0))
    negatives = values[:n_negative]
    steps = np.diff(values[n_negative : n_negative + _FEW_VALUES])
    if not 0 < n_negative <= min(_MOST_SENTINELS, len(steps)) or counts[:n_negative].min() == 1:
        return np.empty(0)
    are_round = ((negatives == np.round(negatives)) | are_nines(negatives)).all()
    are_apart = values[n_negative] - negatives[-1] > _STEPS_BELOW * np.median(steps)
    return negatives if are_round and are_apart else np.empty(0)
