"""The number and the names of X's columns, for estimators that read its cells themselves."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from ._tables import column_names, is_frame


def columns_in_fit(X: Any, n_columns: int) -> dict[str, Any]:
    """Return ``n_features_in_`` and any ``feature_names_in_``, to be set once a fit succeeds."""
    attributes = _found_by_scikit_learn(X) | {"n_features_in_": n_columns}
    names = _text_names(X)  # which some versions of scikit-learn miss in polars
    return attributes | ({"feature_names_in_": np.array(names, dtype=object)} if names else {})


def check_columns(estimator: Any, X: Any) -> None:
    """Raise unless the table X has the columns that the estimator was fitted on."""
    names = _text_names(X)
    expected = list(getattr(estimator, "feature_names_in_", ()))
    if names and names == expected:
        return
    if names and expected and "feature_names_in_" not in _found_by_scikit_learn(X):
        raise ValueError(f"X must have the columns that it had in fit, {expected}; got {names}.")
    validate_data(estimator, X, skip_check_array=True, reset=False)


def _found_by_scikit_learn(X: Any) -> dict[str, Any]:
    scratch = BaseEstimator()
    validate_data(scratch, X, skip_check_array=True)
    return vars(scratch)


def _text_names(X: Any) -> list[str]:
    names = column_names(X) if is_frame(X) else []
    return names if all(isinstance(name, str) for name in names) else []
