"""The trees' node values as one ``TreeEnsemble``, with a target for each tree."""

from dataclasses import replace

import numpy as np

from .._trees import Members, PrunedSplits, joined_splits, pruned_batches
from .._utils import warn
from ._graph import Graph, Tensor

_BYTES_OF_A_SPLIT = 40  # with its leaf
_DEEPEST_FOR_THE_RUNTIME = 5000  # it loads a tree by recursion, and crashed at 12,000 levels


def tree_members(graph: Graph, X: Tensor, members: Members) -> Tensor:
    """Give (rows, outputs, trees), from X in double, where thresholds compare as in the trees."""
    parts = []
    for part in pruned_batches(members, members.node_values):
        graph.reserve(_BYTES_OF_A_SPLIT * len(part.columns))
        parts.append(part)
    splits = _without_equal_children(joined_splits(parts))
    if splits.depths.max() > _DEEPEST_FOR_THE_RUNTIME:
        warn(
            f"A tree is {splits.depths.max():,} levels deep, and ONNX Runtime can run out of stack "
            "as it loads one so deep. Fit with max_depth."
        )
    direct = members.n_outputs == 1  # else a leaf holds its row of a table
    node = graph.node(
        "TreeEnsemble",
        X,
        domain="ai.onnx.ml",
        n_targets=len(members),
        aggregate_function=1,
        tree_roots=splits.roots.tolist(),
    )
    for name, values in {
        "nodes_modes": np.zeros(len(splits.columns), dtype=np.uint8),  # "less or equal"
        "nodes_splits": splits.thresholds,
        "leaf_weights": splits.table[splits.leaf_rows, 0] if direct else 1.0 * splits.leaf_rows,
    }.items():
        tensor = graph.onnx.numpy_helper.from_array(values)
        node.attribute.append(graph.onnx.helper.make_attribute(name, tensor))
    for name, values in {
        "nodes_featureids": splits.columns,
        "nodes_missing_value_tracks_true": splits.missing_go_left,
        "nodes_truenodeids": splits.children[:, 0],
        "nodes_falsenodeids": splits.children[:, 1],
        "nodes_trueleafs": splits.are_leaves[:, 0],
        "nodes_falseleafs": splits.are_leaves[:, 1],
        "leaf_targetids": splits.leaf_trees,
    }.items():
        # make_attribute would check the type of every entry.
        attribute = node.attribute.add(name=name, type=graph.onnx.AttributeProto.INTS)
        attribute.ints.extend(values.astype(np.int64).tolist())
    if direct:
        return graph.Unsqueeze(node.output[0], [1])
    values = graph.Gather(splits.table, graph.cast(node.output[0], np.int64))
    return graph.Transpose(values, perm=[0, 2, 1])


def _without_equal_children(splits: PrunedSplits) -> PrunedSplits:
    """ONNX Runtime 1.23 takes a root for a leaf if one child's number as a leaf is the other's
    as a split. Such a leaf gets a copy, beyond all the splits' numbers."""
    clash = splits.are_leaves & (splits.children[:, :1] == splits.children[:, 1:])
    copied = splits.children[clash]
    children = splits.children.copy()
    children[clash] = len(splits.leaf_rows) + np.arange(len(copied))
    trees, rows = (
        np.r_[by_leaf, by_leaf[copied]] for by_leaf in (splits.leaf_trees, splits.leaf_rows)
    )
    return replace(splits, children=children, leaf_trees=trees, leaf_rows=rows)
