"""Give a regression model on a table with a date the means to forecast."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from ..._folds import FEWEST_ROWS, Errors, FoldPlan, TrainingSet
from ..._model import Dated, ForecastWidths, Model, NewTable, Outlook, key_of, month_of
from ..._tuning import calibration_of
from ..._utils import Floats, binary_unit
from .._learner import FittedPart, Learner
from .._table import TrainingTable
from ._axis import date_feature, name_features
from ._backtest import Backtest, backtest, fit_widths, share_of_the_slope
from ._smoothing import NEARLY, Level, SeriesRows, fit_level

_TIMES_CHANCE = 30  # rows' worth of variance that time must explain, beside the series' means
_LEAST_RATIO = 0.05  # of a row's expected amount to its level
_FLOOR_OF_WIDTHS = 0.01  # in typical widths


class _Target(NamedTuple):
    """One output's ``rows``, whose targets are in this ``unit`` so that no square overflows."""

    rows: SeriesRows
    multiplies: bool
    unit: float

    def level(self, n_series: int) -> Level:
        return fit_level(self.rows, n_series, self.multiplies)

    def left_by(self, level: Level) -> Floats:
        y = self.rows.y
        return y * np.exp(-level.fitted) if self.multiplies else (y - level.fitted) * self.unit

    def without(self, on_top: Floats) -> "_Target":
        """Take the other features' effects out, after which the level shows more clearly."""
        rows = self.rows
        if not self.multiplies:
            return self._replace(rows=rows._replace(y=rows.y - on_top / self.unit))
        ratios = np.maximum(on_top, _LEAST_RATIO)
        return self._replace(rows=rows._replace(y=rows.y / ratios, weights=rows.weights * ratios))

    def forecasts(self, test: Backtest, on_top: Floats, share_of_slope: float) -> Floats:
        sums = test.flat + share_of_slope * test.drifts
        if self.multiplies:
            return np.exp(sums) * np.maximum(on_top, 0) * self.unit
        return sums * self.unit + on_top


def learn_to_forecast(
    table: TrainingTable, learner: Learner | None
) -> Callable[[Model], Dated] | None:
    """Return what makes a model of this table forecast, if its targets clearly move with a date.

    The ``learner`` gets what the level leaves.
    """
    if learner is None or table.encoder is None:
        return None
    data, origins = table.data, table.origins()
    if (date := date_feature(table.X[data.weights > 0], origins)) is None:
        return None
    kept = np.flatnonzero((data.weights > 0) & ~np.isnan(table.X[:, date]))
    X, y, weights = (
        table.as_new_rows()[kept],
        data.columns[kept],
        data.weights[kept] / data.weights[kept].mean(),
    )
    days = X[:, date].astype(np.float64)
    is_free = np.ones(X.shape[1], dtype=bool) if table.signs is None else table.signs == 0
    features = np.array([date, *name_features(X, days, y, origins, is_free)])
    keys, series = np.unique(
        key_of(X[:, None, features].astype(np.float64), len(features) - 1).ravel(),
        return_inverse=True,
    )
    months = month_of(days).astype(np.intp)
    outputs = []
    for own in y.T:
        unit = float(binary_unit(np.abs(own).max()))
        outputs.append(
            _Target(
                SeriesRows(days, series, months, own / unit, weights),
                bool(own.min() >= 0 and own.max() > 0),
                unit,
            )
        )
    levels = [output.level(len(keys)) for output in outputs]
    if not any(map(_moves_with_time, outputs, levels)):
        return None

    end, span = levels[0].end, levels[0].span
    left = np.column_stack(list(map(_Target.left_by, outputs, levels)))
    is_used = np.array([span >= NEARLY * origin.period for origin in origins])
    remainder = _fit_remainder(table, kept, left, is_used, learner)
    on_top = np.where(np.isnan(remainder.held_out), weights @ left / len(left), remainder.held_out)
    outputs = list(map(_Target.without, outputs, on_top.T))
    tests = [backtest(output.rows, len(keys), output.multiplies, span) for output in outputs]
    rows, ahead = tests[0].rows, tests[0].ahead
    if len(rows) < FEWEST_ROWS:
        return None
    # Out of bag, a row's neighbours in time would give its error away.
    is_early = days < days[rows].min()
    early = _fit_remainder(table, kept[is_early], left[is_early], is_used, learner)
    on_top = early.model.predict(NewTable(X[rows]))[..., 0]

    tested = TrainingSet(None, y[rows], weights[rows], {})
    shares, centres, by_output = [], [], []
    for output, test, added, truth in zip(outputs, tests, on_top.T, y[rows].T, strict=True):
        forecasts_at = partial(output.forecasts, test, added)
        shares.append(share_of_the_slope(forecasts_at, truth, tested.weights))
        centres.append(forecasts_at(shares[-1]))
        by_output.append(
            fit_widths(
                truth - centres[-1],
                centres[-1],
                series[rows],
                ahead,
                tested.weights,
                len(keys),
                output.multiplies,
                span,
            )
        )
    of_series, *others = (np.array(own) for own in zip(*by_output, strict=True))
    widths = ForecastWidths(of_series.T[:, None], *(own[:, None] for own in others))
    predictions = np.column_stack(centres)
    own_widths = widths.at(
        predictions[..., None], 1.0 * series[rows, None, None], ahead[:, None, None]
    )
    everything = [(np.arange(len(rows)),) * 2]
    found = calibration_of(
        tested, predictions, everything, _FLOOR_OF_WIDTHS, own_widths[..., 0], False
    )
    if found is None:
        return None

    multiplies = np.array([output.multiplies for output in outputs])
    tables = [
        _tables(output, len(keys), share) for output, share in zip(outputs, shares, strict=True)
    ]
    paths, drifts, by_month = (np.stack(own, axis=2) for own in zip(*tables, strict=True))
    # A forecast may leave the targets' range, but an amount stays one.
    limits = np.where(multiplies[:, None], [0.0, np.inf], [-np.inf, np.inf])
    return partial(
        Dated,
        remainder=remainder.model,
        outlook=Outlook(features, end, span, keys, paths, drifts, by_month, multiplies),
        widths=widths,
        calibration=replace(found, limits=limits),
    )


def _moves_with_time(output: _Target, level: Level) -> bool:
    rows = output.rows
    sizes = np.bincount(rows.series, rows.weights)
    means = (np.bincount(rows.series, rows.weights * rows.y) / sizes)[rows.series]
    levels = np.exp(level.fitted) if output.multiplies else level.fitted
    before, after = (rows.weights @ np.square(rows.y - own) for own in (means, levels))
    return bool(before - after > min(_TIMES_CHANCE / len(rows.y), 0.5) * before)


def _fit_remainder(
    table: TrainingTable, rows: NDArray, left: Floats, is_used: NDArray, learner: Learner
) -> FittedPart:
    """A part of a date that has not yet come again only tells one past day from another."""
    X, X_held_out = (
        np.where(is_used, own[rows], np.float32(0)) for own in (table.X, table.X_held_out)
    )
    weights = None if table.data.sample_weight is None else table.data.weights[rows]
    data = TrainingSet(
        X, left[:, 0] if left.shape[1] == 1 else left, weights, {}, held_out_features=X_held_out
    )
    folds = FoldPlan(Errors(), data).comparing(np.arange(len(rows))[:, None])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the model itself has given its own
        part = learner.fit(
            TrainingTable(data, data, X, X_held_out, folds, None, table.signs, table.seed), None
        )
    assert part is not None
    return part


def _tables(output: _Target, n_series: int, share_of_slope: float) -> list[Floats]:
    """Return one output's ``paths``, ``drifts`` and ``months``. A new series is like the mean."""
    level = output.level(n_series)
    paths = level.paths + share_of_slope * level.drifts
    tables = [
        np.r_[own, own.mean(axis=0)[None]] for own in (paths, paths - paths[:, :1], level.months)
    ]
    if not output.multiplies:
        return [output.unit * own for own in tables]
    tables[0][-1] = logsumexp(tables[0][:-1], axis=0) - np.log(n_series)
    tables[0] += np.log(output.unit)
    return tables
