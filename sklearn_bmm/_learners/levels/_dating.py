"""Give a regression model on a table with a date the means to forecast."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from ..._encoding import Origin
from ..._folds import FEWEST_ROWS, Errors, FoldPlan, TrainingSet
from ..._model import Calibration, Dated, ForecastWidths, Model, Outlook, key_of, month_of
from ..._tuning import calibration_of
from ..._utils import Floats, binary_unit
from .._learner import FittedPart, Learner
from .._table import TrainingTable
from ._axis import date_feature, name_features
from ._backtest import backtest, fit_widths, share_of_the_slope
from ._smoothing import Level, SeriesRows, fit_level

_TIMES_CHANCE = 30  # rows' worth of variance that time must explain, beside the series' means


def with_forecasts(
    model: Model, table: TrainingTable, X: NDArray, origins: list[Origin], learner: Learner
) -> Model:
    """Return the model as it is, unless the targets clearly move with a date.

    ``X`` has the training rows as new rows would be encoded. The ``learner`` gets what the level
    leaves.
    """
    data = table.data
    date = date_feature(X[data.weights > 0], origins)
    if date is None:
        return model
    kept = np.flatnonzero((data.weights > 0) & ~np.isnan(X[:, date]))
    X, y, weights = X[kept], data.columns[kept], data.weights[kept] / data.weights[kept].mean()
    days = X[:, date].astype(np.float64)
    is_free = np.ones(X.shape[1], dtype=bool) if table.signs is None else table.signs == 0
    features = np.array([date, *name_features(X, days, y, origins, is_free)])
    keys, series = np.unique(
        key_of(X[:, None, features].astype(np.float64), len(features) - 1), return_inverse=True
    )
    series, months = series.ravel(), month_of(days).astype(np.intp)
    multiplies = (y.min(axis=0) >= 0) & (y.max(axis=0) > 0)
    units = np.array([binary_unit(np.abs(own).max()) for own in y.T])  # so that no square overflows
    outputs = [SeriesRows(days, series, months, own, weights) for own in (y / units).T]
    levels = [
        fit_level(rows, len(keys), flag) for rows, flag in zip(outputs, multiplies, strict=True)
    ]
    fitted = np.column_stack([level.fitted for level in levels])
    if not any(map(_moves_with_time, outputs, _levels(fitted, multiplies).T)):
        return model

    end, span = levels[0].end, levels[0].span
    tests = [
        backtest(rows, len(keys), flag, span)
        for rows, flag in zip(outputs, multiplies, strict=True)
    ]
    rows, ahead = tests[0].rows, tests[0].ahead
    if len(np.unique(rows)) < FEWEST_ROWS // 2:
        return model
    left = np.where(multiplies, y / units / _levels(fitted, multiplies), y - fitted * units)
    remainder = _fit_remainder(table, kept, left, origins, learner)
    on_top = np.where(
        np.isnan(remainder.held_out), np.average(left, axis=0, weights=weights), remainder.held_out
    )[rows]

    def forecasts(output: int, share: float) -> Floats:
        sums = tests[output].flat + share * tests[output].drifts
        if multiplies[output]:
            return np.exp(sums) * np.maximum(on_top[:, output], 0) * units[output]
        return sums * units[output] + on_top[:, output]

    shares, centres, by_output = [], [], []
    for output, truth in enumerate(y[rows].T):
        shares.append(share_of_the_slope(partial(forecasts, output), truth, weights[rows]))
        centres.append(forecasts(output, shares[-1]))
        by_output.append(
            fit_widths(
                truth - centres[-1],
                centres[-1],
                series[rows],
                ahead,
                weights[rows],
                len(keys),
                multiplies[output],
                span,
            )
        )
    of_series, *others = (np.array(own) for own in zip(*by_output, strict=True))
    widths = ForecastWidths(of_series.T[:, None], *(own[:, None] for own in others))
    predictions = np.column_stack(centres)
    calibration = _calibrated(
        TrainingSet(None, y[rows], weights[rows], {}),
        predictions,
        widths.at(predictions[..., None], 1.0 * series[rows, None, None], ahead[:, None, None]),
        multiplies,
    )
    if calibration is None:
        return model
    outlook = Outlook(
        features, end, span, keys, *_tables(levels, shares, units, multiplies), multiplies
    )
    return Dated(model, remainder.model, outlook, widths, calibration)


def _levels(sums: Floats, multiplies: NDArray) -> Floats:
    return np.where(multiplies, np.exp(np.clip(sums, -700, 700)), sums)


def _moves_with_time(rows: SeriesRows, levels: Floats) -> bool:
    sizes = np.bincount(rows.series, rows.weights)
    means = (np.bincount(rows.series, rows.weights * rows.y) / sizes)[rows.series]
    before, after = (rows.weights @ np.square(rows.y - own) for own in (means, levels))
    return bool(before - after > min(_TIMES_CHANCE / len(rows.y), 0.5) * before)


def _fit_remainder(
    table: TrainingTable, rows: NDArray, left: Floats, origins: list[Origin], learner: Learner
) -> FittedPart:
    """Features that tell one past day from another are of no use for the days to come."""
    is_used = np.array([not origin.ends_with_training for origin in origins])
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
    if len(rows) == len(table.data.y):
        return part
    is_given = np.packbits(np.isin(np.arange(len(table.data.y)), rows))
    return replace(
        part, model=part.model.with_forests(lambda forest: replace(forest, trained_on=is_given))
    )


def _calibrated(
    data: TrainingSet, predictions: Floats, widths: Floats, multiplies: NDArray
) -> Calibration | None:
    """A forecast may leave the targets' range, but an amount stays one."""
    everything = np.arange(len(data.y))
    found = calibration_of(
        data, predictions, [(everything, everything)], 0.01, widths[..., 0], False
    )
    limits = np.where(multiplies[:, None], [0.0, np.inf], [-np.inf, np.inf])
    return found and replace(found, limits=limits)


def _tables(
    levels: list[Level], shares: list[float], units: Floats, multiplies: NDArray
) -> tuple[Floats, Floats, Floats]:
    """Return the ``paths``, ``drifts`` and ``months`` of an ``Outlook``, in the targets' units."""
    drifts = np.stack(
        [share * level.drifts for share, level in zip(shares, levels, strict=True)], axis=2
    )
    paths = np.stack([level.paths for level in levels], axis=2) + drifts
    months = np.stack([level.months for level in levels], axis=2)
    # A new series is like the mean of the others.
    mean_path = np.where(
        multiplies, logsumexp(paths, axis=0) - np.log(len(paths)), paths.mean(axis=0)
    )
    factors = np.where(multiplies, 1.0, units)
    return (
        np.r_[paths, mean_path[None]] * factors + np.where(multiplies, np.log(units), 0.0),
        np.r_[drifts, drifts.mean(axis=0)[None]] * factors,
        np.r_[months, months.mean(axis=0)[None]] * factors,
    )
