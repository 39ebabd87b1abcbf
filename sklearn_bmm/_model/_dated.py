"""Forecast a row that is dated after the training rows. The formulas also run on ONNX tensors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._encoding import Calendar
from .._storage import record
from .._utils import Floats
from ._calibrated import even_spread
from ._lookups import place_among, read_at
from ._model import Model, Wrapper
from ._trend import Baseline, clipped
from ._uncertainty import Calibration

N_MONTHS = 12
_SHARE_OF_THE_PRESENT = 1 / 3
_FARTHEST = 100.0  # spans ahead, after which an interval grows no more


def month_of(days: Any) -> Any:
    """Give about the month, from 0. Every first of a month falls in its own."""
    day_of_year = Calendar(days * 86400.0).day_of_year
    return np.minimum(np.floor((day_of_year + 1.0) / 30.5), N_MONTHS - 1.0)


def key_of(cells: Any, n_names: int) -> Any:
    """Take (rows, 1, features) with the date first, and join the series' names into one number."""
    key = cells.take([0], axis=2) * 0.0
    for place in range(1, n_names + 1):
        key = key * np.pi + cells.take([place], axis=2)
    return key


def horizon_knots(span: float) -> Floats:
    """Return the days ahead at which a path is on record. They lie closer at first."""
    return span * np.square(np.linspace(0, 2, 33))


@record("outlook")
@dataclass(frozen=True)
class Outlook:
    """Where each series is heading. The last series stands for any that is not among the ``keys``.

    Attributes
    ----------
    features : ndarray
        The days since 1970, and then those that name a series.
    end, span : float
        The last day of training, and the days since the first.
    keys : ndarray of shape (n_series,)
        Sorted, from ``key_of``.
    paths, drifts : ndarray of shape (n_series + 1, n_knots, n_outputs)
        The level at the ``horizon_knots``, and how far it has moved by then.
    months : ndarray of shape (n_series + 1, 12, n_outputs)
        What is added to the level in each.
    multiplies : ndarray of bool of shape (n_outputs,)
        Whether all those are logarithms.
    """

    features: NDArray
    end: float
    span: float
    keys: Floats
    paths: NDArray
    drifts: NDArray
    months: NDArray
    multiplies: NDArray

    def locate(self, cells: Any) -> tuple[Any, Any]:
        """Return each row's series and its days ahead, as (rows, 1, 1) with no NaN."""
        key = key_of(cells, len(self.features) - 1)
        place = place_among(self.keys[None], key)
        series = np.where(
            np.equal(read_at(self.keys[None], place), key), place, float(len(self.keys))
        )
        ahead = cells.take([0], axis=2) - self.end
        return series, np.where(ahead >= 0.0, np.minimum(ahead, _FARTHEST * self.span), 0.0)

    def baselines(self, cells: Any) -> tuple[Baseline, Baseline]:
        """Return the level with its month, and the drift alone."""
        series, ahead = self.locate(cells)
        knots = horizon_knots(self.span)
        place = place_among(knots[None, :-1], ahead)
        share = np.minimum(
            (ahead - read_at(knots[None], place)) / read_at(np.diff(knots)[None], place), 1.0
        )
        level, drift = (
            of_series(table, series, place) * (1.0 - share)
            + of_series(table, series, place + 1.0) * share
            for table in (self.paths, self.drifts)
        )
        days = cells.take([0], axis=2)
        month = month_of(np.where(days >= self.end, days, self.end))
        return self._baseline(level + of_series(self.months, series, month)), self._baseline(drift)

    def _baseline(self, sums: Any) -> Baseline:
        exponents = sums * (1.0 * self.multiplies[:, None])
        return Baseline(sums - exponents, np.exp(exponents))


def of_series(table: NDArray, series: Any, places: Any) -> Any:
    """Read (series, k, outputs) at two indices of shape (rows, 1, 1), giving (rows, outputs, 1)."""
    by_output = table.reshape(-1, table.shape[2]).T
    return read_at(by_output, series * float(table.shape[1]) + places).transpose(0, 2, 1)


@record("forecast widths")
class ForecastWidths(NamedTuple):
    """An error's size grows with a power of the forecast, by series, and with the days ahead.

    ``of_series`` has shape (n_series + 1, 1, n_outputs), and the others (n_outputs, 1).
    """

    of_series: Floats
    powers: Floats
    floors: Floats  # added to the forecast
    doubling: Floats  # the days ahead at which the variance has doubled

    def at(self, centres: Any, series: Any, ahead: Any) -> Any:
        sizes = np.exp(self.powers * np.log(np.maximum(centres, 0.0) + self.floors))
        return sizes * of_series(self.of_series, series, 0.0) * np.sqrt(1.0 + ahead / self.doubling)


@record("dated")
@dataclass(frozen=True)
class Dated(Wrapper):
    """Its ``model`` answers within the training period, and has a share in each forecast.

    The ``remainder`` predicts what the level leaves, and ``calibration`` has errors made forwards.
    """

    remainder: Model
    outlook: Outlook
    widths: ForecastWidths
    calibration: Calibration

    def predict(self, table: Any) -> Any:
        present = self.model.predict(table)
        return self._by_date(table, present, lambda cells: self._forecast(table, cells, present))

    def quantiles(self, table: Any, levels: Floats) -> Any:
        def of_forecasts(cells: Any) -> Any:
            centres, widths = self._centres_and_widths(table, cells)
            found = centres + self.calibration.errors_at(levels, widths)
            return clipped(found, self.calibration.limits.T)

        return self._by_date(table, self.model.quantiles(table, levels), of_forecasts)

    def std(self, table: Any) -> Floats:
        def of_forecasts(cells: Floats) -> Floats:
            spread = even_spread(*self._centres_and_widths(table, cells))
            return self.calibration.std_from_spread(spread)[..., None]

        return self._by_date(table, self.model.std(table), of_forecasts)

    def _by_date(self, table: Any, present: Any, of_forecasts: Callable) -> Any:
        cells = table.cells(self, self.outlook.features)
        is_ahead = cells.take([0], axis=2) >= np.nextafter(self.outlook.end, np.inf)
        if isinstance(is_ahead, np.ndarray) and not is_ahead.any():
            return present
        return np.where(is_ahead, of_forecasts(cells), present)

    def _forecast(self, table: Any, cells: Any, present: Any) -> Any:
        level, drift = self.outlook.baselines(cells)
        own = level.restore(self.remainder.predict(table))
        mixed = own + (drift.restore(present) - own) * _SHARE_OF_THE_PRESENT
        return clipped(mixed, self.calibration.limits.T)

    def _centres_and_widths(self, table: Any, cells: Any) -> tuple[Any, Any]:
        centres = self._forecast(table, cells, self.model.predict(table))
        return centres, self.widths.at(centres, *self.outlook.locate(cells))

    def for_new_rows(self, only_predicts: bool = False) -> "Dated":
        remainder = self.remainder.for_new_rows(only_predicts=True)
        return replace(self, model=self.model.for_new_rows(only_predicts), remainder=remainder)
