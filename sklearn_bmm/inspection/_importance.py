"""Permutation importance on the training rows, each predicted by the members that missed it."""

from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils import Bunch
from sklearn.utils.parallel import Parallel, delayed

from .._encoding import TableEncoder, encoding_of, for_training_rows
from .._folds import FEWEST_ROWS
from .._model import PassesOn, inner_estimator
from .._utils import (
    Floats,
    Progress,
    RandomStateLike,
    check_integer,
    check_n_jobs,
    column_names,
    indexable,
    is_frame,
    is_integer,
    take_rows,
    to_seed,
)
from ._cells import checked_table, copied, refuse_documents, with_shuffled_columns
from ._out_of_bag import OutOfBagModel, checked_model, not_the_training_data
from ._scoring import HeldOutScorer


def oob_permutation_importance(
    estimator: Any,
    X: Any,
    y: ArrayLike,
    *,
    scoring: Any = None,
    feature_groups: Mapping | None = None,
    n_repeats: int = 5,
    n_jobs: int | None = None,
    random_state: RandomStateLike = None,
) -> Any:
    """Measure how much the out-of-bag score falls when each feature is shuffled.

    It estimates what :func:`sklearn.inspection.permutation_importance` would give on a test set,
    for the whole model, with no rows set aside. The score counts all rows of positive weight
    alike. Related features that are shuffled one at a time hide each other, or if they are nearly
    collinear can be overstated: put them in one of the ``feature_groups``.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of this package whose members were trained on bootstrap samples, or a
        Pipeline or a FrozenEstimator around one. A :class:`BMMInlierRegressor` is scored on the
        rows that it kept.
    X : {array-like, sparse matrix, dataframe} of shape (n_samples, n_features)
        The rows that were given to ``fit``, in the same order.
    y : array-like of shape (n_samples,) or (n_samples, n_outputs)
        Their targets.
    scoring : str, callable, list or dict, default=None
        As for :func:`sklearn.inspection.permutation_importance`. A scorer gets an estimator whose
        ``predict`` and ``predict_proba`` return the out-of-bag predictions for the X that it gets.
        None is R², or for a classifier the negative log loss.
    feature_groups : dict, default=None
        Maps a name to columns, by position or by name, that are shuffled together. The result has a
        row for each group, in this order. None takes each column alone.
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
        ``importances_mean`` and ``importances_std``. With several scores, a dict of those.

    Raises
    ------
    ValueError
        If there are no out-of-bag rows, if ``X`` and ``y`` are not the training data, or if
        ``groups``, an unshuffled ``cv`` or duplicates of rows make the out-of-bag rows a poor
        judge.

    Examples
    --------
    >>> from sklearn.datasets import make_friedman1
    >>> from sklearn_bmm import BMMRandomForest
    >>> from sklearn_bmm.inspection import oob_permutation_importance
    >>> X, y = make_friedman1(300, n_features=7, random_state=0)  # the last two are noise
    >>> forest = BMMRandomForest(30, random_state=0).fit(X, y)
    >>> result = oob_permutation_importance(forest, X, y, random_state=0)
    >>> (result.importances_mean > 0.01).tolist()
    [True, True, True, True, True, False, False]
    """
    check_integer("n_repeats", n_repeats, 1)
    check_n_jobs(n_jobs)
    seed = to_seed(random_state)
    refuse_documents(
        estimator, "oob_permutation_importance(pipeline[-1], pipeline[:-1].transform(X), y)"
    )
    transformers, forest, X, y = _unwrapped(estimator, checked_table(X, "X"), np.asarray(y))
    groups = _columns_by_group(feature_groups, X)
    may_differ = _may_differ_from_fit(transformers)
    encoders = checked_model(forest).behind_encoders()[0]
    in_fit, held_out = (
        [_for_training_rows(step, len(y), flag) for step in [*transformers, *encoders]]
        for flag in (False, True)
    )

    def transformed(table: Any, steps: list) -> Any:
        table = copied(table)  # since a transformer may work in place
        for step in steps:
            table = step.transform(table)
        return np.asarray(table) if encoders else table

    model = OutOfBagModel(forest, transformed(X, in_fit), y, seed, may_differ)

    def held_out_predictions(table: Any) -> Floats:
        given = table
        for step in held_out[: len(transformers)]:
            given = step.transform(copied(given))
        features = transformed(given, held_out[len(transformers) :])
        return model.predict(features, partial(transformed, table, in_fit), given)

    predictions = held_out_predictions(X)
    is_scored = np.isfinite(predictions).all(axis=1) & model.has_weight
    if is_scored.sum() < FEWEST_ROWS:
        raise ValueError(
            f"estimator must have at least {FEWEST_ROWS} rows that some member missed; got "
            f"{is_scored.sum()}. Use more members or more rows."
        )

    scorer = HeldOutScorer(
        scoring, forest, y if is_classifier(forest) else model.targets, is_scored
    )
    unshuffled = scorer.scores(predictions, X)
    progress = Progress("[oob_permutation_importance]", len(groups), "features", is_patient=True)

    def shuffled_scores(columns: list[int]) -> list[dict]:
        rng = np.random.default_rng(seed)  # the same shuffles for every column, as in scikit-learn
        orders = (_shuffled_among(model.has_weight, rng) for _ in range(n_repeats))
        tables = (with_shuffled_columns(X, columns, order) for order in orders)
        return [scorer.scores(held_out_predictions(t), t) for t in tables]

    scores = []
    parallel = Parallel(n_jobs, prefer="threads", return_as="generator")
    for of_group in parallel(delayed(shuffled_scores)(columns) for columns in groups):
        scores.append(of_group)
        progress.advance(1)
    results = {}
    for name, score in unshuffled.items():
        falls = score - np.array([[repeat[name] for repeat in of_group] for of_group in scores])
        results[name] = Bunch(
            importances=falls,
            importances_mean=falls.mean(axis=1),
            importances_std=falls.std(axis=1),
        )
    return results.get(None, results)


def _columns_by_group(feature_groups: Any, X: Any) -> list[list[int]]:
    """Check the parameter, and return the positions of each group's columns."""
    positions = range(X.shape[1])
    if feature_groups is None:
        return [[position] for position in positions]
    if not (isinstance(feature_groups, Mapping) and feature_groups):
        raise ValueError(
            f"feature_groups must map each group's name to its columns; got {feature_groups!r}."
        )
    names = column_names(X) if is_frame(X) else []

    def position_of(column: Any) -> int | None:
        if is_integer(column):
            return positions[column] if -len(positions) <= column < len(positions) else None
        return names.index(column) if isinstance(column, str) and column in names else None

    groups = []
    for name, listed in feature_groups.items():
        is_one = isinstance(listed, str) or not isinstance(listed, Iterable)
        found: list = list(map(position_of, [listed] if is_one else listed))
        if not found or None in found:
            allowed = f"positions below {len(positions)}" + (
                f", or names among {names}" * bool(names)
            )
            raise ValueError(f"feature_groups[{name!r}] must list {allowed}; got {listed!r}.")
        groups.append(sorted(set(found)))
    return groups


def _shuffled_among(is_moved: NDArray, rng: np.random.Generator) -> NDArray:
    order = np.arange(len(is_moved))
    order[is_moved] = rng.permutation(order[is_moved])
    return order


def _for_training_rows(step: Any, n_rows: int, are_held_out: bool) -> Any:
    """Return the step with any TableEncoder in it set for the training rows."""
    encoders = list(_table_encoders(step))
    for encoder in encoders:
        if np.shape(np.asarray(encoding_of(encoder).fold_of_row)) != (n_rows,):
            raise not_the_training_data("X")
    return (
        deepcopy(step, {id(found): for_training_rows(found, are_held_out) for found in encoders})
        if encoders
        else step
    )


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
    while isinstance(estimator, Pipeline | PassesOn | FrozenEstimator):
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
            continue
        if isinstance(estimator, Pipeline):
            transformers += [step for _, step in estimator.steps[:-1] if hasattr(step, "transform")]
            estimator = estimator[-1]
            continue
        estimator, is_kept = inner_estimator(estimator)
        if len(y) != len(is_kept):
            raise not_the_training_data("X")
        kept = np.flatnonzero(is_kept)
        X = take_rows(indexable(X), kept)
        y = y[kept]
    return transformers, estimator, X, y
