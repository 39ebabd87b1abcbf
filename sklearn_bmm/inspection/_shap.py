"""Shapley values by sampling through ``predict`` (Štrumbelj and Kononenko, 2014).

A *walk* turns one background row into the explained row, a feature at a time in a random order. The
change in the prediction at each step is credited to that step's feature, and the credits are
averaged over the walks. Every explained row takes the same walks. So its values add up exactly,
additive effects are exact, and only interactions are sampled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.base import is_classifier
from sklearn.utils.parallel import Parallel, delayed

from .._utils import (
    Floats,
    RandomStateLike,
    batches,
    check_integer,
    check_n_jobs,
    column_names,
    count_rows,
    is_frame,
    take_rows,
    to_seed,
)
from ._cells import (
    as_array,
    checked_table,
    comparable_numbers,
    copied,
    recombined,
    stacked,
    with_columns_of,
)

# For each call of predict. With as many rows, packing the trees costs little beside walking them.
_ROWS_AT_ONCE = 2**16
_CELLS_AT_ONCE = 2**21


class ShapValues(NamedTuple):
    """The result of :func:`shap_values`, with the names that ``shap.Explanation`` takes."""

    values: Floats
    base_values: Floats
    data: NDArray
    feature_names: list[str]


def shap_values(
    estimator: Any,
    X: Any,
    background: Any,
    *,
    n_permutations: int = 200,
    n_jobs: int | None = None,
    random_state: RandomStateLike = None,
) -> ShapValues:
    """Split each prediction into a part for each feature, by interventional Shapley values.

    They describe the model that predicts, with its pooling, trend and BMM. Nearly collinear
    features are changed one at a time, which can overstate each of them.

    Parameters
    ----------
    estimator : estimator
        A fitted regressor or classifier of this package, or a Pipeline that ends in one.
    X : {array-like, dataframe} of shape (n_samples, n_features)
        The rows to explain, as ``estimator`` takes them. It may hold text and missing values.
    background : {array-like, dataframe} of shape (n_background, n_features)
        The rows to compare with, such as the training rows, in the same container. If there are
        more than ``n_permutations``, so many are drawn.
    n_permutations : int, default=200
        Number of random orders of the features, each also taken in reverse. A row costs at most
        ``2 * n_permutations * (n_features - 1)`` predictions, and four times as many halve the
        sampling error.
    n_jobs : int, default=None
        Number of joblib workers. It does not change the result.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the orders and the draw from ``background``.

    Returns
    -------
    values : ndarray of shape (n_samples, n_features) or (n_samples, n_features, n_outputs)
        With ``base_values``, a row's values add up to its ``predict``. For a classifier that is
        ``predict_proba``, and the last axis holds the classes.
    base_values : ndarray of shape (n_samples,) or (n_samples, n_outputs)
        The mean prediction for the background rows.
    data : ndarray of shape (n_samples, n_features)
        The values of ``X``. Those of a column that does not hold numbers are text, "nan" if
        missing.
    feature_names : list of str
        The columns of ``X``. The four are a named tuple, which
        ``shap.Explanation(**result._asdict())`` turns into the input of shap's plots.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_bmm import BMMRandomForest
    >>> from sklearn_bmm.inspection import shap_values
    >>> X, y = load_diabetes(return_X_y=True)
    >>> forest = BMMRandomForest(30, alpha="auto", trend="auto", random_state=0).fit(X, y)
    >>> result = shap_values(forest, X[:2], X, random_state=0)
    >>> total = result.base_values + result.values.sum(axis=1)
    >>> bool(abs(total - forest.predict(X[:2])).max() < 1e-9)
    True
    """
    check_integer("n_permutations", n_permutations, 1)
    check_n_jobs(n_jobs)
    method = (
        "predict_proba" if hasattr(estimator, "fit") and is_classifier(estimator) else "predict"
    )
    if not hasattr(estimator, method):
        raise ValueError(f"estimator must be a fitted model with {method}; got {estimator!r}.")
    X = _dense_table(X, "X")
    background = with_columns_of(X, _dense_table(background, "background"))
    rng = np.random.default_rng(to_seed(random_state))
    walks = _Walks.drawn(getattr(estimator, method), background, n_permutations, rng)

    n_rows, n_features = X.shape
    output_shape = walks.starts.shape[1:]
    values = np.empty((n_rows, n_features, *output_shape))
    parts = list(batches(n_rows, _ROWS_AT_ONCE // (len(walks.steps) * n_features)))
    parallel = Parallel(n_jobs, prefer="threads", return_as="generator")
    results = parallel(delayed(walks.credits)(take_rows(X, rows)) for rows in parts)
    for rows, credits in zip(parts, results, strict=True):
        values[rows] = credits

    base_value = np.tensordot(walks.weights, walks.starts, axes=1)
    names = column_names(X) if is_frame(X) else [f"x{number}" for number in range(n_features)]
    base_values = np.full((n_rows, *output_shape), base_value)
    return ShapValues(values, base_values, as_array(X), list(map(str, names)))


def _dense_table(X: Any, name: str) -> Any:
    if issparse(X):
        raise ValueError(f"{name} must be dense; got a sparse {type(X).__name__}. Use .toarray().")
    return checked_table(X, name)


@dataclass(frozen=True)
class _Walks:
    """The walks that every explained row takes.

    Attributes
    ----------
    origins : ndarray of shape (n_walks,)
        The row of ``background`` at which each starts.
    starts : ndarray of shape (n_walks,) or (n_walks, n_outputs)
        The prediction there.
    steps : ndarray of shape (n_walks, n_features)
        The step, from 0, at which each feature changes.
    weights : ndarray of shape (n_walks,)
        They sum to 1, and give every background row the same share, however many walks it has.
    """

    predict: Callable[[Any], Floats]
    background: Any
    origins: NDArray
    starts: Floats
    steps: NDArray
    weights: Floats

    @classmethod
    def drawn(
        cls, predict: Callable, background: Any, n_permutations: int, rng: np.random.Generator
    ) -> "_Walks":
        n_features = background.shape[1]
        background = take_rows(background, rng.permutation(count_rows(background))[:n_permutations])
        n_background = count_rows(background)
        origins = np.tile(np.arange(n_permutations) % n_background, 2)
        steps = rng.permuted(np.tile(np.arange(n_features), (n_permutations, 1)), axis=1)
        # Every second order of a background row is its previous one, begun half-way. That gave a
        # sixth less error than two random orders, on five real tables.
        seconds = np.flatnonzero(np.arange(n_permutations) // n_background % 2)
        steps[seconds] = (steps[seconds - n_background] + n_features // 2) % n_features
        # Over an order and its reverse, each of two features comes first once, which shares their
        # interaction out exactly.
        steps = np.concatenate([steps, n_features - 1 - steps])
        weights = 1 / (n_background * np.bincount(origins)[origins])
        return cls(
            predict, background, origins, predict(copied(background))[origins], steps, weights
        )

    def credits(self, X: Any) -> Floats:
        """Return the Shapley values of a few rows, as (n_rows, n_features[, n_outputs])."""
        changes = np.diff(self._predictions_on_the_way(X), axis=2)
        n_rows, _, n_features, n_outputs = changes.shape
        credits = np.zeros((n_rows, n_features, n_outputs))
        for walk, weight in enumerate(self.weights):  # in one order, so that any batch rounds alike
            credits += weight * changes[:, walk, self.steps[walk]]
        return credits.reshape(n_rows, n_features, *self.starts.shape[1:])

    def _predictions_on_the_way(self, X: Any) -> Floats:
        """Predict before and after each step, as (n_rows, n_walks, n_features + 1, n_outputs)."""
        n_rows = count_rows(X)
        n_walks, n_features = self.steps.shape
        table = stacked(X, self.background)

        # A step makes no new row if its two cells are equal, or if it arrives at the explained row.
        numbers = comparable_numbers(table)
        differs = numbers[:n_rows, None] != numbers[n_rows + self.origins]
        moves = np.take_along_axis(differs, self.steps.argsort(axis=1)[None], axis=2)
        is_new = moves & (moves.cumsum(axis=2) < moves.sum(axis=2, keepdims=True))

        starts = self.starts.reshape(n_walks, -1)
        path = np.empty((n_rows, n_walks, n_features + 1, starts.shape[1]))
        path[:, :, 0] = starts
        path[:, :, 1:] = self.predict(copied(X)).reshape(n_rows, 1, 1, -1)
        new_steps = np.argwhere(is_new)
        for some in batches(len(new_steps), _CELLS_AT_ONCE // n_features):
            rows, walks, steps = new_steps[some].T
            has_changed = self.steps[walks] <= steps[:, None]
            sources = np.where(has_changed, rows[:, None], n_rows + self.origins[walks, None])
            predictions = self.predict(recombined(table, sources, rows))
            path[rows, walks, steps + 1] = predictions.reshape(len(rows), -1)
        for step in range(n_features):
            np.copyto(path[:, :, step + 1], path[:, :, step], where=~moves[:, :, step, None])
        return path
