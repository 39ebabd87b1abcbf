"""Score a learner by forecasts: each time-ordered fold is a whole fit on its own past."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._folds import FoldPlan, Splits, TrainingSet, cross_fit
from .._model import Dated, Model, NewTable, OwnWidths
from .._utils import Floats
from ..aggregation import with_all_classes
from ._clock import check_time
from ._learner import FittedPart, Learner
from ._table import TrainingTable
from .levels import date_feature, learn_to_forecast


class Pasts(NamedTuple):
    """The ``splits`` of a time-ordered plan, and the table of each one's training rows.

    ``dated`` has the result of ``learn_to_forecast`` for each.
    """

    splits: Splits
    tables: list[TrainingTable]
    dated: list[Callable[[Model], Dated] | None]

    @classmethod
    def of(
        cls,
        given: TrainingSet,
        folds: FoldPlan,
        encode: Callable[[TrainingSet, FoldPlan], TrainingTable],
        for_remainders: Callable[[TrainingTable], Learner | None],
    ) -> "Pasts":
        splits = folds.splits_to_forecast()
        tables = []
        for train, _ in splits:
            past = given.subset(train)
            if given.classes is not None:
                past = replace(past, classes=np.unique(past.y))
            with _silently():
                tables.append(encode(past, FoldPlan(folds.task, past)))
        return cls(splits, tables, [learn_to_forecast(own, for_remainders(own)) for own in tables])


@dataclass(frozen=True)
class Forecasting(Learner):
    """The ``learner``'s part, with forecasts in place of its held-out predictions."""

    learner: Learner
    pasts: Pasts

    def fit(self, table: TrainingTable, offset: FittedPart | None) -> FittedPart | None:
        if (part := self.learner.fit(table, offset)) is None:
            return None
        has_widths = part.model.calibrated_as() is not None
        forecast = partial(self._forecast, table, has_widths)
        found = cross_fit(forecast, self.pasts.splits, (*part.held_out.shape, 2))[1]
        forecasts, widths = found[..., 0], found[..., 1]
        has_widths = has_widths and np.array_equal(np.isnan(widths), np.isnan(forecasts))
        return replace(
            part,
            held_out=forecasts.copy(),
            splits=self.pasts.splits,
            is_forecast=True,
            forecast_widths=widths if has_widths else None,
        )

    def without_forecasts(self) -> Learner:
        return self.learner

    def _forecast(
        self, table: TrainingTable, has_widths: bool, number: int, _: NDArray, test: NDArray
    ) -> tuple[None, Floats]:
        """Return (n_rows, n_outputs, 2): a fold's forecasts and their widths, or NaN."""
        given = table.given
        check_time(table.deadline)
        past = replace(self.pasts.tables[number], deadline=table.deadline)
        found = np.full((len(test), given.truth.shape[1], 2), np.nan)
        with _silently():
            if (part := self.learner.fit(past, None)) is None:
                return None, found
            dated = self.pasts.dated[number]
            model = past.behind_encoder(dated(part.model) if dated else part.model)
            rows = NewTable(given.subset(test).X)
            centres = model.predict(rows)
            if has_widths and model.calibrated_as():
                found[..., 1:] = OwnWidths().of(model, rows, centres)
        forecasts = centres[..., 0]
        if given.classes is not None:
            forecasts = with_all_classes(forecasts, past.given.classes, given.classes)
        found[..., 0] = forecasts
        return None, found


@contextmanager
def _silently() -> Iterator[None]:
    """The fit on all the rows gives its own warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield


def in_order_of_dates(folds: FoldPlan, table: TrainingTable) -> FoldPlan:
    """A splitter takes the rows' order for time. Unless they are sorted by a date, give it one."""
    if table.encoder is None or not hasattr(folds.cv, "split"):
        return folds
    origins = table.origins()
    date = date_feature(table.X, origins)
    dates = table.X[:, [origin.is_date for origin in origins]]
    if date is None or not (np.diff(dates, axis=0) < 0).any(axis=0).all():
        return folds
    return folds.in_order_of(np.nan_to_num(table.X[:, date], nan=-np.inf))
