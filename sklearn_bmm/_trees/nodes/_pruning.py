"""Cut the trees down to the splits that can change a value, for an export or a compact model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from ..._utils import Floats
from ..members import Members, NodeValues, columns_by_member
from ._layout import Nodes, tree_batches


@dataclass(frozen=True)
class PrunedSplits:
    """A batch's splits that can change a value. Those of a tree start at one of ``roots``."""

    roots: NDArray
    columns: NDArray
    thresholds: Floats
    missing_go_left: NDArray
    children: NDArray  # (splits, 2): the number of a split, or of a leaf
    are_leaves: NDArray
    leaf_trees: NDArray
    leaf_rows: NDArray  # of the table
    table: Floats
    depths: NDArray  # of each batch


def pruned_batches(
    members: Members, node_values: list[NodeValues] | None
) -> Iterator[PrunedSplits]:
    """Yield the trees a batch at a time, with ``node_values`` in place of their own if given."""
    ensemble = members.ensemble
    trees = members.ensemble.estimators_
    plain = (NodeValues(np.arange(tree.tree_.node_count), None) for tree in trees)
    by_tree = zip(node_values or plain, columns_by_member(ensemble), strict=True)
    for batch in tree_batches(trees):
        nodes = Nodes.of(trees[batch])
        batch_answers, batch_columns = zip(*islice(by_tree, len(nodes.trees)), strict=True)
        yield _splits(nodes, batch_answers, batch_columns, members)


def _splits(nodes: Nodes, node_values: tuple, columns: tuple, members: Members) -> PrunedSplits:
    """Prune a batch of trees to the splits that matter, and number those and their leaves anew."""
    using = np.concatenate([a.nodes for a in node_values]) + nodes.root_of_each()
    roots = nodes.roots
    needed, depth = _needed(nodes, using)
    # A tree with one value still needs a split: both of its sides lead to that value.
    splits = np.union1d(np.flatnonzero(needed), roots)
    children = np.where(needed[splits, None], nodes.children()[splits], splits[:, None])
    are_leaves = ~needed[children]
    leaves = children[are_leaves]
    numbers = np.searchsorted(splits, children)
    numbers[are_leaves] = np.arange(len(leaves))

    used, leaf_rows = np.unique(using[leaves], return_inverse=True)
    by_tree = np.split(used, np.searchsorted(used, roots[1:]))
    table = np.concatenate(
        [
            members.in_all_outputs(member, tree_values.table_of(member.tree_)[of_tree - root])
            for member, tree_values, of_tree, root in zip(
                nodes.members, node_values, by_tree, roots, strict=True
            )
        ]
    )
    if members.classifies:  # most leaves are pure, and so alike
        table, which = np.unique(table, axis=0, return_inverse=True)
        leaf_rows = which.ravel()[leaf_rows]
    features = [
        of_tree[np.maximum(t.feature, 0)] for t, of_tree in zip(nodes.trees, columns, strict=True)
    ]
    return PrunedSplits(
        roots=np.searchsorted(splits, roots),
        columns=np.concatenate(features)[splits],
        thresholds=nodes.joined("threshold")[splits],
        missing_go_left=nodes.joined("missing_go_to_left", np.uint8)[splits],
        children=numbers,
        are_leaves=are_leaves,
        leaf_trees=np.searchsorted(roots, leaves, side="right") - 1,
        leaf_rows=leaf_rows,
        table=table,
        depths=np.array([depth]),
    )


def _needed(nodes: Nodes, using: NDArray) -> tuple[NDArray, int]:
    """Mark the splits below which some other node predicts, and count their levels."""
    needed = np.zeros(nodes.n_nodes, dtype=bool)
    depth = 0
    for splits, children in reversed(nodes.splits_by_depth()):
        needed[splits] = (needed[children] | (using[children] == children)).any(axis=1)
        depth += bool(needed[splits].any())
    return needed, depth


def joined_splits(parts: list[PrunedSplits]) -> PrunedSplits:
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
    return PrunedSplits(
        *map(np.concatenate, zip(*(vars(p).values() for p in shifted), strict=True))
    )
