"""Out-of-fold predictions from splits that test a row any number of times."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import issparse
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.model_selection import cross_validate
from sklearn.utils import get_tags, indexable
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)
from sklearn.utils.parallel import Parallel, delayed

from .._utils import Floats, RandomStateLike, as_floats, check_choice, count_rows, take_rows
from ..aggregation import mix_with_mean, with_all_classes
from ._folds import fold_reducer, splitter_for


def bmm_cross_val_predict(
    estimator: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    groups: ArrayLike | None = None,
    cv: Any = None,
    n_jobs: int | None = None,
    verbose: int = 0,
    params: dict[str, Any] | None = None,
    pre_dispatch: int | str = "2*n_jobs",
    alpha: float = 1.0,
    method: str = "exact",
    n_draws: int = 1000,
    nan_policy: str = "propagate",
    random_state: RandomStateLike = None,
    response_method: str = "predict",
) -> Floats:
    """Give each row the Bayesian median of means of its out-of-fold predictions.

    Unlike ``cross_val_predict``, it takes repeated and shuffled splits.

    Parameters
    ----------
    estimator : regressor or classifier
        The model. A classifier needs ``response_method="predict_proba"``, since labels cannot be
        averaged.
    X, y, groups : array-like
        The data, as in :func:`sklearn.model_selection.cross_val_predict`.
    cv, n_jobs, verbose, params, pre_dispatch : optional
        As in :func:`sklearn.model_selection.cross_val_predict`.
    alpha, method, n_draws, nan_policy, random_state : optional
        As in :func:`bmm`. ``method`` is the BMM's.
    response_method : {"predict", "predict_proba"}, default="predict"
        What to call on each fold's model. Probabilities are combined as in
        :class:`BMMRandomForestClassifier`, and a class that a fold never saw gets 0 from it.

    Returns
    -------
    ndarray of shape (n_samples,), (n_samples, n_outputs) or (n_samples, n_classes)
        The predictions. A row that is never tested is NaN, with a warning.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.model_selection import RepeatedKFold
    >>> from sklearn_bmm import bmm_cross_val_predict
    >>> X, y = load_diabetes(return_X_y=True)
    >>> bmm_cross_val_predict(Ridge(), X, y, cv=RepeatedKFold(n_repeats=3, random_state=0)).shape
    (442,)
    """
    reduce = fold_reducer(alpha, method, n_draws, nan_policy, random_state, axis=1, n_jobs=n_jobs)
    _check_response_method(estimator, y, response_method)
    data, target, groups = indexable(X, y, groups)
    cv = splitter_for(cv, target, groups, params, is_classifier(estimator))
    split_params, fit_params = _route(estimator, cv, groups, params or {})
    splits = list(cv.split(data, target, **split_params))
    if not splits:
        raise ValueError(f"cv must give at least one split; got none from {cv!r}.")
    node_values = Parallel(n_jobs=n_jobs, verbose=verbose, pre_dispatch=pre_dispatch)(
        delayed(_fit_and_predict)(
            estimator, data, target, split, params=fit_params, response_method=response_method
        )
        for split in splits
    )

    tested, counts = _tested_rows(splits, count_rows(data))
    predictions = [values for values, _ in node_values]
    if response_method == "predict_proba":
        classes = np.unique(
            np.concatenate([np.ravel(target), *(known for _, known in node_values)])
        )
        predictions = [with_all_classes(values, known, classes) for values, known in node_values]
    by_row = _gather(tested, np.concatenate(predictions), counts[counts > 0])
    result = np.full((len(counts), *by_row.shape[2:]), np.nan)
    combined = reduce(by_row)
    if response_method == "predict_proba":
        means = fold_reducer(np.inf, "exact", 1, nan_policy, None, axis=1)(by_row)
        combined = mix_with_mean(combined, means)
    result[counts > 0] = combined
    return result


def _tested_rows(splits: list, n_rows: int) -> tuple[NDArray, NDArray]:
    """Return the splits' test rows end to end, and how often each row is tested. Warn of zeros."""
    rows = np.arange(n_rows)
    tested = np.concatenate([rows[np.asarray(test)] for _, test in splits])
    counts = np.bincount(tested, minlength=len(rows))
    if not counts.all():
        warnings.warn(
            f"{np.sum(counts == 0)} of {len(rows)} rows are never tested, and so are NaN.",
            UserWarning,
            stacklevel=3,
        )
    return tested, counts


def _check_response_method(estimator: Any, y: Any, response_method: Any) -> None:
    name = type(estimator).__name__
    check_choice("response_method", response_method, ("predict", "predict_proba"))
    if response_method == "predict" and is_classifier(estimator):
        raise ValueError(
            f"response_method must be 'predict_proba' for the classifier {name}, since class "
            "labels cannot be averaged; got 'predict'."
        )
    if response_method == "predict_proba":
        if not (is_classifier(estimator) and hasattr(estimator, "predict_proba")):
            raise ValueError(
                f"estimator must be a classifier with predict_proba for that response_method; "
                f"got {name}."
            )
        if y is None or np.size(y) != len(np.asarray(y)):
            raise ValueError(
                f"y must be one column of labels for probabilities; got shape {np.shape(y)}."
            )


def _gather(tested: NDArray, predictions: Floats, counts: NDArray) -> np.ma.MaskedArray:
    """Put each tested row's predictions side by side, masking the places left over."""
    by_row = np.ma.masked_all((len(counts), counts.max(), *predictions.shape[1:]))
    by_row[np.arange(counts.max()) < counts[:, None]] = predictions[
        np.argsort(tested, kind="stable")
    ]
    return by_row


def _route(estimator: Any, cv: Any, groups: Any, params: dict) -> tuple[dict, dict]:
    """Separate what the splitter needs from what goes on to the estimator."""
    if not get_config()["enable_metadata_routing"]:
        return {"groups": groups}, params
    if groups is not None:
        raise ValueError("groups must be None with metadata routing; pass it in params instead.")
    for_splitter = get_routing_for_object(cv).consumes("split", params)
    splitter_only = for_splitter - get_routing_for_object(estimator).consumes("fit", params)
    router = MetadataRouter(owner="bmm_cross_val_predict").add(
        splitter=cv, method_mapping=MethodMapping().add(caller="fit", callee="split")
    )
    routed = process_routing(router, "fit", **{name: params[name] for name in for_splitter})
    return routed.splitter.split, {k: v for k, v in params.items() if k not in splitter_only}


def _fit_and_predict(
    estimator: Any, X: Any, y: Any, split: tuple, params: dict, response_method: str
) -> tuple[Floats, Any]:
    """Return one fold's predictions for its test rows, and the classes that its model knows."""
    results = cross_validate(  # it clones, and slices the data and the metadata for fit
        estimator,
        X,
        y,
        cv=[split],
        scoring=_no_score,
        params=params,
        n_jobs=1,
        error_score="raise",
        return_estimator=True,
    )
    (model,) = results["estimator"]
    train, test = (np.arange(count_rows(X))[np.asarray(rows)] for rows in split)
    if get_tags(model).input_tags.pairwise:  # a kernel, whose columns are the training rows
        X_test = (X if issparse(X) else np.asarray(X))[np.ix_(test, train)]
    else:
        X_test = take_rows(X, test)
    predictions = getattr(model, response_method)(X_test)
    return as_floats(predictions, "the estimator's predictions"), getattr(model, "classes_", None)


def _no_score(model: Any, X: Any, y: Any = None) -> float:
    """``cross_validate`` has no switch to fit without scoring."""
    return 0.0
