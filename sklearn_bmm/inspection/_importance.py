"""Permutation importance on the training rows, each predicted by the members that missed it."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import accuracy_score, r2_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils import Bunch
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from .._encoding import TableEncoder, as_in_fit, encoding_of
from .._tasks import FEWEST_ROWS
from .._utils import (
    Floats,
    RandomStateLike,
    check_integer,
    check_n_jobs,
    count_rows,
    indexable,
    take_rows,
    to_seed,
)
from ..inliers import BMMInlierRegressor
from ._cells import checked_table, with_shuffled_column
from ._out_of_bag import OutOfBagModel, checked_model, not_the_training_data


def oob_permutation_importance(
    estimator: Any,
    X: Any,
    y: ArrayLike,
    *,
    n_repeats: int = 5,
    n_jobs: int | None = None,
    random_state: RandomStateLike = None,
) -> Bunch:
    """Measure how much the out-of-bag score falls when each feature is shuffled.

    It estimates what :func:`sklearn.inspection.permutation_importance` would give on a test set,
    for the whole model, with no rows set aside. The score is R², or a classifier's accuracy, and
    counts all rows of positive weight alike. Nearly collinear features are shuffled one at a time,
    which can overstate each.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of this package whose members were trained on bootstrap samples, or a
        Pipeline that ends in one. A :class:`BMMInlierRegressor` is scored on the rows that it kept.
    X : {array-like, sparse matrix, dataframe} of shape (n_samples, n_features)
        The rows that were given to ``fit``, in the same order.
    y : array-like of shape (n_samples,) or (n_samples, n_outputs)
        Their targets.
    n_repeats : int, default=5
        Number of times that each feature is shuffled.
    n_jobs : int, default=None
        Number of joblib workers. It does not change the result.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the shuffles.

    Returns
    -------
    Bunch
        ``importances`` of shape (n_features, n_repeats), and over the repeats their
        ``importances_mean`` and ``importances_std``.

    Raises
    ------
    ValueError
        If there are no out-of-bag rows, if ``X`` and ``y`` are not the training data, or if
        ``groups``, an unshuffled ``cv`` or copies of rows make the out-of-bag rows a poor judge.

    Examples
    --------
    >>> from sklearn.datasets import make_friedman1
    >>> from sklearn_bmm import BMMRandomForest
    >>> from sklearn_bmm.inspection import oob_permutation_importance
    >>> X, y = make_friedman1(300, n_features=7, random_state=0)  # the last two are noise
    >>> forest = BMMRandomForest(30, alpha="auto", trend="auto", random_state=0).fit(X, y)
    >>> result = oob_permutation_importance(forest, X, y, random_state=0)
    >>> (result.importances_mean > 0.01).tolist()
    [True, True, True, True, True, False, False]
    """
    check_integer("n_repeats", n_repeats, 1)
    check_n_jobs(n_jobs)
    seed = to_seed(random_state)
    transformers, forest, X, y = _unwrapped(estimator, checked_table(X, "X"), np.asarray(y))
    may_differ = _may_differ_from_fit(transformers)
    encoders, of_numbers = checked_model(forest).behind_encoders()
    transformers = [_for_training_rows(step, len(y)) for step in transformers]
    encoders = [_for_training_rows(step, len(y)) for step in encoders]

    def transformed(table: Any) -> Any:
        for transformer in transformers:
            table = transformer.transform(table)
        for encoder in encoders:
            table = np.asarray(encoder.transform(table))
        return table

    # A copy, since a transformer may work in place.
    features = transformed(with_shuffled_column(X, 0, np.arange(count_rows(X))))
    model = OutOfBagModel(of_numbers, features, y, seed, may_differ)
    predictions = model.predict(features)
    is_scored = np.isfinite(predictions).all(axis=1) & model.has_weight
    if is_scored.sum() < FEWEST_ROWS:
        raise ValueError(
            f"estimator must have at least {FEWEST_ROWS} rows that some member missed; got "
            f"{is_scored.sum()}. Use more members or more rows."
        )

    def score(predicted: Floats) -> float:
        if is_classifier(forest):
            labels = forest.classes_[predicted[is_scored].argmax(axis=1)]
            return accuracy_score(y[is_scored], labels)
        return r2_score(model.targets[is_scored], predicted[is_scored])

    def shuffled_scores(column: int) -> list[float]:
        rng = np.random.default_rng(seed)  # the same shuffles for every column, as in scikit-learn
        orders = (_shuffled_among(model.has_weight, rng) for _ in range(n_repeats))
        tables = (with_shuffled_column(X, column, order) for order in orders)
        return [score(model.predict(transformed(table))) for table in tables]

    parallel = Parallel(n_jobs, prefer="threads")
    scores = parallel(delayed(shuffled_scores)(column) for column in range(X.shape[1]))
    importances = score(predictions) - np.array(scores)
    return Bunch(
        importances=importances,
        importances_mean=importances.mean(axis=1),
        importances_std=importances.std(axis=1),
    )


def _shuffled_among(is_moved: NDArray, rng: np.random.Generator) -> NDArray:
    order = np.arange(len(is_moved))
    order[is_moved] = rng.permutation(order[is_moved])
    return order


def _for_training_rows(step: Any, n_rows: int) -> Any:
    """Return the step with any TableEncoder in it as it was in fit, blind to a row's own target."""
    encoders = list(_table_encoders(step))
    for encoder in encoders:
        if np.shape(np.asarray(encoding_of(encoder).fold_of_row)) != (n_rows,):
            raise not_the_training_data("X")
    return deepcopy(step, {id(found): as_in_fit(found) for found in encoders}) if encoders else step


def _table_encoders(step: Any) -> Iterator[TableEncoder]:
    if isinstance(step, TableEncoder):
        yield step
    elif not isinstance(step, FrozenEstimator):  # which did not cross-fit
        for parts in ("transformers_", "transformer_list", "steps"):
            for part in getattr(step, parts, ()):
                yield from _table_encoders(part[1])


def _may_differ_from_fit(transformers: list) -> bool:
    """Tell whether they may give the training rows other values than in ``fit``, and harmlessly.

    A TargetEncoder's differ because they now hold each row's own target.
    """
    parts = [part for step in transformers for part in (step, *step.get_params().values())]
    return bool(parts) and not any(isinstance(part, TargetEncoder) for part in parts)


def _unwrapped(estimator: Any, X: Any, y: NDArray) -> tuple[list, Any, Any, NDArray]:
    """Return the transformers before our forest, that forest, and the rows that it was given."""
    if y.shape[:1] != X.shape[:1]:
        raise ValueError(f"y must have an entry for each of {X.shape[0]} rows; got {y.shape}.")
    transformers = []
    while isinstance(estimator, Pipeline | BMMInlierRegressor):
        if isinstance(estimator, Pipeline):
            transformers += [step for _, step in estimator.steps[:-1] if hasattr(step, "transform")]
            estimator = estimator[-1]
            continue
        check_is_fitted(estimator)
        if len(y) != len(estimator.inlier_mask_):
            raise not_the_training_data("X")
        kept = np.flatnonzero(estimator.inlier_mask_)
        X = take_rows(indexable(X), kept)
        y = y[kept]
        estimator = estimator.estimator_
    return transformers, estimator, X, y
