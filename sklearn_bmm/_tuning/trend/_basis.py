"""The terms of a trend: for each feature a line, its pieces between the quartiles, and NaN."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model import Filling, Trend
from ..._trees import columns_by_member, has_categories
from ..._utils import Floats, as_table, batches, count_rows, numeric_columns, take_rows
from ._sentinels import learn_filling

_N_KNOTS = 5  # the ends and the quartiles
# With four bends for the first 48, that makes about 320 terms, which bounds the time and memory of
# the ridge regression.
_MOST_FEATURES = 128
_MOST_WITH_SPLINES = 48
_ROWS_AT_ONCE = 4096  # so that a wide or sparse table is never dense all at once
_CELLS_AT_ONCE = 2**22  # 32 MiB of terms


@dataclass(frozen=True)
class Basis:
    """The terms, each of which is one feature clipped to an interval and scaled to run from 0 to 1.

    Attributes
    ----------
    features, importances : ndarray of shape (n_features,)
        The columns of X that have terms, the most important first, and their importances.
    filling : Filling or None
    cells : ndarray of shape (n_training_rows, n_features)
        Their values, filled in unless NaN has a level of its own.
    knots : ndarray of shape (n_features, n_knots)
        Their ends, and evenly spaced quantiles.
    owners : ndarray of shape (n_terms,)
        Each term's place in ``features``.
    ends : ndarray of shape (n_terms, 2)
        Its interval. With NaN here, the term is 1 where the feature is missing.
    is_segment : ndarray of bool of shape (n_terms,)
        Whether the interval is a piece between two knots, and not the whole range.
    held_out_cells : ndarray or None
        The ``cells`` of each row when it is held out, if they differ.
    """

    features: NDArray
    filling: Filling | None
    importances: Floats
    cells: NDArray
    knots: Floats
    owners: NDArray
    ends: Floats
    is_segment: NDArray
    held_out_cells: NDArray | None = None

    def __len__(self) -> int:
        return len(self.owners)

    @property
    def n_rows(self) -> int:
        return len(self.cells)

    def terms(self, some: slice, cells: NDArray | None = None) -> Floats:
        """Give (training rows, terms), each from 0 to 1. In a line, NaN counts as the median."""
        owners = self.owners[some]
        low, high = self.ends[some].T
        terms = (self.cells if cells is None else cells).take(owners, axis=1).astype(np.float64)
        is_missing = np.isnan(terms)
        np.copyto(terms, self.knots[owners, self.knots.shape[1] // 2], where=is_missing)
        np.clip(terms, low, high, out=terms)
        terms -= low
        terms /= high - low
        np.copyto(terms, is_missing, where=np.isnan(low))
        return terms

    def sums(self, coefficients: Floats) -> Floats:
        """Add the terms up around their median, as (2, n_rows): in training, and held out."""
        sums = np.zeros((2, len(self.cells)))
        if not coefficients.any():
            return sums
        for some in batches(len(self), _CELLS_AT_ONCE // len(self.cells)):
            own = self.terms(some) @ coefficients[some]
            sums[0] += own
            if self.held_out_cells is not None:
                own = self.terms(some, self.held_out_cells) @ coefficients[some]
            sums[1] += own
        return sums - np.median(sums[0])

    def sum_of_lines(self, trend: Trend, cells: NDArray) -> Floats:
        """Do ``trend.at`` for rows like those of ``cells``."""
        return replace(trend, feature=np.argsort(self.features), filling=None).at(cells)

    def trend(self, coefficients: Floats, y: Floats, forms: list[str]) -> Trend:
        """Add the terms up into a line for each feature, which is 0 at its median.

        ``coefficients`` has shape (n_terms, n_outputs), and the targets ``y`` give the limits.
        """
        low, high = self.ends.T[..., None]
        # Each term at the knots of its feature, of shape (n_terms, n_knots).
        heights = np.nan_to_num((np.clip(self.knots[self.owners], low, high) - low) / (high - low))
        heights -= heights[:, [self.knots.shape[1] // 2]]
        values = np.zeros((*self.knots.shape, y.shape[1]))
        missing = np.zeros((len(self.knots), y.shape[1]))
        np.add.at(values, self.owners, heights[..., None] * coefficients[:, None])
        np.add.at(missing, self.owners, np.isnan(low) * coefficients)
        limits = np.array([y.min(axis=0), y.max(axis=0)])
        order = np.argsort(self.features)
        return Trend(
            self.features[order],
            self.knots[order],
            values[order],
            missing[order],
            limits,
            forms=forms,
            filling=self.filling and self.filling.take(order),
        )


def basis_for(
    importances: Floats,
    table: Any,
    counted: NDArray,
    held_out: NDArray | None = None,
    *,
    fills: bool = True,
    n_knots: int = _N_KNOTS,
) -> Basis | None:
    """Take the numeric features that the trees use most. ``counted`` are the rows with weight.

    ``held_out`` are any ``TrainingSet.held_out_features``. Those of a category's mean lie just
    below the training values where the row's target is high, and no slope must learn to read that.
    So such a feature gets no spline, and its line is fitted at the nearest training value.
    Unless it ``fills`` them in from other features, missing values get a constant of their own.
    """
    n_features = min(_MOST_FEATURES, np.sum(importances > 0))
    if not len(features := np.argsort(-importances, kind="stable")[:n_features]):
        return None
    cells = np.empty((count_rows(table), len(features)), dtype=np.float32)
    for rows in batches(len(cells), _ROWS_AT_ONCE):
        cells[rows] = numeric_columns(take_rows(table, rows), features)
    is_shifted = np.zeros(len(features), dtype=bool)
    if held_out is not None:
        held_out = numeric_columns(held_out, features)
        is_shifted = (np.abs(held_out - cells) > 0).any(axis=0)
    filling = learn_filling(cells, counted, is_shifted) if fills else None
    ends = filling.ends if filling else np.tile([[-np.inf], [np.inf]], len(features))
    has_level = filling.has_level if filling else np.isnan(cells[counted]).any(axis=0)
    knots = np.zeros((len(features), n_knots))
    terms = []
    for owner, (column, low, high) in enumerate(zip(cells.T, *ends, strict=True)):
        known = column[counted & (column >= low) & (column <= high)]
        if len(known):
            if n_knots > _N_KNOTS and len(values := np.unique(known)) <= n_knots:
                known = values  # so that each gets a knot, however rare
            knots[owner] = np.quantile(known, np.linspace(0, 1, n_knots), method="nearest")
        distinct = np.unique(knots[owner])
        if len(distinct) > 1:
            terms.append((owner, distinct[0], distinct[-1], False))
        if len(distinct) > 2 and owner < _MOST_WITH_SPLINES and not is_shifted[owner]:
            terms += [(owner, low, high, True) for low, high in pairwise(distinct)]
        if has_level[owner]:
            terms.append((owner, np.nan, np.nan, False))
    if not terms:
        return None
    if filling:
        for rows in batches(len(cells), _ROWS_AT_ONCE):
            cells[rows] = filling.filled(cells[rows].astype(np.float64))
    held_out_cells = cells.copy() if is_shifted.any() else None
    if held_out is not None and held_out_cells is not None:
        for owner in np.flatnonzero(is_shifted).tolist():
            held_out_cells[:, owner] = _nearest(np.unique(cells[:, owner]), held_out[:, owner])
    owners, lows, highs, is_segment = map(np.array, zip(*terms, strict=True))
    return Basis(
        features,
        filling,
        importances[features],
        cells,
        knots,
        owners=owners,
        ends=np.c_[lows, highs],
        is_segment=is_segment,
        held_out_cells=held_out_cells,
    )


def _nearest(values: NDArray, wanted: NDArray) -> NDArray:
    values = values[~np.isnan(values)]
    return values[np.searchsorted((values[1:] + values[:-1]) / 2, wanted)]


def importances_of(ensemble: Any) -> Floats:
    """Give each column's share of the trees' splits; none to a column of categories."""
    trees = ensemble.estimators_
    totals = np.zeros(ensemble.n_features_in_)
    is_category = np.zeros(len(totals), dtype=bool)
    for tree, columns in zip(trees, columns_by_member(ensemble), strict=True):
        np.add.at(totals, columns, np.nan_to_num(tree.feature_importances_))
        if has_categories(tree):
            is_category[columns[tree.is_categorical_]] = True
    return np.where(is_category, 0, totals / len(trees))


def importances_of_lines(trend: Trend, X: Any) -> Floats:
    """Give each column's share of the variance of the lines, over a sample of the rows of X."""
    table = as_table(X, "fit")
    rows = np.arange(0, count_rows(table), 1 + count_rows(table) // _ROWS_AT_ONCE)
    cells = numeric_columns(take_rows(table, rows), trend.feature)
    variances = np.zeros(table.shape[1])
    for place, (column, knots) in enumerate(zip(cells.T, trend.knots, strict=True)):
        # The weight of each knot's value in each row's, and last that of a missing value.
        weights = np.nan_to_num([np.interp(column, knots, unit) for unit in np.eye(len(knots))])
        covariance = np.cov(np.vstack([weights, np.isnan(column)]), bias=True)
        values = np.vstack([trend.values[place], trend.missing[place]])
        variances[trend.feature[place]] = max(np.sum(values * (covariance @ values)), 1e-300)
    return variances / variances.sum()
