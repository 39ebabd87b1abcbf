"""The public function for Shapley values."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.base import is_classifier
from sklearn.utils.parallel import Parallel, delayed

from .._utils import (
    Floats,
    Progress,
    RandomStateLike,
    batches,
    check_integer,
    check_n_jobs,
    column_names,
    is_frame,
    take_rows,
    to_seed,
)
from ._cells import as_array, checked_table, refuse_documents, with_columns_of
from ._walks import Walks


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
    n_permutations: int = 40,
    n_jobs: int | None = None,
    random_state: RandomStateLike = None,
) -> ShapValues:
    """Split each prediction into a part for each feature, by interventional Shapley values.

    They describe the model that predicts, with its pooling, trend and BMM. Nearly collinear
    features are changed one at a time, which can overstate each of them. Work that takes more than
    a few seconds reports its progress.

    Parameters
    ----------
    estimator : estimator
        A fitted regressor or classifier of this package, or a Pipeline that ends in one.
    X : {array-like, dataframe} of shape (n_samples, n_features)
        The rows to explain, as ``estimator`` takes them. It may hold text and missing values.
    background : {array-like, dataframe} of shape (n_background, n_features)
        The rows to compare with, such as the training rows, in the same container. If there are
        more than ``n_permutations``, so many are chosen to stand for the rest, and the values are
        corrected towards those for all of them.
    n_permutations : int, default=40
        Number of orders of the features, each also taken in reverse. A row costs at most
        ``2 * n_permutations * (n_features - 1)`` predictions, and four times as many halve the
        sampling error.
    n_jobs : int, default=None
        Number of joblib workers. It does not change the result.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the further orders of a background that has under half as many rows as
        ``n_permutations``. With a larger one, every call gives the same values.

    Returns
    -------
    values : ndarray of shape (n_samples, n_features) or (n_samples, n_features, n_outputs)
        With ``base_values``, a row's values add up to its ``predict``. For a classifier that is
        ``predict_proba``, and the last axis holds the classes.
    base_values : ndarray of shape (n_samples,) or (n_samples, n_outputs)
        The mean prediction for all the background rows.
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
    >>> forest = BMMRandomForest(30, random_state=0).fit(X, y)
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
    dense = "pipeline[:-1].transform({}).toarray()"
    refuse_documents(
        estimator, f"shap_values(pipeline[-1], {dense.format('X')}, {dense.format('background')})"
    )
    X = _dense_table(X, "X")
    background = with_columns_of(X, _dense_table(background, "background"))
    rng = np.random.default_rng(to_seed(random_state))
    walks = Walks.drawn(getattr(estimator, method), background, n_permutations, rng)

    n_rows, n_features = X.shape
    output_shape = walks.base_value.shape
    values = np.empty((n_rows, n_features, *output_shape))
    parts = list(batches(n_rows, walks.rows_at_once))
    progress = Progress("[shap_values]", n_rows, is_patient=True)
    parallel = Parallel(n_jobs, prefer="threads", return_as="generator")
    with warnings.catch_warnings():
        # The walks repeat each cell, so one unseen level would pass for many.
        warnings.filterwarnings("ignore", ".* of these rows have a .* the column")
        results = parallel(delayed(walks.credits)(take_rows(X, rows)) for rows in parts)
        for rows, credits in zip(parts, results, strict=True):
            values[rows] = credits
            progress.advance(len(credits))

    names = column_names(X) if is_frame(X) else [f"x{number}" for number in range(n_features)]
    base_values = np.full((n_rows, *output_shape), walks.base_value)
    return ShapValues(values, base_values, as_array(X), list(map(str, names)))


def _dense_table(X: Any, name: str) -> Any:
    if issparse(X):
        raise ValueError(f"{name} must be dense; got a sparse {type(X).__name__}. Use .toarray().")
    return checked_table(X, name)
