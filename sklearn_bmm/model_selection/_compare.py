"""Tell whether one model is really better than another, on the same folds."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier, is_regressor
from sklearn.model_selection import check_cv, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from .._utils import check_level, warn
from ..aggregation import Aggregator
from ._differences import Comparison, FoldScores, compared
from ._folds import splitter_for


def bmm_compare(
    estimators: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    groups: ArrayLike | None = None,
    scoring: Any = None,
    cv: Any = None,
    n_jobs: int | None = None,
    verbose: int = 0,
    params: dict[str, Any] | None = None,
    confidence_level: float = 0.95,
    alpha: float = 1.0,
) -> Comparison:
    """Score several models on the same folds, and say which are clearly worse than the best.

    Folds share training rows, so the usual interval for a mean is far too narrow. This one is that
    of Nadeau and Bengio's corrected t-test. With more than two models it is widened by Bonferroni's
    rule over all pairs, since any of them could have come out best, and repeated folds narrow it
    less. Folds count by their rows. Under drift, time-ordered folds name too many losers.

    Parameters
    ----------
    estimators : dict, or a fitted GridSearchCV or RandomizedSearchCV
        Two or more estimators by name. A search's candidates are compared by the scores that it
        has, and ``X``, ``y``, ``groups`` and any ``cv`` only tell the sizes of its folds.
    X, y, groups : array-like
        The data, as in :func:`sklearn.model_selection.cross_validate`.
    scoring : str or callable, default=None
        One metric, for which higher is better. None is R² for regressors and accuracy for
        classifiers, whatever their own ``score`` gives. For a search with several, the name of one;
        by default that of its ``refit``.
    cv, n_jobs, verbose, params : optional
        As in :func:`sklearn.model_selection.cross_validate`. The folds are made once. Unless
        ``cv`` is a splitter, they keep each group whole.
    confidence_level : float, default=0.95
        Between 0 and 1. Equally good models are all left standing about this often, or more.
    alpha : float, default=1.0
        As in :func:`bmm`. It changes only ``bmm_score``.

    Returns
    -------
    dict of ndarray
        With an entry for each model, best first: ``name``, ``mean_score``, ``bmm_score``,
        ``difference`` from the best mean, its bounds ``low`` and ``high``, ``is_worse`` if both
        are below 0, and the mean ``fit_time``. A model that failed on any fold comes last, with
        NaN. The dict prints as a table, and its method ``plot(ax=None)`` draws the intervals and
        returns the axes.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import LinearRegression, Ridge
    >>> from sklearn.tree import DecisionTreeRegressor
    >>> from sklearn_bmm import bmm_compare
    >>> tree = DecisionTreeRegressor(random_state=0)
    >>> models = {"tree": tree, "line": LinearRegression(), "ridge": Ridge(0.1)}
    >>> result = bmm_compare(models, *load_diabetes(return_X_y=True), cv=10)
    >>> result["name"][result["is_worse"]].tolist()
    ['tree']
    """
    level = check_level("confidence_level", confidence_level)
    aggregator = Aggregator.checked(alpha, "exact", 1, None)
    if hasattr(estimators, "cv_results_"):
        groups = (params or {}).get("groups") if groups is None else groups
        scores = _scores_of_search(estimators, X, y, groups, scoring, cv)
    else:
        options = {"groups": groups, "n_jobs": n_jobs, "verbose": verbose, "params": params}
        scores = _cross_validated(estimators, X, y, scoring, cv, options)
    return compared(scores, level, aggregator)


class _SameFolds:
    """A splitter that repeats the first answer of another, and asks for the same metadata."""

    def __init__(self, cv: Any) -> None:
        self._cv = cv
        self.splits: list | None = None
        self.n_times_used = 0  # to the last fold

    def split(self, X: Any, y: Any = None, **params: Any) -> Iterator:
        if self.splits is None:
            self.splits = list(self._cv.split(X, y, **params))
        if len(self.splits) < 2:
            raise ValueError(f"cv must give at least 2 folds; got {len(self.splits)}.")
        return self._handed_out(self.splits)

    def _handed_out(self, splits: list) -> Iterator:
        yield from splits
        self.n_times_used += 1

    def get_n_splits(self, *arguments: Any, **params: Any) -> int:
        return self._cv.get_n_splits(*arguments, **params)

    def get_metadata_routing(self) -> Any:
        return get_routing_for_object(self._cv)

    def sizes(self) -> Any:
        """Return (n_folds, 2): the numbers of rows to train on and to test, listed or masked."""
        sides = [[np.asarray(rows) for rows in split] for split in self.splits or ()]
        return np.array([[r.sum() if r.dtype == bool else len(r) for r in own] for own in sides])


def _cross_validated(
    estimators: Any, X: Any, y: Any, scoring: Any, cv: Any, options: dict[str, Any]
) -> FoldScores:
    if not isinstance(estimators, Mapping) or len(estimators) < 2:
        raise ValueError(
            "estimators must be a dict of at least 2 estimators by name, or a fitted search; got "
            f"{estimators!r}."
        )
    if isinstance(scoring, Mapping | list | tuple | set):
        raise ValueError(f"scoring must be one metric, as a name or a callable; got {scoring!r}.")
    for name, estimator in estimators.items():
        if isinstance(estimator, type) or not hasattr(estimator, "fit"):
            raise ValueError(f"estimators[{name!r}] must be an estimator; got {estimator!r}.")
    scoring = _one_metric(estimators) if scoring is None else scoring
    has_classes = any(map(is_classifier, estimators.values()))
    folds = _SameFolds(splitter_for(cv, y, options["groups"], options["params"], has_classes))
    results: list[dict] = []
    for name, estimator in estimators.items():
        try:
            found = cross_validate(estimator, X, y, scoring=scoring, cv=folds, **options)
        except ValueError as error:
            # Wrong arguments are refused before the folds are used, and a model fails after.
            if folds.n_times_used == len(results):
                raise
            warn(f"Every fit of {name!r} raised an error: {str(error).strip().splitlines()[-1]}")
            found = dict.fromkeys(("test_score", "fit_time"), np.full(len(folds.sizes()), np.nan))
        if "test_score" not in found:
            raise ValueError(f"scoring must give one number; got several from {scoring!r}.")
        results.append(found)
    scores, times = (np.array([own[key] for own in results]) for key in ("test_score", "fit_time"))
    return FoldScores(list(estimators), scores, times.mean(axis=1), folds.sizes())


def _one_metric(estimators: Mapping) -> str | None:
    """Return None for their own ``score``, which has their metadata requests, if it is alike."""
    models = list(estimators.values())
    kinds = {type(model[-1] if isinstance(model, Pipeline) else model) for model in models}
    scores = {getattr(kind, "score", None) for kind in kinds}
    if scores in ({RegressorMixin.score}, {ClassifierMixin.score}):
        return None
    if all(map(is_regressor, models)):
        return "r2"
    if all(map(is_classifier, models)):
        return "accuracy"
    if len(kinds) == 1:  # such as densities
        return None
    raise ValueError(
        "scoring must be given unless the estimators are all regressors or all classifiers, since "
        f"their own scores are different metrics; got None for {list(estimators)}."
    )


def _scores_of_search(
    search: Any, X: Any, y: Any, groups: Any, scoring: Any, cv: Any
) -> FoldScores:
    results = search.cv_results_
    if "iter" in results:
        raise ValueError(
            "estimators must be a search that scores every candidate on the same rows; got "
            f"{type(search).__name__}, which halves. Pass its best candidates in a dict."
        )
    if len(results["params"]) < 2:
        raise ValueError("estimators must be a search over at least 2 candidates; got 1.")
    metrics = [key[len("split0_test_") :] for key in results if key.startswith("split0_test_")]
    is_only_one = len(metrics) == 1 and scoring in (None, search.scoring)
    metric = metrics[0] if is_only_one else scoring or getattr(search.refit, "metric", search.refit)
    if metric not in metrics:
        raise ValueError(
            f"scoring must name one of the search's metrics, {metrics}; got {scoring!r}."
        )
    cv = check_cv(search.cv if cv is None else cv, y, classifier=is_classifier(search))
    if (n_folds := cv.get_n_splits(X, y, groups)) != search.n_splits_:
        raise ValueError(
            f"cv must give the search's {search.n_splits_} folds again, which a used generator "
            f"cannot; got {n_folds}. Pass the same splitter as cv, with the same X, y and groups."
        )
    folds = _SameFolds(cv)
    folds.split(X, y, groups=groups)
    scores = np.transpose([results[f"split{fold}_test_{metric}"] for fold in range(n_folds)])
    names = [", ".join(f"{k}={v!r}" for k, v in own.items()) for own in results["params"]]
    return FoldScores(names, scores, results["mean_fit_time"], folds.sizes())
