"""The trees' quantiles as a model stores them: only the nodes that predict, and each value once."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._storage import record
from ..._utils import Floats
from ..members import NodeValues
from ._pooling import Pooling, maps_by_tree, predicting_nodes
from ._values import NodeStatistics


@record("packed quantiles")
class PackedQuantiles(NamedTuple):
    keys: str  # the ``tree_key`` of each tree, a line each
    n_nodes: NDArray  # of each tree
    marks: NDArray  # a bit for each node that predicts for some output
    values: Floats  # the sorted distinct quantiles
    codes: NDArray  # their places by marked node, as (n_marked, n_outputs)


def packed(
    node_statistics: NodeStatistics, by_output: list[tuple[Floats, Pooling]]
) -> PackedQuantiles:
    """Take for each output its values by training row, of shape (n_rows,), and its pooling."""
    marks = [np.zeros(nodes.n_nodes, dtype=bool) for nodes in node_statistics.batches()]
    for pooling in {pooling for _, pooling in by_output}:
        batches = zip(node_statistics.batches(), node_statistics.marks(pooling), marks, strict=True)
        for nodes, marked, union in batches:
            # A node that no leaf falls back to can go, unless another output's marks cut it off.
            union |= predicting_nodes(nodes, marked) if len(by_output) == 1 else marked

    distinct = np.unique([values for values, _ in by_output])  # a quantile is one of the values
    n_marked = sum(map(np.count_nonzero, marks))
    codes = np.empty((n_marked, len(by_output)), dtype=np.min_scalar_type(len(distinct)))
    for column, (values, pooling) in zip(codes.T, by_output, strict=True):
        column[:] = _codes(node_statistics, np.searchsorted(distinct, values), pooling, marks)
    is_used = np.bincount(codes.ravel(), minlength=len(distinct)) > 0
    new_codes = (np.cumsum(is_used) - 1).astype(np.min_scalar_type(is_used.sum()))
    return PackedQuantiles(
        keys="\n".join(node_statistics.keys),
        n_nodes=np.array([tree.tree_.node_count for tree in node_statistics.trees]),
        marks=np.packbits(np.concatenate(marks)),
        values=distinct[is_used],
        codes=new_codes[codes],
    )


def _codes(node_statistics: NodeStatistics, row_codes: Any, pooling: Pooling, marks: list) -> Any:
    """Return one output's quantile of ``row_codes`` at each marked node of all the batches."""
    wanted = []
    places = []
    batches = zip(node_statistics.batches(), node_statistics.marks(pooling), marks, strict=True)
    for nodes, marked, union in batches:
        predicting = nodes.deepest(marked)[union]
        is_wanted = np.bincount(predicting) > 0
        wanted.append(np.flatnonzero(is_wanted).astype(np.int32))
        places.append((np.cumsum(is_wanted, dtype=np.int32) - 1)[predicting])
    tables = node_statistics.quantiles(row_codes[:, None].astype(np.float64), wanted)
    pairs = zip(tables, places, strict=True)
    return np.concatenate([table[rows, 0].astype(np.int32) for table, rows in pairs])


def unpacked(node_statistics: NodeStatistics, stored: PackedQuantiles) -> list[NodeValues]:
    """Return the node values of these trees, in whichever order they now stand."""
    places = {key: place for place, key in enumerate(stored.keys.split("\n"))}
    if not all(key in places for key in node_statistics.keys):
        raise ValueError(
            "Quantiles need each tree's training targets, and this model has not kept those of "
            "every tree in estimators_. Call fit again."
        )
    bits = np.unpackbits(stored.marks).astype(bool)
    marks = np.split(bits, np.cumsum(stored.n_nodes))[:-1]  # the last holds the padding
    codes = np.split(stored.codes, np.cumsum([marked.sum() for marked in marks]))
    order = (places[key] for key in node_statistics.keys)
    node_values = []
    for nodes in node_statistics.batches():
        batch = [next(order) for _ in nodes.members]
        marked = np.concatenate([marks[place] for place in batch])
        table = np.zeros((nodes.n_nodes, stored.codes.shape[1]))
        table[marked] = stored.values[np.concatenate([codes[place] for place in batch])]
        pairs = zip(maps_by_tree(nodes, marked), nodes.by_tree(table), strict=True)
        node_values += [
            NodeValues(predicting, values, fewest) for (predicting, fewest), values in pairs
        ]
    return node_values
