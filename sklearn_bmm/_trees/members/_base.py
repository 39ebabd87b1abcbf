"""The predictions of a fitted ensemble's members, a block of rows at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.base import ClassifierMixin

from ..._utils import Floats, as_table, batches, check_columns, count_rows, take_rows
from ...aggregation import Aggregator, class_probabilities, each_output

_PREDICTIONS_PER_BLOCK = 2**22  # 32 MiB
_ROWS_PER_BLOCK = 16_000  # not a power of two, which would map every member to one cache set
_ROWS_PER_ORDERING = 2**17  # more rows sorted together share longer paths, but take more memory
_INPUT_VALUES_AT_ONCE = 2**22  # 16 MiB of X in float32


class NodeValues(NamedTuple):
    """What a tree predicts under a pooling: a row that reaches node v gets ``table[nodes[v]]``.

    Without a table, the tree's own values are read at each call, so that edits show. No node with
    fewer than ``fewest_rows`` training rows changes the value, so a walk may stop at the first
    such.
    """

    nodes: NDArray
    table: Floats | None
    fewest_rows: int = 0

    def table_of(self, tree: Any) -> Floats:
        """Return the table, of shape (n_nodes, n_outputs), given its ``tree_``."""
        table = tree.value if self.table is None else self.table
        return table.reshape(len(table), -1)

    def at(self, tree: Any, leaves: NDArray) -> Floats:
        """Return the values for rows that reach these leaves, of shape (n_rows, n_outputs)."""
        return self.table_of(tree).take(self.nodes.take(leaves), axis=0)


class ForestValues(list[NodeValues]):
    """A model's node values, never edited, with what the compiled walk needs of them."""

    def __reduce__(self) -> tuple:
        return ForestValues, (list(self),)  # a copy has other addresses

    @cached_property
    def tables(self) -> list:
        return [] if self[0].table is None else [tree_values.table for tree_values in self]

    @cached_property
    def fewest_rows(self) -> NDArray:
        return np.array([tree_values.fewest_rows for tree_values in self], dtype=np.intp)

    @cached_property
    def addresses(self) -> NDArray:
        """The ``id`` of each table, if there are any, and then of each array of ``nodes``."""
        return np.array(
            [*map(id, self.tables), *(id(tree_values.nodes) for tree_values in self)], np.intp
        )


class Members(ABC):
    """The members of a fitted ensemble. A subclass knows how to call one kind of them.

    ``owner`` names our estimator in errors, and ``params`` is metadata for the members'
    ``predict``. A *table* is an X that ``checked_table`` has passed.
    """

    joblib_preference: str | None = None
    node_values: list[NodeValues] | None = None  # of trees, in place of their own predictions
    # From one block to the next. A fit would rather pack them again than hold a fifth more memory.
    keeps_packed_trees = True

    def __init__(self, ensemble: Any, n_outputs: int, owner: str, params: dict[str, Any]) -> None:
        self.ensemble = ensemble
        self.classifies = isinstance(ensemble, ClassifierMixin)
        # A classifier's members give one output for each class: its probability.
        self.n_outputs = len(ensemble.classes_) if self.classifies else n_outputs
        self.owner = owner
        self.params = params

    def __len__(self) -> int:
        return len(self.ensemble.estimators_)

    def using(self, node_values: list[NodeValues] | None) -> "Members":
        """Return the same members for one call, with any node values in place of their own."""
        members = type(self)(self.ensemble, self.n_outputs, self.owner, self.params)
        members.node_values = node_values
        members.keeps_packed_trees = self.keeps_packed_trees
        return members

    @property
    def has_monotonic_constraints(self) -> bool:
        """Tell whether the members were told to rise or to fall with some feature."""
        members = self.ensemble.estimators_
        is_vote = hasattr(self.ensemble, "estimators")  # the members of the others are alike
        return any(map(_is_constrained, members if is_vote else members[:1]))

    @property
    def combine(self) -> Callable[[Aggregator, Floats], Floats]:
        """Give the function that reduces a block, (rows, outputs, members), to (rows, outputs)."""
        return class_probabilities if self.classifies else each_output

    def each_leaves(self, X: Any) -> Iterator[NDArray]:
        """Yield the leaves that a table's rows reach in each member, if the members are trees."""
        return self._each_leaves(X)

    def _each_leaves(self, X: Any) -> Iterator[NDArray]:
        raise NotImplementedError

    def checked_table(self, X: Any, estimator: Any) -> Any:
        """Give X in a form for ``blocks``, if it has the columns that any ``estimator`` knows."""
        table = self._as_table(X)
        if estimator is None:
            return table
        named = hasattr(X, "columns") or hasattr(estimator, "feature_names_in_")
        # validate_data outlasts the prediction of one row, so it runs only if it has work to do.
        if named or table.shape[1] != estimator.n_features_in_:
            columns = X if hasattr(X, "columns") else table
            check_columns(estimator, columns)
        return table

    def _as_table(self, X: Any) -> Any:
        """Return X in a form whose rows can be sliced, converting as little as possible."""
        return as_table(X, self.owner)

    def blocks(self, X: Any) -> Iterator[tuple[slice | NDArray, Floats]]:
        """Yield row positions with their predictions, of shape (rows, outputs, members)."""
        n_rows = count_rows(X)
        if not n_rows:
            raise ValueError(f"X must have at least one row for {self.owner}; got none.")
        # Metadata may be aligned with the rows, and there is no way to tell.
        for rows in batches(n_rows, n_rows if self.params else self._block_size(X)):
            yield rows, self._predict(take_rows(X, rows))

    def count_outputs(self, row: Any) -> int:
        """Ask the first member about one row, and count the numbers that it gives."""
        return int(np.size(next(self._each_prediction(row))))

    def _ask(self, member: Any, X: Any) -> Any:
        """Return a member's prediction or probabilities. One without probabilities votes."""
        if not self.classifies:
            return member.predict(X, **self.params)
        if hasattr(member, "predict_proba"):
            return member.predict_proba(X, **self.params)
        return np.reshape(member.predict(X, **self.params), (-1, 1)) == np.arange(self.n_outputs)

    def _rows_at_once(self, X: Any) -> int:
        """Return how many rows of X may be converted together."""
        width = X.nnz // X.shape[0] if issparse(X) else math.prod(getattr(X, "shape", ())[1:])
        return min(_ROWS_PER_ORDERING, _INPUT_VALUES_AT_ONCE // max(1, width))

    def _block_size(self, X: Any) -> int:
        """Return how many rows may be predicted together."""
        by_output = _PREDICTIONS_PER_BLOCK // (len(self) * self.n_outputs)
        return min(_ROWS_PER_BLOCK, by_output, self._rows_at_once(X))

    def _predict(self, X: Any) -> Floats:
        """Return shape (n_rows, n_outputs, n_members), laid out member by member."""
        shape = (count_rows(X), self.n_outputs)
        predictions = np.empty((len(self), *shape))
        trees = self.ensemble.estimators_
        if self.node_values is None:
            for member, target, values in zip(
                trees, predictions, self._each_prediction(X), strict=True
            ):
                target[...] = self.in_all_outputs(
                    member, np.asarray(values).reshape(len(target), -1)
                )
        else:
            by_member = zip(trees, predictions, self.node_values, self._each_leaves(X), strict=True)
            for member, target, tree_values, leaves in by_member:
                values = tree_values.at(member.tree_, leaves)
                target[...] = (
                    values if values.shape == shape else self.in_all_outputs(member, values)
                )
        return predictions.transpose(1, 2, 0)

    def in_all_outputs(self, member: Any, values: NDArray) -> NDArray:
        """Give a member's (rows, outputs) as the ensemble reads them."""
        return values.reshape(len(values), self.n_outputs)

    @abstractmethod
    def _each_prediction(self, X: Any) -> Iterator[Any]:
        """Yield each member's predictions, in any shape that holds (rows, outputs)."""


def _is_constrained(member: Any) -> bool:
    params = member.get_params() if hasattr(member, "get_params") else {}
    constraints = (value for name, value in params.items() if name.endswith("monotonic_cst"))
    return any(np.any(list(c.values()) if isinstance(c, dict) else c) for c in constraints)
