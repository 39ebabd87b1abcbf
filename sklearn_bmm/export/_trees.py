"""The trees' answers as one ``TreeEnsemble``, with a target for each tree."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from .._members import Answer, Members, columns_by_member
from .._nodes import Nodes, tree_batches
from .._utils import Floats, warn
from ._graph import Graph, Tensor

_BYTES_OF_A_SPLIT = 40  # with its leaf
_DEEPEST_FOR_THE_RUNTIME = 5000  # it loads a tree by recursion, and crashed at 12,000 levels


@dataclass(frozen=True)
class _Splits:
    """A batch's splits that can change an answer. Those of a tree start at one of ``roots``."""

    roots: NDArray
    columns: NDArray
    thresholds: Floats
    missing_go_left: NDArray
    children: NDArray  # (splits, 2): the number of a split, or of a leaf
    are_leaves: NDArray
    leaf_trees: NDArray
    leaf_rows: NDArray  # of the table
    table: Floats


def tree_members(graph: Graph, X: Tensor, members: Members, answers: list[Answer] | None) -> Tensor:
    """Give (rows, outputs, trees), from X in double, where thresholds compare as in the trees."""
    parts = []
    for part in _each_batch(members, answers):
        graph.reserve(_BYTES_OF_A_SPLIT * len(part.columns))
        parts.append(part)
    splits = _without_equal_children(_joined(parts))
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


def _each_batch(members: Members, answers: list[Answer] | None) -> Iterator[_Splits]:
    ensemble = members.ensemble
    trees = members.ensemble.estimators_
    plain = (Answer(np.arange(tree.tree_.node_count), None) for tree in trees)
    by_tree = zip(answers or plain, columns_by_member(ensemble), strict=True)
    for batch in tree_batches(trees):
        nodes = Nodes.of(trees[batch])
        batch_answers, batch_columns = zip(*islice(by_tree, len(nodes.trees)), strict=True)
        yield _splits(nodes, batch_answers, batch_columns, members)


def _splits(nodes: Nodes, answers: tuple, columns: tuple, members: Members) -> _Splits:
    """Prune a batch of trees to the splits that matter, and number those and their leaves anew."""
    answering = np.concatenate([a.nodes for a in answers]) + nodes.root_of_each()
    roots = nodes.roots
    needed = _needed(nodes, answering)
    # A tree with one answer still needs a split: both of its sides lead to that answer.
    splits = np.union1d(np.flatnonzero(needed), roots)
    children = np.where(needed[splits, None], nodes.children()[splits], splits[:, None])
    are_leaves = ~needed[children]
    leaves = children[are_leaves]
    numbers = np.searchsorted(splits, children)
    numbers[are_leaves] = np.arange(len(leaves))

    used, leaf_rows = np.unique(answering[leaves], return_inverse=True)
    by_tree = np.split(used, np.searchsorted(used, roots[1:]))
    table = np.concatenate(
        [
            members.in_all_outputs(member, answer.table_of(member.tree_)[of_tree - root])
            for member, answer, of_tree, root in zip(
                nodes.members, answers, by_tree, roots, strict=True
            )
        ]
    )
    if members.classifies:  # most leaves are pure, and so alike
        table, which = np.unique(table, axis=0, return_inverse=True)
        leaf_rows = which.ravel()[leaf_rows]
    features = [
        of_tree[np.maximum(t.feature, 0)] for t, of_tree in zip(nodes.trees, columns, strict=True)
    ]
    return _Splits(
        roots=np.searchsorted(splits, roots),
        columns=np.concatenate(features)[splits],
        thresholds=nodes.joined("threshold")[splits],
        missing_go_left=nodes.joined("missing_go_to_left", np.uint8)[splits],
        children=numbers,
        are_leaves=are_leaves,
        leaf_trees=np.searchsorted(roots, leaves, side="right") - 1,
        leaf_rows=leaf_rows,
        table=table,
    )


def _needed(nodes: Nodes, answering: NDArray) -> NDArray:
    """Mark the splits below which some other node answers."""
    needed = np.zeros(nodes.n_nodes, dtype=bool)
    depth = 0
    for splits, children in reversed(nodes.splits_by_depth()):
        needed[splits] = (needed[children] | (answering[children] == children)).any(axis=1)
        depth += bool(needed[splits].any())
    if depth > _DEEPEST_FOR_THE_RUNTIME:
        warn(
            f"A tree is {depth:,} levels deep, and ONNX Runtime can run out of stack as it loads "
            "one so deep. Fit with max_depth."
        )
    return needed


def _without_equal_children(splits: _Splits) -> _Splits:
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


def _joined(parts: list[_Splits]) -> _Splits:
    """Lay the batches end to end, and shift each one's numbers past those before it."""
    n_splits = n_leaves = n_trees = n_rows = 0
    shifted = []
    for part in parts:
        shifted.append(
            replace(
                part,
                roots=part.roots + n_splits,
                children=part.children + np.where(part.are_leaves, n_leaves, n_splits),
                leaf_trees=part.leaf_trees + n_trees,
                leaf_rows=part.leaf_rows + n_rows,
            )
        )
        n_splits += len(part.columns)
        n_leaves += len(part.leaf_rows)
        n_trees += len(part.roots)
        n_rows += len(part.table)
    return _Splits(*map(np.concatenate, zip(*(vars(p).values() for p in shifted), strict=True)))
