"""The Bayesian median of means of cross-validation scores."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.model_selection import cross_val_score, cross_validate

from .._utils import Floats, RandomStateLike
from ._folds import fold_reducer, splitter_for


class CrossValidatedScore(np.float64):
    """A number, whose ``std`` and ``var`` are those of the folds' scores that it stands for."""

    _scores: Floats

    def __new__(cls, value: float, scores: Floats) -> "CrossValidatedScore":
        score: Any = super().__new__(cls, value)
        score._scores = scores
        return score

    def __reduce__(self) -> tuple:
        return type(self), (float(self), self._scores)

    def std(self, *arguments: Any, **options: Any) -> Any:
        return self._scores.std(*arguments, **options)

    def var(self, *arguments: Any, **options: Any) -> Any:
        return self._scores.var(*arguments, **options)


def bmm_cross_val_score(
    estimator: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    groups: ArrayLike | None = None,
    scoring: Any = None,
    cv: Any = None,
    n_jobs: int | None = None,
    verbose: int = 0,
    params: dict[str, Any] | None = None,
    pre_dispatch: int | str = "2*n_jobs",
    error_score: float | str = np.nan,
    alpha: float = 1.0,
    method: str = "exact",
    n_draws: int = 1000,
    nan_policy: str = "propagate",
    random_state: RandomStateLike = None,
) -> np.float64:
    """Cross-validate, and give the Bayesian median of means of the folds' scores.

    It stands in for ``cross_val_score(...).mean()``. It leans to the folds' median, and so
    flatters a loss with heavy tails, such as the MSE. Report the mean as the expected loss, and
    this beside it as that of a typical fold. To tell which model is better, use
    :func:`bmm_compare`.

    Parameters
    ----------
    estimator : estimator
        Any regressor or classifier.
    X, y, groups : array-like
        The data, as in :func:`sklearn.model_selection.cross_val_score`. Unless ``cv`` is a
        splitter, the folds keep each group whole.
    scoring, cv, n_jobs, verbose, params, pre_dispatch, error_score : optional
        As in :func:`sklearn.model_selection.cross_val_score`.
    alpha, method, n_draws, random_state : optional
        As in :func:`bmm`. ``random_state`` seeds the draws, not the splits.
    nan_policy : {"propagate", "omit", "raise"}, default="propagate"
        Whether a failed fold makes the result NaN, is left out, or is an error.

    Returns
    -------
    numpy.float64
        The aggregated score. Its ``std()`` and ``var()`` are those of the folds' scores.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import LinearRegression
    >>> from sklearn_bmm import bmm_cross_val_score
    >>> X, y = load_diabetes(return_X_y=True)
    >>> print(f"{bmm_cross_val_score(LinearRegression(), X, y):.2f}")
    0.48
    """
    reduce = fold_reducer(alpha, method, n_draws, nan_policy, random_state)
    scores = cross_val_score(
        estimator,
        X,
        y,
        groups=groups,
        scoring=scoring,
        cv=splitter_for(cv, y, groups, params, is_classifier(estimator)),
        n_jobs=n_jobs,
        verbose=verbose,
        params=params,
        pre_dispatch=pre_dispatch,
        error_score=error_score,
    )
    return CrossValidatedScore(
        reduce(scores), scores[~np.isnan(scores)] if nan_policy == "omit" else scores
    )


def bmm_cross_validate(
    estimator: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    alpha: float = 1.0,
    method: str = "exact",
    n_draws: int = 1000,
    nan_policy: str = "propagate",
    random_state: RandomStateLike = None,
    **options: Any,
) -> dict[str, Any]:
    """Cross-validate, and add the Bayesian median of means of each metric's scores.

    Parameters
    ----------
    estimator : estimator
        Any regressor or classifier.
    X, y : array-like
        The data, as in :func:`sklearn.model_selection.cross_validate`.
    alpha, method, n_draws, nan_policy, random_state : optional
        As in :func:`bmm_cross_val_score`.
    **options : dict
        Any keyword of :func:`sklearn.model_selection.cross_validate`, such as ``scoring``,
        ``cv``, ``groups`` or ``return_train_score``.

    Returns
    -------
    dict
        What ``cross_validate`` gives, and a number ``"bmm_test_<metric>"`` or
        ``"bmm_train_<metric>"`` beside each array of scores.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import LinearRegression
    >>> from sklearn_bmm import bmm_cross_validate
    >>> X, y = load_diabetes(return_X_y=True)
    >>> metrics = ["r2", "neg_mean_absolute_error"]
    >>> results = bmm_cross_validate(LinearRegression(), X, y, scoring=metrics)
    >>> print(f"{results['bmm_test_r2']:.2f}")
    0.48
    """
    reduce = fold_reducer(alpha, method, n_draws, nan_policy, random_state)
    given = options.get("cv"), y, options.get("groups"), options.get("params")
    options["cv"] = splitter_for(*given, is_classifier(estimator))
    results = cross_validate(estimator, X, y, **options)
    score_keys = [key for key in results if key.startswith(("test_", "train_"))]
    return results | {f"bmm_{key}": reduce(results[key]) for key in score_keys}
