"""Members that are scikit-learn's own trees, reached through ``tree_``."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from ..._utils import (
    Floats,
    as_table,
    batches,
    compiled_kernels,
    convert,
    take_rows,
    unchecked_float32,
)
from ._any import ForestMembers
from ._base import Members
from ._compiled import CompiledTrees

_ROWS_WORTH_ORDERING = 256  # fewer share too few paths to repay the sort
_FEWEST_ROWS_IN_A_FIT = 512  # for a block, which hides NumPy's overhead for each tree


class CategoricalTrees(ForestMembers):
    """Trees behind an encoding of categories that only their forest can apply."""

    def _each_prediction(self, X: Any) -> Iterator[Any]:
        pairs = zip(self.ensemble.estimators_, self._each_leaves(X), strict=True)
        return (tree.tree_.value[leaves] for tree, leaves in pairs)


class Trees(Members):
    """A forest's trees, on input that is checked once."""

    joblib_preference = "threads"

    _compiled: CompiledTrees | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": None}  # for a copy or another process to make its own

    def blocks(self, X: Any) -> Iterator[tuple[slice | NDArray, Floats]]:
        compiled = None if issparse(X) else self._compiled_trees()
        block_size = self._block_size(X)
        predict: Callable[[Any], Floats] = self._predict
        first_leaves: Callable[[Any], NDArray] = self._first_leaves
        worth_ordering = X.shape[0] >= _ROWS_WORTH_ORDERING
        if compiled:
            worth_ordering = packed = compiled.worth_packing(*X.shape)
            predict = partial(compiled.predict, self.n_outputs, packed, self._predict)
            first_leaves = compiled.first_leaves
        if not worth_ordering:
            for rows in batches(X.shape[0], block_size):
                yield rows, predict(self._check(take_rows(X, rows)))
            return
        for rows in batches(X.shape[0], self._rows_at_once(X)):
            part = self._check(take_rows(X, rows))
            # Rows that share a leaf of one tree take similar paths through all of them, which the
            # branch predictor and the cache reward.
            order = np.argsort(first_leaves(part))
            for block in batches(len(order), block_size):
                yield rows.start + order[block], predict(take_rows(part, order[block]))

    def _block_size(self, X: Any) -> int:
        size = super()._block_size(X)
        if self.keeps_packed_trees:
            return size
        # In a fit, a block need only be large enough to repay packing the trees for it.
        return min(size, max(_FEWEST_ROWS_IN_A_FIT, self.ensemble.estimators_[0].tree_.node_count))

    def _first_leaves(self, X: Any) -> NDArray:
        return next(self._each_leaves(X))

    def _compiled_trees(self) -> CompiledTrees | None:
        """Return the views for the kernels, or None where NumPy must walk."""
        if self._compiled is None and (kernels := compiled_kernels(__package__)):
            ensemble = self.ensemble
            columns = getattr(ensemble, "estimators_features_", None)
            self._compiled = CompiledTrees(
                kernels, ensemble.estimators_, columns, self.node_values, self.keeps_packed_trees
            )
        return self._compiled

    @property
    def has_monotonic_constraints(self) -> bool:
        constraints = self.ensemble.estimators_[0].monotonic_cst  # get_params outlasts one row
        return constraints is not None and bool(np.any(constraints))

    def count_outputs(self, row: Any) -> int:
        return int(self.ensemble.estimators_[0].n_outputs_)

    def _each_prediction(self, X: Any) -> Iterator[Any]:
        return (tree.tree_.predict(columns) for tree, columns in self._with_columns(X))

    def each_leaves(self, X: Any) -> Iterator[NDArray]:
        X = self._check(X)
        compiled = None if issparse(X) else self._compiled_trees()
        if compiled and self.node_values is None and compiled.worth_packing(*X.shape):
            return compiled.each_leaves(X, self._with_columns(X))
        return self._each_leaves(X)

    def _each_leaves(self, X: Any) -> Iterator[NDArray]:
        return (tree.tree_.apply(columns) for tree, columns in self._with_columns(X))

    def _with_columns(self, X: Any) -> Iterator[tuple[Any, Any]]:
        """Yield each tree with the columns of X that it reads."""
        return ((tree, X) for tree in self.ensemble.estimators_)

    def _as_table(self, X: Any) -> Any:
        return as_table(X, self.owner, np.float32)

    def _check(self, X: Any) -> Any:
        """Return X in float32, and raise wherever the ensemble itself would."""
        converted = unchecked_float32(X)
        if converted is not None and np.isfinite(converted).all():
            return converted
        X = self._to_float32(X)
        probe = _non_finite_row(X)
        if probe is not None:
            # Whether NaN is allowed depends on the version, the criterion and the constraints.
            # A tree's public method knows, and raises if not.
            for tree, columns in self._judges_of(probe):
                tree.apply(columns)
        return X

    def _to_float32(self, X: Any) -> Any:
        return convert(X, self.owner, np.float32, finite="allow-nan")

    def _judges_of(self, row: Any) -> Iterable[tuple[Any, Any]]:
        """Give the trees that decide whether the row is valid: in a forest, only the first."""
        return [next(self._with_columns(row))]


class BaggedTrees(Trees):
    """A bag's trees. Each reads, and so checks, only its own columns."""

    def _with_columns(self, X: Any) -> Iterator[tuple[Any, Any]]:
        bag = self.ensemble
        everything = np.arange(X.shape[1])
        return (
            (tree, X if np.array_equal(columns, everything) else X[:, columns])
            for tree, columns in zip(bag.estimators_, bag.estimators_features_, strict=True)
        )

    def _as_table(self, X: Any) -> Any:
        return as_table(X, self.owner)

    def _to_float32(self, X: Any) -> Any:
        X = convert(X, self.owner)
        if X.dtype.kind in "OUS":  # a column that no tree reads may hold anything
            read = np.isin(
                np.arange(X.shape[1]), np.concatenate(self.ensemble.estimators_features_)
            )
            X = np.where(read, X, np.zeros(1).astype(X.dtype))
        return convert(X, self.owner, np.float32)

    def _judges_of(self, row: Any) -> Iterable[tuple[Any, Any]]:
        """Give one tree for each combination of settings and of what its columns hold."""
        judges = {}
        for tree, columns in self._with_columns(row):
            values = columns.data if issparse(columns) else columns
            settings = type(tree), str(tree.criterion), tree.splitter, tree.monotonic_cst is None
            judges[settings, np.isnan(values).any(), np.isinf(values).any()] = tree, columns
        return judges.values()


def _non_finite_row(X: Any) -> Any:
    """Give one row with each column's worst value (infinity, NaN or 0), or None if all is well."""
    values = X.data if issparse(X) else X
    if np.isfinite(values).all():
        return None
    row = np.zeros((1, X.shape[1]), dtype=np.float32)
    for is_bad, value in ((np.isnan, np.nan), (np.isinf, np.inf)):
        row[0, X.indices[is_bad(values)] if issparse(X) else is_bad(values).any(axis=0)] = value
    return type(X)(row) if issparse(X) else row
