"""The last steps of a fit: keep the total, calibrate, and prepare for later and unusual rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._folds import Splits
from .._model import (
    ClassFactors,
    Dated,
    LearnedWidths,
    Model,
    OwnWidths,
    Rescaled,
    Uncalibrated,
    Widths,
    watched,
)
from .._tuning import learn_watch, learn_widths, monotonic_widths, rescaling_for, with_calibration
from .._utils import Floats
from ._learner import FittedPart
from ._table import TrainingTable


def keep_total(whole: FittedPart, table: TrainingTable) -> FittedPart:
    """The total of forecasts is off by any drift, so those keep it as it is."""
    if whole.is_forecast:
        return whole
    rescaling = rescaling_for(table.data, whole.held_out, table.folds.share_unseen)
    if rescaling is None:
        return whole
    held_out = rescaling.of(whole.held_out[..., None])[..., 0]
    return replace(whole, model=Rescaled(whole.model, rescaling), held_out=held_out)


def calibrated(whole: FittedPart, table: TrainingTable) -> Model:
    """Give the model quantiles. One with its own keeps those, unless it is to forecast."""
    model = whole.model
    if model.calibrated_as() and not whole.is_forecast:
        return model
    splits = whole.splits or table.splits()
    data = replace(table.data, groups=table.folds.groups)
    rule, widths = _widths(whole, table, splits)
    features = table.X if isinstance(rule, LearnedWidths) else None
    found = with_calibration(model, data, whole.held_out, splits, rule, widths, features)
    if found is None and whole.is_forecast:
        return Uncalibrated(model)
    return found or model


def _widths(whole: FittedPart, table: TrainingTable, splits: Splits) -> tuple[Widths, Any]:
    """Return the rule for each row's width, and the widths of the held-out rows."""
    if whole.forecast_widths is not None:
        return OwnWidths(), whole.forecast_widths
    # Errors of forecasts come in runs, whose size trees would learn by heart. And with widths from
    # trees, quantiles would not obey a constraint.
    if whole.is_forecast or whole.is_monotonic:
        return monotonic_widths(table.data, whole.held_out)
    return learn_widths(table.X, table.data, whole.held_out, splits, table.seed)


def with_dates_and_watch(
    model: Model, whole: FittedPart, table: TrainingTable, dated: Callable[[Model], Dated] | None
) -> Model:
    """Let the model know an unusual row, and with ``learn_to_forecast``'s result, a later one."""
    if (X := table.X) is None:
        return model
    if dated:
        # So that a draw in place of a new series' name is the name of a known one.
        model, X = dated(model), table.as_new_rows()
    is_constrained = np.zeros(X.shape[1], dtype=bool) if table.signs is None else table.signs != 0
    is_forecast = whole.is_forecast or dated is not None
    return watched(
        model,
        learn_watch(X, table.data, whole.held_out, table.origins(), is_constrained, is_forecast),
    )


def with_class_weights(whole: FittedPart, weights: Floats) -> FittedPart:
    """Multiply each probability by its class's weight, which is what a weighted loss aims at."""
    factors = ClassFactors(weights)
    held_out = factors.of(whole.held_out[..., None])[..., 0]
    return replace(whole, model=Rescaled(whole.model, factors), held_out=held_out)
