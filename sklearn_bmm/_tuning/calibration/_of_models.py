"""Calibrate any other model, from its held-out predictions and a width for each row."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.ensemble import ExtraTreesRegressor

from ..._folds import FEWEST_ROWS, Splits, TrainingSet, cross_fit
from ..._model import (
    Baseline,
    Calibrated,
    Calibration,
    EqualWidths,
    LearnedWidths,
    Model,
    ProportionalWidths,
    Widths,
    even_spread,
    sizer_features,
)
from ..._utils import Floats
from ._calibration import HeldOutErrors, calibrate
from ._scores import EVEN_LEVELS

# Errors are noisy, so their size needs large leaves. More trees or rows would only cost time.
_SIZER = {"n_estimators": 8, "min_samples_leaf": 15}
_MOST_ROWS_OF_A_SIZER = 8000


def with_calibration(
    model: Model,
    data: TrainingSet,
    predictions: Floats,
    splits: Splits,
    rule: Widths,
    widths: Any,
    features: Any = None,
) -> Calibrated | None:
    """Return None if too few rows are held out.

    The ``predictions`` and the ``widths`` that the ``rule`` gives for them have shape (n_rows,
    n_outputs), with NaN in a row that none of the ``splits`` tests.
    """
    by_size = isinstance(rule, ProportionalWidths)
    found = calibration_of(data, predictions, splits, rule.floor, widths, by_size, features)
    return Calibrated(model, found, rule, leaves_the_range=True) if found else None


def calibration_of(
    data: TrainingSet,
    predictions: Floats,
    splits: Splits,
    floor: float,
    widths: Any,
    by_size: bool,
    features: Any = None,
) -> Calibration | None:
    """Do the work of ``with_calibration``. For ``floor`` and ``by_size``, see ``HeldOutErrors``."""
    widths = np.broadcast_to(widths, predictions.shape)
    rows = np.flatnonzero(np.isfinite(predictions + widths).all(axis=1) & (data.weights > 0))
    if len(rows) < FEWEST_ROWS:
        return None
    centres, widths = predictions[rows, :, None], widths[rows, :, None]
    spread = even_spread(centres, widths)
    flat = Baseline.flat(len(rows), data.n_outputs)
    calibration = calibrate(
        HeldOutErrors(
            data,
            rows,
            splits,
            predictions[rows],
            spread,
            flat,
            [by_size] * data.n_outputs,
            floor,
            features,
        )
    )
    if calibration.has_masses:
        quantiles = centres + calibration.errors_at(EVEN_LEVELS, widths)
        shares = data.weights[rows] / data.weights[rows].sum()
        outputs = zip(
            data.columns[rows].T, quantiles.swapaxes(0, 1), calibration.masses, strict=True
        )
        cuts = np.array([_mass_cuts(*output, shares) for output in outputs])
        calibration = replace(calibration, mass_cuts=cuts)
    return calibration


def _mass_cuts(y: Floats, quantiles: Floats, masses: Floats, shares: Floats) -> Floats:
    """Return the values beyond which lie as many held-out quantiles as targets lie at each mass."""
    n_levels = quantiles.shape[1]
    order = np.argsort(quantiles, axis=None)
    below = np.cumsum(shares.repeat(n_levels)[order]) / n_levels
    lowest, highest = shares @ (y[:, None] == masses)
    cuts = np.interp([lowest, 1 - highest], below, quantiles.ravel()[order])
    return np.where(np.isnan(masses), [-np.inf, np.inf], cuts)


def monotonic_widths(data: TrainingSet, predictions: Floats) -> tuple[Widths, Any]:
    """Return widths with which quantiles rise as the prediction does, and the held-out rows' own.

    They are equal, or for targets of at least 0 proportional, whichever makes the errors likelier.
    """
    rows = np.isfinite(predictions).all(axis=1) & (data.weights > 0)
    errors, sizes = np.abs(data.columns - predictions)[rows], np.maximum(predictions[rows], 0)
    if not (
        rows.any()
        and data.columns[rows].min() >= 0
        and errors.any(axis=0).all()
        and sizes.any(axis=0).all()
    ):
        return EqualWidths(), 0.0
    weights = data.weights[rows] / data.weights[rows].sum()
    sizes = sizes + Widths.floor * weights @ sizes
    # The logarithm of the likelihood, if errors are exponential with a mean that goes by the width.
    gain = np.log(weights @ errors) - np.log(weights @ (errors / sizes)) - weights @ np.log(sizes)
    if gain.sum() > 0:
        return ProportionalWidths(), np.maximum(predictions, 0)
    return EqualWidths(), 0.0


def learn_widths(
    numbers: Any, data: TrainingSet, predictions: Floats, splits: Splits, seed: int
) -> tuple[Widths, Any]:
    """Fit trees to the sizes of the held-out errors, and return the sizes that they give held out.

    ``numbers`` are the training features, or None. The held-out ones would not do: their small
    shifts would tell the trees each row's own error.
    """
    features = sizer_features(numbers, predictions)
    sizes = np.abs(data.columns - predictions)
    is_known = np.isfinite(sizes).all(axis=1) & (data.weights > 0)
    known = [(train[is_known[train]], test[is_known[test]]) for train, test in splits]
    known = [(train, test) for train, test in known if len(train) and len(test)]
    if not known:
        return EqualWidths(), 0.0

    def fit_sizer(number: int, train: NDArray, test: NDArray) -> tuple[Any, Floats]:
        train = train[:: 1 + len(train) // _MOST_ROWS_OF_A_SIZER]
        sizer = ExtraTreesRegressor(random_state=(seed + number) % 2**32, **_SIZER)
        targets = sizes[train, 0] if data.n_outputs == 1 else sizes[train]
        sizer.fit(features[train], targets, data.weights[train])
        return sizer, sizer.predict(features[test]).reshape(len(test), -1)

    sizers, widths = cross_fit(fit_sizer, known, sizes.shape)
    return LearnedWidths.of_forests(sizers), widths
