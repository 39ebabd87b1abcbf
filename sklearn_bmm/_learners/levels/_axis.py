"""Find the date that is the table's time axis, and the columns that name its series."""

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from ..._encoding import Origin
from ..._folds import numbered
from ..._utils import Floats

_MOST_NAMES = 3
_FEWEST_ROWS_OF_A_SERIES = 8  # on average
_FEWEST_DATES = 12
_TELLING = 0.1  # of the variance, from which a category that comes and goes is a series' name too


def date_feature(X: NDArray, origins: list[Origin]) -> int | None:
    """Of several dates take the latest, since those of birth or of joining lie before an event."""
    medians = {}
    for feature in (feature for feature, origin in enumerate(origins) if origin.is_date):
        days = X[:, feature][~np.isnan(X[:, feature])]
        if 2 * len(days) > len(X) and len(np.unique(days)) >= _FEWEST_DATES:
            medians[feature] = np.median(days)
    return max(medians, key=medians.__getitem__, default=None)


def name_features(
    X: NDArray, days: Floats, y: Floats, origins: list[Origin], is_free: NDArray
) -> list[int]:
    """Add columns for as long as they tell apart the rows of one date."""
    candidates = {}
    for feature in reversed(np.flatnonzero(is_free).tolist()):  # a column's first feature wins
        origin, cells = origins[feature], X[:, feature]
        if origin.is_level or (origin.is_number and np.array_equal(cells, np.round(cells))):
            candidates[origin.column] = feature
    codes = {feature: numbered(np.nan_to_num(X[:, feature])) for feature in candidates.values()}
    moments, whole_days = numbered(days), numbered(np.floor(days))
    ranks = rankdata(y[:, 0])
    names: list[int] = []
    series = np.zeros(len(y), dtype=np.intp)
    while len(names) < _MOST_NAMES:
        left, found = _variance_within(series, ranks), {}
        for feature, own in codes.items():
            finer = numbered(series * len(y) + own)
            n_series = finer.max() + 1
            if n_series == series.max() + 1 or n_series * _FEWEST_ROWS_OF_A_SERIES > len(y):
                continue
            share = 1 - _variance_within(finer, ranks) / max(left, 1e-300)
            n_cells = _count_pairs(moments, finer)
            is_on_most_dates = n_cells > max(
                0.5 * n_series * (moments.max() + 1), 1.5 * _count_pairs(moments, series)
            )
            splits_days = _count_pairs(whole_days, finer) > 1.2 * _count_pairs(whole_days, series)
            if is_on_most_dates or (origins[feature].is_level and splits_days and share > _TELLING):
                found[feature] = share, finer
        if not found:
            break
        names.append(max(found, key=lambda feature: found[feature][0]))
        series = found[names[-1]][1]
    return names


def _count_pairs(first: NDArray, second: NDArray) -> int:
    return len(np.unique(first * len(first) + second))


def _variance_within(codes: NDArray, values: Floats) -> float:
    sizes = np.bincount(codes)
    deviations = values - (np.bincount(codes, values) / sizes)[codes]
    return float(deviations @ deviations / max(len(values) - len(sizes), 1))
