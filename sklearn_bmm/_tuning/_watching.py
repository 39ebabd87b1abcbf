"""Learn which cells of a new row would be unusual, and what to draw in their place."""

from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from scipy.special import ndtr, ndtri
from sklearn.tree import ExtraTreeRegressor

from .._encoding import Origin
from .._folds import FEWEST_ROWS, TrainingSet
from .._model import N_DRAWS, SCORES, Copula, Watch, normal_scores
from .._utils import Floats, binary_unit, numeric_columns
from .trend import bounds_for_new_rows

_MOST_COLUMNS = 20
_MOST_FEATURES = 64  # a date or a category makes several
_MOST_ROWS = 2000  # for the importances and the correlations
_MOST_CLASSES = 8  # for the importances
_IMPORTANT = 0.02  # of the predictions' variance, from which a column is worth a warning
_FEWEST_TO_LEARN_FROM = 5  # missing values, or new levels
_FAR_FROM = 10  # ranges beyond an end. A long tail does reach a few
_GROWTH = 4  # a range is about so many standard deviations


def learn_watch(
    X: Any,
    data: TrainingSet,
    predictions: Floats,
    origins: list[Origin],
    is_constrained: NDArray,
    is_forecast: bool,
    moves_predictions: bool = True,
) -> Watch | None:
    """Take the training features as float32, and held-out ``predictions`` with NaN.

    A constrained feature is always taken at its word, and no draw follows it. The errors of
    forecasts were already made beyond the training range. Return None if no feature matters.
    """
    counted = np.flatnonzero(data.weights > 0)
    rows = counted[np.isfinite(predictions[counted]).all(axis=1)]
    if len(rows) < FEWEST_ROWS:
        return None
    rows = _sample(rows)
    importances = _importances(X[rows], predictions[rows])
    columns = np.array([origin.column for origin in origins])
    of_column = np.bincount(columns, importances)
    ranks = np.argsort(np.argsort(-of_column, kind="stable"))[columns]
    features = np.flatnonzero((ranks < _MOST_COLUMNS) & (of_column[columns] > 0))
    features = features[np.argsort(ranks[features], kind="stable")]
    if len(features) > _MOST_FEATURES:  # a column is watched whole, or not at all
        features = features[ranks[features] < ranks[features[_MOST_FEATURES]]]
    each = [numeric_columns(X, feature[None])[counted, 0] for feature in features]
    has_values = [not np.isnan(cells).all() for cells in each]
    features, each = features[has_values], list(compress(each, has_values))
    if not len(features):
        return None

    own = [origins[feature] for feature in features]
    columns, is_free = columns[features], ~is_constrained[features]
    present = [cells[~np.isnan(cells)] for cells in each]
    is_number = np.array([origin.is_number for origin in own])
    ends, plausible, possible = np.stack(
        [_ranges(*pair) for pair in zip(present, is_number & is_free, strict=True)], axis=2
    )
    is_value = is_number | [origin.is_date for origin in own]
    n_missing = len(counted) - np.array([len(cells) for cells in present])
    same_column = columns[:, None] == columns
    # Where most held-out rows had a new level, as with groups, the calibration is about those.
    shares_new = np.array([origin.share_new for origin in own])
    is_category = shares_new < 0.5
    unit = binary_unit(np.abs(predictions[rows]).max())  # keeps the squares from overflowing
    spreads = unit * np.std(predictions[rows] / unit, axis=0)
    is_amount = data.classes is None and data.columns[counted].min(axis=0) >= 0
    grows = is_value & is_free & (not is_forecast)
    return Watch(
        features=features,
        labels=[
            origin.label if value and of_column[origin.column] >= _IMPORTANT else ""
            for origin, value in zip(own, is_value, strict=True)
        ],
        ends=ends,
        plausible=plausible,
        possible=possible,
        lacks_missing=is_value & (n_missing < _FEWEST_TO_LEARN_FROM),
        same_column=same_column * 1.0,
        same_category=same_column * np.outer(is_category, is_category) * 1.0,
        of_a_new_level=np.where(is_category, [origin.of_a_new_level for origin in own], np.inf),
        lacks_new_levels=shares_new * len(counted) < _FEWEST_TO_LEARN_FROM,
        growth=_GROWTH
        * np.outer(spreads if data.classes is None else [], grows * np.sqrt(importances[features])),
        usual_sizes=np.where(is_amount, unit * np.mean(predictions[rows] / unit, axis=0), 0.0),
        copula=_copula(present, numeric_columns(X[_sample(counted)], features), is_free),
        classifies=data.classes is not None,
        moves_predictions=moves_predictions,
    )


def _sample(rows: NDArray) -> NDArray:
    """At random, since every k-th row of a panel may be of one series."""
    return np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_ROWS])


def _importances(X: Any, predictions: Floats) -> Floats:
    """Ask a few small trees what the predictions follow, whatever kind of model made them."""
    predictions = predictions / np.maximum(np.abs(predictions).max(axis=0), 1e-300)
    predictions = predictions[:, np.argsort(-predictions.var(axis=0))[:_MOST_CLASSES]]
    options = {"max_leaf_nodes": 64, "min_samples_leaf": 3}
    X = X.tocsc() if issparse(X) else X
    trees = [
        ExtraTreeRegressor(max_features=None, random_state=seed, **options) for seed in range(4)
    ]
    return np.mean([tree.fit(X, predictions).feature_importances_ for tree in trees], axis=0)


def _ranges(values: Floats, may_be_unknown: bool) -> Floats:
    """Give one feature's ``ends``, ``plausible`` and ``possible``, as (3, 2)."""
    low, high = values.min(), values.max()
    if not may_be_unknown or low == high:
        return np.array([[low, high], [-np.inf, np.inf], [-np.inf, np.inf]])
    lower, upper = bounds_for_new_rows(values, has_high_sentinels=False)
    reach = _FAR_FROM * (high - low)
    # Sorted rows have no upper bound, since time goes on.
    return np.array(
        [[low, high], [min(lower, low), upper], [low - reach, max(high + reach, upper)]]
    )


def _copula(present: list[Floats], sample: Floats, is_free: NDArray) -> Copula:
    """Take each feature's values, and some rows of them all."""
    levels = ndtr(SCORES)
    values = np.array(
        [np.sort(own)[(levels * len(own)).astype(int)] for own in present], np.float32
    )
    scores = np.where(np.isnan(sample), 0.0, normal_scores(values, sample))
    scores -= scores.mean(axis=0)
    scores /= np.maximum(scores.std(axis=0), 1e-9)
    correlations = scores.T @ scores / len(scores) * np.outer(is_free, is_free)
    n_features = len(values)
    np.fill_diagonal(correlations, 1.0)
    # On few rows, any feature would seem to follow from the others.
    doubt = min(0.002 + n_features / len(scores) / 4, 1.0)
    precision = np.linalg.inv((1 - doubt) * correlations + doubt * np.eye(n_features))
    # Each feature's noise is spread evenly over its quantiles, so that few draws are enough.
    normal = np.random.default_rng(0).normal(size=(N_DRAWS, n_features))
    ranks = (normal @ np.linalg.cholesky(precision).T).argsort(axis=0).argsort(axis=0)
    even = ndtri((ranks + 0.5) / N_DRAWS)
    return Copula(values, precision, even / even.std(axis=0) * np.sqrt(np.diag(precision)))
