"""Members that are trees, reached through ``tree_``."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.ensemble import BaggingRegressor
from sklearn.utils import check_array

from .._utils import Floats, batches, count_rows, take_rows
from ._base import Members

_ROWS_WORTH_ORDERING = 256


class CategoricalTrees(Members):
    """Trees behind an encoding of categories that only their forest can apply."""

    joblib_preference = "threads"

    def _each_prediction(self, X: Any) -> Iterator[Any]:
        quiet_forest = copy(self.ensemble).set_params(n_jobs=1, verbose=0)
        for tree, leaves in zip(quiet_forest.estimators_, quiet_forest.apply(X).T, strict=True):
            yield tree.tree_.value[leaves]


class Trees(Members):
    """Plain trees, called through ``tree_`` on input that is checked once."""

    joblib_preference = "threads"

    def blocks(self, X: Any) -> Iterator[tuple[slice | NDArray, Floats]]:
        for rows in batches(count_rows(X), self._rows_at_once(X)):
            part = self._check(take_rows(X, rows))
            if count_rows(part) < _ROWS_WORTH_ORDERING:
                order = np.arange(count_rows(part))
            else:
                # Rows that share a leaf of one tree take similar paths through all of them,
                # which the branch predictor and the cache reward.
                tree, columns = next(self._with_columns(part))
                order = np.argsort(tree.tree_.apply(columns))
            for block in batches(len(order), self._block_size(X)):
                yield rows.start + order[block], self._predict(take_rows(part, order[block]))

    def count_outputs(self, row: Any) -> int:
        return super().count_outputs(self._check(row))

    def _each_prediction(self, X: Any) -> Iterator[Any]:
        return (tree.tree_.predict(columns) for tree, columns in self._with_columns(X))

    def _with_columns(self, X: Any) -> Iterator[tuple[Any, Any]]:
        ensemble = self.ensemble
        if not isinstance(ensemble, BaggingRegressor):
            return ((tree, X) for tree in ensemble.estimators_)
        everything = np.arange(X.shape[1])
        return (
            (tree, X if np.array_equal(columns, everything) else X[:, columns])
            for tree, columns in zip(
                ensemble.estimators_, ensemble.estimators_features_, strict=True
            )
        )

    def _check(self, X: Any) -> Any:
        if type(X) is np.ndarray and X.dtype.kind == "f":
            # Finite floats leave check_array nothing to find, and it outlasts a one-row predict.
            with np.errstate(over="ignore"):
                converted = X.astype(np.float32, copy=False)
            if np.isfinite(converted).all():
                return converted
        X = check_array(
            X,
            dtype=np.float32,
            accept_sparse="csr",
            ensure_all_finite="allow-nan",
            estimator=self.owner,
            input_name="X",
        )
        if np.isnan(X.data if issparse(X) else X).any():
            # Whether NaN is allowed depends on the version, the criterion and the constraints.
            # A tree's public method knows, and raises if not.
            tree, columns = next(self._with_columns(X))
            tree.apply(columns)
        return X
