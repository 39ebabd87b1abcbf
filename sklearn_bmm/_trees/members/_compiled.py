"""Trees' predictions for dense rows, by the compiled kernels."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._utils import Floats
from ._base import ForestValues, NodeValues

# Packing this many nodes takes as long as it saves on one row.
_NODES_WORTH_A_ROW = 8
# The two calls of a kernel for each tree cost as much as packing this many.
_NODES_WORTH_A_CALL = 1024
# Turning a cell into keys takes about an eighth of a row's walk down a tree.
_COLUMNS_WORTH_A_TREE = 8
_MOST_PACKED = 2**26  # nodes or columns: they are addressed with 32 bits
# Fills the row of a bagged tree with fewer columns than the others.
_PADDING = np.iinfo(np.intp).min
_NO_SIZES = np.empty(0, dtype=np.intp)
_NO_MAP = np.empty(0, dtype=np.int32)
_NO_COLUMNS = np.empty((0, 0), dtype=np.intp)


class CompiledTrees:
    """Views of the trees, for one call; ``columns`` are those of a bag's trees."""

    def __init__(
        self,
        kernels: Any,
        trees: list,
        columns: list | None,
        node_values: list[NodeValues] | None,
        keeps_packed: bool,
    ) -> None:
        self._kernels = kernels
        # One call gives both arrays. Asking for each attribute would outlast a one-row predict.
        states = [tree.tree_.__getstate__() for tree in trees]
        self._nodes = [state["nodes"] for state in states]
        self._answers = (
            node_values
            if isinstance(node_values, ForestValues)
            else ForestValues(node_values or ())
        )
        self._has_tables = bool(node_values and self._answers.tables)
        self._values = self._answers.tables if self._has_tables else [s["values"] for s in states]
        self._columns = _NO_COLUMNS if columns is None else _padded(columns, len(trees))
        self._packed: dict[int, NDArray] = {}
        self._keeps_packed = keeps_packed

    def worth_packing(self, n_rows: int, n_columns: int) -> bool:
        """Packing pays on many rows, unless they have far more columns than the trees will read."""
        narrow = n_columns <= _COLUMNS_WORTH_A_TREE * len(self._nodes)
        return narrow and n_rows * _NODES_WORTH_A_ROW >= max(
            len(self._nodes[0]), _NODES_WORTH_A_CALL
        )

    def predict(
        self, n_outputs: int, packed: bool, otherwise: Callable[[NDArray], Floats], X: NDArray
    ) -> Floats:
        """Return shape (n_rows, n_outputs, n_trees) for float32 rows.

        If the kernels cannot take these trees, ``otherwise`` gives it.
        """
        out = np.empty((len(self._nodes), len(X), n_outputs))
        is_done = (packed and self._walk_packed(X, out)) or (
            self._kernels.READS_HEADERS and self._walk_nodes(X, out)
        )
        return out.transpose(1, 2, 0) if is_done else otherwise(X)

    def first_leaves(self, X: NDArray) -> NDArray:
        """Give the rows' nodes in the first tree, or zeros if it cannot be packed."""
        nodes = self._nodes_reached(0, self._keys(X))
        return np.zeros(len(X)) if nodes is None else nodes[: len(X)]

    def each_leaves(self, X: NDArray, trees: Iterable[tuple[Any, Any]]) -> Iterator[NDArray]:
        """Yield the rows' leaves in each of ``trees``, which comes with its own columns of X."""
        keys = self._keys(X)
        for number, (tree, columns) in enumerate(trees):
            leaves = self._nodes_reached(number, keys)
            yield tree.tree_.apply(columns) if leaves is None else leaves[: len(X)]

    def _walk_nodes(self, X: NDArray, out: Floats) -> bool:
        """Fill ``out``, of shape (n_trees, n_rows, n_outputs), from scikit-learn's own nodes."""
        nodes = self._nodes
        arrays = nodes if self._has_tables else nodes + self._values
        ids = np.fromiter(map(id, arrays), np.intp, len(arrays))
        fewest = _NO_SIZES
        if self._answers:
            ids = np.concatenate([ids, self._answers.addresses])
            fewest = self._answers.fewest_rows
        X = np.array(X, order="C")  # one type of array, so one compiled version
        n_sound = self._kernels.walk_nodes(nodes[0], ids, self._columns, fewest, X, out)
        if n_sound < len(nodes):
            raise ValueError(
                f"estimators_ must hold sound trees for these columns and outputs; tree {n_sound} "
                "points outside them, or outside itself."
            )
        return True

    def _walk_packed(self, X: NDArray, out: Floats) -> bool:
        """Fill ``out`` from packed trees. Tell whether all of them could be packed."""
        keys = self._keys(X)
        for tree, (values, target) in enumerate(zip(self._values, out, strict=True)):
            nodes = self._nodes_reached(tree, keys)
            if nodes is None or values.size != len(self._nodes[tree]) * out.shape[2]:
                return False
            values.reshape(len(values), -1).take(nodes[: len(X)], axis=0, out=target, mode="clip")
        return True

    def _nodes_reached(self, tree: int, keys: NDArray) -> NDArray | None:
        """Return each row's predicting node, padded to whole lanes; None if packing fails."""
        packed = self._packed.get(tree)  # threads share them, and at worst pack one twice
        if packed is None:
            packed = self._pack(tree, keys.shape[1] // 2)
        if packed is None:
            return None
        if self._keeps_packed:
            self._packed[tree] = packed
        nodes = np.empty(len(keys) * keys.shape[2], dtype=np.intp)
        self._kernels.walk_packed(packed, keys, nodes)
        return nodes

    def _pack(self, tree: int, n_columns: int) -> NDArray | None:
        """Return the tree in the layout of ``_kernels.pack``, or None if it is damaged or too
        large.
        """
        nodes = self._nodes[tree]
        columns = np.arange(n_columns)
        if len(self._columns):
            columns = self._columns[tree][self._columns[tree] != _PADDING]
        in_range = ((columns >= 0) & (columns < n_columns)).all()
        if not (in_range and len(nodes) and max(len(nodes), n_columns) < _MOST_PACKED):
            return None
        packed = np.empty(4 * len(nodes), dtype=np.int32)
        using, _, fewest = self._answers[tree] if self._answers else (_NO_MAP, None, 0)
        end = self._kernels.pack(nodes, columns, using, fewest, packed)
        return packed[:end] if end else None

    def _keys(self, X: NDArray) -> NDArray:
        """Give the rows as integers, in groups that walk at once."""
        lanes = self._kernels.LANES
        keys = np.zeros((-(-len(X) // lanes), 2 * X.shape[1], lanes), dtype=np.int32)
        self._kernels.write_keys(X, keys)
        return keys


def _padded(columns: list, n_trees: int) -> NDArray:
    """Return the columns of a bag's trees as one array, of shape (n_trees, most_columns)."""
    table = np.full((n_trees, max(map(len, columns))), _PADDING, dtype=np.intp)
    for row, tree_columns in zip(table, columns, strict=True):
        row[: len(tree_columns)] = tree_columns
    return table
