"""One output's level in each series: a local line that all share, and one of the series' own.

Amounts are fitted behind a log link, by their ratios to the level, so zeros need no care.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import N_MONTHS, horizon_knots
from ..._utils import Floats

_YEAR = 365.25
NEARLY = 0.9  # of a period, which counts as a whole one
_WINDOWS = 25  # in a long series
_SLOPE_WINDOWS = 3  # over which the last slope is measured
_N_PASSES = 5
_MOST_BINS, _FEWEST_BINS = 200, 16  # of time
_YEARS_OF_A_SEASON = 5  # after which a year counts 1 / e as much for the months' effects
_SHARE_OF_LAST_YEAR = 0.75  # of a path, where a season cannot be told from a trend


class SeriesRows(NamedTuple):
    """The training rows that have a date and a weight. The ``weights`` have a mean of 1."""

    days: Floats
    series: NDArray
    months: NDArray
    y: Floats
    weights: Floats

    def take(self, rows: NDArray) -> "SeriesRows":
        return SeriesRows(*(own[rows] for own in self))


class Level(NamedTuple):
    """All are on the scale of the link.

    ``fitted`` is by row. ``paths`` and ``drifts`` are by series and ``horizon_knots``, and the
    forecast is the path, plus the month, plus a share of the drift.
    """

    fitted: Floats
    paths: Floats
    drifts: Floats
    months: Floats
    end: float
    span: float


def fit_level(rows: SeriesRows, n_series: int, multiplies: bool) -> Level:
    """Fit the parts by turns, each to what the others leave."""
    days, series, months, y, weights = rows
    start, end = days.min(), days.max()
    span = end - start
    n_bins = int(np.clip(4 * len(y) // n_series, _FEWEST_BINS, _MOST_BINS))
    bins = np.rint((days - start) / span * (n_bins - 1)).astype(np.intp)
    times = np.linspace(-span, 0, n_bins)
    window = max(span / _WINDOWS, min(250, span / 3))
    has_seasons = span > 1.9 * _YEAR
    recent = weights * np.exp((days - end) / (_YEARS_OF_A_SEASON * _YEAR))

    mean = np.average(y, weights=weights)
    sizes = np.bincount(series, weights, n_series)
    means = np.where(
        sizes > 0, np.bincount(series, weights * y, n_series) / np.maximum(sizes, 1e-300), mean
    )
    least = 1e-3 * np.where(means > 0, means, 1e-3 * mean + 1e-300)
    own_means = np.log(np.maximum(means, least)) if multiplies else means
    fitted = own_means[series]

    def residuals() -> Floats:
        return y / np.maximum(np.exp(fitted), least[series]) - 1 if multiplies else y - fitted

    def step(change: Floats) -> Floats:
        return np.log1p(np.maximum(change, -0.8)) if multiplies else change

    # What all series share comes first, so that a short one borrows it.
    units = [(np.zeros_like(series), 1), (series, n_series)][: 1 + (n_series > 1)]
    curves = [np.zeros((count, n_bins)) for _, count in units]
    seasons = [np.zeros((count, N_MONTHS)) for _, count in units]
    slopes = np.zeros(n_series)
    for number in range(_N_PASSES):
        for (unit, count), curve, season in zip(units, curves, seasons, strict=True):
            left = residuals()
            sums = _Sums.of(unit, bins, curve.shape, left + curve[unit, bins], left, weights)
            change = step(_local_lines(sums, times, times, window)[0] - curve)
            curve += change
            fitted = fitted + change[unit, bins]
            if number == _N_PASSES - 1:
                slopes = (
                    slopes
                    + _local_lines(sums, times, np.zeros(1), _SLOPE_WINDOWS * window)[1][:, 0]
                )
            if has_seasons:
                left = residuals()
                sums = _Sums.of(
                    unit, months, season.shape, left + season[unit, months], left, recent
                )
                change = step(_effects(sums) - season)
                season += change
                fitted = fitted + change[unit, months]
            if count == 1 and n_series > 1:  # series that cover other periods have other means
                change = step(
                    np.bincount(series, weights * residuals(), n_series) / np.maximum(sizes, 1e-300)
                )
                own_means = own_means + change
                fitted = fitted + change[series]

    levels = own_means[:, None] + sum(curves)
    ahead = horizon_knots(span)
    paths = np.zeros((n_series, len(ahead)))
    drifts = np.outer(slopes, span * -np.expm1(-ahead / span))
    if span >= NEARLY * _YEAR and not has_seasons:
        year_ago = np.minimum(ahead, _YEAR) - _YEAR
        places = np.rint(np.interp(year_ago, times, np.arange(n_bins))).astype(np.intp)
        growth = _growth_in_a_year(rows, n_series, multiplies)
        paths = _SHARE_OF_LAST_YEAR * (levels[:, places] + growth[:, None] - levels[:, -1:])
        drifts *= 1 - _SHARE_OF_LAST_YEAR
    return Level(
        fitted, levels[:, -1:] + paths, drifts, np.zeros((n_series, 1)) + sum(seasons), end, span
    )


def _growth_in_a_year(rows: SeriesRows, n_series: int, multiplies: bool) -> Floats:
    """Compare each series' last weeks with the same weeks a year before, where it has both."""
    ago = rows.days.max() - rows.days
    length = min(ago.max() - _YEAR, _YEAR / 4)
    sizes, means = [], []
    for start in (0, _YEAR):
        weights = rows.weights * ((ago >= start) & (ago <= start + length))
        sizes.append(np.bincount(rows.series, weights, n_series))
        means.append(np.bincount(rows.series, weights * rows.y, n_series) / (sizes[-1] + 1e-300))
    if multiplies:
        floor = 0.02 * (means[0] + means[1]) + 1e-300
        means = [np.log(own + floor) for own in means]
    fewer = np.minimum(*sizes)
    return (means[0] - means[1]) * fewer / (fewer + 1)


class _Sums(NamedTuple):
    """By unit and cell: weights, their squares and weighted values. And a row's variance."""

    weights: Floats
    squares: Floats
    values: Floats
    noise: Floats

    @classmethod
    def of(
        cls,
        units: NDArray,
        cells: NDArray,
        shape: tuple,
        values: Floats,
        errors: Floats,
        weights: Floats,
    ) -> "_Sums":
        places = units * shape[1] + cells
        sums = [
            np.bincount(places, weights * own, shape[0] * shape[1]).reshape(shape)
            for own in (1.0, weights, values)
        ]
        pooled = np.average(np.square(errors), weights=weights)
        noise = (np.bincount(units, weights * np.square(errors), shape[0]) + pooled) / (
            sums[0].sum(axis=1) + 1
        )
        return cls(sums[0], sums[1], sums[2], noise[:, None])


def _local_lines(sums: _Sums, times: Floats, at: Floats, window: float) -> tuple[Floats, Floats]:
    """Return the values and the slopes of lines in Gaussian windows, as (units, len(at))."""
    gaps = (times[:, None] - at) / window
    kernel = np.exp(-np.square(gaps) / 2)
    total, first, second = (sums.weights @ (kernel * gaps**power) for power in range(3))
    total = total + 1e-9
    centres, means = first / total, sums.values @ kernel / total
    # A tenth of a row's worth of doubt holds the slope of a lone row at 0.
    spreads = (
        second
        - first * centres
        + 0.1
        * sums.squares.sum(axis=1, keepdims=True)
        / (sums.weights.sum(axis=1, keepdims=True) + 1e-9)
        + 1e-9
    )
    variances = sums.noise * (sums.squares @ np.square(kernel) + 1e-9) / np.square(total)
    slopes = _shrunk(
        (sums.values @ (kernel * gaps) - first * means) / spreads, variances * total / spreads
    )
    return _shrunk(means - slopes * centres, variances), slopes / window


def _effects(sums: _Sums) -> Floats:
    """Return each cell's mean less its unit's."""
    totals = sums.weights + 1e-9
    overall = sums.values.sum(axis=1, keepdims=True) / totals.sum(axis=1, keepdims=True)
    return _shrunk(
        sums.values / totals - overall, sums.noise * (sums.squares + 1e-9) / np.square(totals)
    )


def _shrunk(estimates: Floats, variances: Floats) -> Floats:
    """Pull them to 0 by as much as their spread is noise, as in empirical Bayes."""
    trust = 1 / (variances + np.median(variances) + 1e-300)
    signal = max(
        float(np.average(np.square(estimates) - variances, weights=np.square(trust / trust.max()))),
        0.0,
    )
    return estimates * signal / (signal + variances + 1e-300)
