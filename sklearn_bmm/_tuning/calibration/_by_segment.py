"""Find a category within whose large levels the held-out rows are not covered as promised."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from ..._model import Segments
from ..._utils import Floats

_LEVEL = 0.9
ENDS = np.array([1 - _LEVEL, 1, 1 + _LEVEL]) / 2
_FEWEST_ROWS, _LEAST_SHARE = 60, 0.03  # of a large level
_UNLIKELY = 0.002  # by chance, over all the features
_DOUBT = 10  # rows' worth, by which a factor is pulled to 1
_LARGEST_FACTOR = 6.0


def learn_segments(
    cells: NDArray, y: Floats, ends: list[Floats], has_masses: NDArray
) -> Segments | None:
    """Take the held-out rows' features and targets, and each output's quantiles at ``ENDS``.

    A category is any feature with values that many rows share. Each output takes at most one.
    """
    if len(y) < 2 * _FEWEST_ROWS:
        return None
    each = {feature: _large_levels(own) for feature, own in enumerate(cells.T)}
    levels = {feature: own for feature, own in each.items() if own is not None}
    found = []
    for output, (targets, own) in enumerate(zip(y.T, ends, strict=True)):
        errors, (low, _, high) = targets - own[:, 1], (own - own[:, 1:2]).T
        floor = 1e-3 * np.mean(high - low)
        if not floor > 0:
            continue
        scores = np.abs(errors) / np.maximum(np.where(errors > 0, high, -low), floor)
        feature = _most_uneven(levels, scores > np.quantile(scores, _LEVEL))
        if feature is None:
            continue
        values, codes = levels[feature]
        logs = _log_factors(scores, codes, len(values))
        if has_masses[output]:  # an interval that ends on one rightly covers more
            logs = np.maximum(logs, 0.0)
        factors = np.exp(np.r_[logs, 0.0][codes])
        if _interval_score(errors, factors * low, factors * high) < _interval_score(
            errors, low, high
        ):
            is_output = np.arange(y.shape[1]) == output
            found += [
                (feature, value, log * is_output)
                for value, log in zip(values.tolist(), logs, strict=True)
            ]
    return Segments(*map(np.array, zip(*found, strict=True))) if found else None


def _large_levels(cells: NDArray) -> tuple[NDArray, NDArray] | None:
    """Return their values, and each row's place among those, with one more for all other rows."""
    if len(np.unique(cells[:256])) > 0.9 * min(len(cells), 256):  # a quick way past a measurement
        return None
    values, counts = np.unique(cells, return_counts=True, equal_nan=False)
    values = values[
        (counts >= max(_FEWEST_ROWS, _LEAST_SHARE * len(cells))) & (counts < len(cells))
    ]
    if not len(values):
        return None
    return values, np.where(np.isin(cells, values), np.searchsorted(values, cells), len(values))


def _most_uneven(levels: dict[int, tuple[NDArray, NDArray]], is_missed: NDArray) -> int | None:
    """Give the feature over whose levels the misses are least even, if chance is unlikely."""
    share = max(float(is_missed.mean()), 1e-9)
    log_chances = {}
    for feature, (_, codes) in levels.items():
        sizes, misses = np.bincount(codes), np.bincount(codes, is_missed)
        statistic = np.sum(
            np.square(misses - share * sizes) / (share * (1 - share) * np.maximum(sizes, 1))
        )
        log_chances[feature] = (
            np.log(chdtrc(np.count_nonzero(sizes) - 1, statistic) + 1e-300),
            -statistic,
        )
    best = min(log_chances, key=log_chances.__getitem__, default=None)
    return (
        best
        if best is not None and log_chances[best][0] < np.log(_UNLIKELY / len(levels))
        else None
    )


def _log_factors(scores: Floats, codes: NDArray, n_levels: int) -> Floats:
    """Each level is measured against all rows, which keeps the calibration of the whole."""
    overall = max(float(np.quantile(scores, _LEVEL)), 1e-300)
    each = [scores[codes == level] for level in range(n_levels)]
    ratios = np.array([np.quantile(own, _LEVEL, method="higher") / overall for own in each])
    sizes = np.array([len(own) for own in each])
    return np.log(np.clip(ratios, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)) * sizes / (sizes + _DOUBT)


def _interval_score(errors: Floats, low: Floats, high: Floats) -> float:
    misses = np.maximum(low - errors, 0) + np.maximum(errors - high, 0)
    return float(np.mean(high - low + 2 / (1 - _LEVEL) * misses))
