"""The predictions of a fitted ensemble's members, a block of rows at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.ensemble import BaggingRegressor, VotingRegressor
from sklearn.tree import DecisionTreeRegressor, ExtraTreeRegressor
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from ..aggregation._parallel import batches
from ..aggregation._parameters import Floats
from ._inputs import as_table, count_rows, take_rows

_PREDICTIONS_PER_BLOCK = 2**22
_ROWS_PER_BLOCK = 16_000  # not a power of two, which would map every member to one cache set
_ROWS_PER_ORDERING = 2**17
_ROWS_WORTH_ORDERING = 256
_INPUT_VALUES_AT_ONCE = 2**22


class Members(ABC):
    """The members of a fitted ensemble; a subclass knows how to call one kind of them."""

    joblib_preference: str | None = None

    def __init__(self, ensemble: Any, n_outputs: int, owner: str, params: dict[str, Any]) -> None:
        self.ensemble = ensemble
        self.n_outputs = n_outputs
        self.owner = owner
        self.params = params

    def __len__(self) -> int:
        return len(self.ensemble.estimators_)

    def __sizeof__(self) -> int:
        # Dask hands a worker a large argument directly, not inside the scheduler's task graph.
        return 2**20

    def checked_table(self, X: Any, estimator: Any) -> Any:
        """Give X in a form that can be sliced, if it has the columns that ``estimator`` knows."""
        X = as_table(X, self.owner)
        validate_data(estimator, X, reset=False, skip_check_array=True)
        return X

    def blocks(self, X: Any) -> Iterator[tuple[slice | NDArray, Floats]]:
        """Yield row positions with their predictions, of shape (rows, outputs, members)."""
        n_rows = count_rows(X)
        if not n_rows:
            raise ValueError(f"X must have at least one row for {self.owner}; got none.")
        # Metadata may be aligned with the rows, and there is no way to tell.
        for rows in batches(n_rows, n_rows if self.params else self._block_size(X)):
            yield rows, self._predict(take_rows(X, rows))

    def count_outputs(self, row: Any) -> int:
        return int(np.size(next(self._each_prediction(row))))

    def _rows_at_once(self, X: Any) -> int:
        width = X.nnz // X.shape[0] if issparse(X) else math.prod(getattr(X, "shape", ())[1:])
        return min(_ROWS_PER_ORDERING, _INPUT_VALUES_AT_ONCE // max(1, width))

    def _block_size(self, X: Any) -> int:
        by_output = _PREDICTIONS_PER_BLOCK // (len(self) * self.n_outputs)
        return min(_ROWS_PER_BLOCK, by_output, self._rows_at_once(X))

    def _predict(self, X: Any) -> Floats:
        shape = (count_rows(X), self.n_outputs)
        predictions = np.empty((len(self), *shape))
        for member, prediction in zip(predictions, self._each_prediction(X), strict=True):
            member[...] = np.asarray(prediction).reshape(shape)
        return predictions.transpose(1, 2, 0)

    @abstractmethod
    def _each_prediction(self, X: Any) -> Iterator[Any]:
        """Yield each member's predictions, in any shape that holds (rows, outputs)."""


class Voters(Members):
    """Any regressors, which take X as the user gave it and check it themselves."""

    def checked_table(self, X: Any, estimator: Any) -> Any:
        if issparse(X):
            return X.tocsr()
        return X if hasattr(X, "__getitem__") else np.asarray(X)

    def _each_prediction(self, X: Any) -> Iterator[Any]:
        return (member.predict(X) for member in self.ensemble.estimators_)


class BaggedMembers(Members):
    """Any regressors, each on its own columns."""

    def _each_prediction(self, X: Any) -> Iterator[Any]:
        X = check_array(X, dtype=None, accept_sparse="csr", ensure_all_finite=False)
        bag = self.ensemble
        for member, columns in zip(bag.estimators_, bag.estimators_features_, strict=True):
            yield member.predict(X[:, columns], **self.params)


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


def members_of(
    ensemble: Any, n_outputs: int, owner: str, params: dict[str, Any] | None = None
) -> Members:
    """Choose the fastest way to reach the members of a fitted ensemble."""
    first = ensemble.estimators_[0]
    plain_trees = (
        type(first) in (DecisionTreeRegressor, ExtraTreeRegressor)
        and getattr(first, "is_categorical_", None) is None
        and not params
    )
    kind: type[Members]
    if isinstance(ensemble, VotingRegressor):
        kind = Voters
    elif plain_trees:
        kind = Trees
    else:
        kind = BaggedMembers if isinstance(ensemble, BaggingRegressor) else CategoricalTrees
    return kind(ensemble, n_outputs, owner, params or {})
