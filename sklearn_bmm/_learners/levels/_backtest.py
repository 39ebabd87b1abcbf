"""Refit the level at earlier dates, to learn how much of a slope lasts and how errors grow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import horizon_knots
from ..._utils import Floats
from ._smoothing import SeriesRows, fit_level

_ORIGINS = np.linspace(0.5, 0.95, 10)  # in shares of the dates
_REACH = 0.25  # of the span, up to which each origin forecasts
_MOST_ROWS = 2000  # of an origin
_SHARES_OF_THE_SLOPE = np.array([0.0, 0.5, 1.0])
_SHARPNESS = 8  # a share that erred a tenth more counts half as much
_DOUBT = 30  # errors' worth, by which a series' own width is pulled to that of all


class Backtest(NamedTuple):
    """Forecasts of the level for some ``rows``, on the scale of the link: ``flat`` plus a drift."""

    rows: NDArray
    ahead: Floats
    flat: Floats
    drifts: Floats


def backtest(rows: SeriesRows, n_series: int, multiplies: bool, span: float) -> Backtest:
    """A row is forecast only if its series has begun. The same rows serve for any output."""
    dates = np.unique(rows.days)
    found = []
    for number, end in enumerate(np.unique(dates[(_ORIGINS * (len(dates) - 1)).astype(int)])):
        past = rows.take(np.flatnonzero(rows.days <= end))
        has_begun = np.bincount(past.series, minlength=n_series) > 0
        later = np.flatnonzero(
            (rows.days > end) & (rows.days <= end + _REACH * span) & has_begun[rows.series]
        )
        later = np.sort(np.random.default_rng(number).permutation(later)[:_MOST_ROWS])
        level = fit_level(past, n_series, multiplies)
        ahead, series = rows.days[later] - end, rows.series[later]
        knots = horizon_knots(level.span)
        places = np.interp(ahead, knots, np.arange(len(knots)))
        low = np.minimum(places.astype(np.intp), len(knots) - 2)
        path, drift = (
            own[series, low] + (places - low) * (own[series, low + 1] - own[series, low])
            for own in (level.paths, level.drifts)
        )
        found.append(
            (
                later,
                ahead,
                path + level.months[series, rows.months[later]],
                drift,
            )
        )
    return Backtest(*map(np.concatenate, zip(*found, strict=True)))


def share_of_the_slope(
    forecasts_at: Callable[[float], Floats], y: Floats, weights: Floats
) -> float:
    """Lean to the share that erred least. A few origins are too few to choose outright."""
    losses = (
        np.array([weights @ np.abs(y - forecasts_at(share)) for share in _SHARES_OF_THE_SLOPE])
        + 1e-300
    )
    trust = (losses.min() / losses) ** _SHARPNESS
    return float(trust @ _SHARES_OF_THE_SLOPE / trust.sum())


def fit_widths(
    errors: Floats,
    centres: Floats,
    series: NDArray,
    ahead: Floats,
    weights: Floats,
    n_series: int,
    multiplies: bool,
    span: float,
) -> tuple[Floats, float, float, float]:
    """Return one output's ``ForecastWidths``, by the likelihood of exponential errors."""
    sizes, shares = np.abs(errors), weights / weights.sum()
    floor = max(
        0.02 * float(np.median(np.abs(centres))), 1e-3 * float(shares @ np.abs(centres)), 1e-300
    )
    counts = np.bincount(series, weights / weights.mean(), n_series + 1)
    found = []
    for power in (0.5, 1.0) if multiplies else (0.0,):
        for doubling in span * 2.0 ** np.arange(-8, 1):
            widths = (np.maximum(centres, 0) + floor) ** power * np.sqrt(1 + ahead / doubling)
            scaled = sizes / widths
            mean = max(float(shares @ scaled), 1e-300)
            own = (
                np.bincount(series, scaled * weights / weights.mean(), n_series + 1) + _DOUBT * mean
            ) / (counts + _DOUBT)
            found.append(
                (
                    shares @ (np.log(widths * own[series]) + scaled / own[series]),
                    own,
                    power,
                    doubling,
                )
            )
    _, own, power, doubling = min(found, key=lambda candidate: candidate[0])
    return own, power, floor, doubling
